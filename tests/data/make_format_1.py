"""How the stored files of format version 1 were made. Once a release is out, they must not be made again."""

from pathlib import Path

import spatialnpz as npz

SPATIAL = {"domain.cells": 12, "initial.P": "P_eq*(1 + 0.01*cos(x))"}
RUNS = {
    "auxiliary": ("gourley-ruan", SPATIAL | {"solver.form": "auxiliary"}),
    "kernel": ("gourley-ruan", SPATIAL | {"delays.growth.kernel": "discrete", "tau2": 3.5}),
    "stage": ("size-structured", {"stages.rho.cells": 8}),
}

for name, (model, overrides) in RUNS.items():
    setup = npz.load(model, overrides | {"time.end": 12, "time.save_every": 1})
    npz.run(setup, Path(__file__).with_name(f"format-1-{name}.nc"), force=True)
