"""Banas (2011): a spectrum of 40 sizes of phytoplankton breaks up into clusters under selective grazing."""

import warnings

from paper import Paper

import spatialnpz as npz

paper = Paper(__file__)
setup = npz.load("banas", {"n": 10, "time.end": 200} if paper.quick else {"time.end": 3650})

paper.save("spectrum", npz.run, setup)
for width in paper.some([0.1, 0.25, 0.5]):
    paper.save(f"width-{width}", npz.run, npz.load(setup, {"width": width}))
with warnings.catch_warnings():
    warnings.filterwarnings("ignore", "There are too many classes")
    paper.save("community", npz.equilibria, setup)
