"""Garvie (2007): prey spread into an empty habitat, and their predator follows."""

from paper import Paper

import spatialnpz as npz

paper = Paper(__file__)
paper.save("invasion", npz.run, npz.load("invasion", {"time.end": 10} if paper.quick else {}))
