"""Beyond the papers: Gourley and Ruan's model in two dimensions."""

from paper import HERE, Paper

import spatialnpz as npz

paper = Paper(__file__)
small = {"domain.cells": [80, 48], "time.end": 8, "time.save_from": 0}
npz.run(npz.load(HERE / "patchiness.toml", small if paper.quick else {}), paper.folder / "patchiness.nc")
