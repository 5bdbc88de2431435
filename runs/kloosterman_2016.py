"""Kloosterman, Campbell and Poulin (2016): size structure in juvenile zooplankton."""

import math

from paper import Paper, located

import spatialnpz as npz

paper = Paper(__file__)
model = npz.load("size-structured")

for delta0 in paper.some([0.17, 0]):
    for m in paper.some([5, 0, 10, 15, 19.7]):
        totals = f"N_T=0.001:1e4:{paper.grid(150)}:log"
        paper.save(
            f"fig2-{delta0}-{m:04}",
            npz.chart,
            npz.load(model, {"delta0": delta0}),
            [f"m={m},{m + 1e-9}", totals],
            curves=False,
        )

# Figs. 3 and 4 have a constant speed of maturation; Figs. 5 and 6 one that depends on food.
for half_saturation in [0.159, 0] if paper.quick else [0.159, 0, 0.01, 1]:
    for delta0 in paper.some([0.17, 0]):
        setup, count = npz.load(model, {"l": half_saturation, "delta0": delta0}), paper.grid(40)
        window = (
            ["m=5:7:6", "N_T=2:4:6"] if paper.quick else [f"m=0:20:{count}", f"N_T=0.001:100:{count}:log"]
        )
        paper.save(f"chart-l {half_saturation:g}, delta0 {delta0:g}", npz.chart, setup, window)

for exponent, verdict in ((0.49, "stable"), (0.51, "unstable")):
    setup = npz.load(model, {"N_T": 10**exponent, "stages.rho.cells": 61})
    paper.save(f"fig7-{exponent}", npz.run, setup)
    paper.compare(
        f"Fig. 7, growth rate at log10 N_T = {exponent}", verdict, npz.dispersion(setup).growth_rate[0]
    )
irregular = {"m": 8, "N_T": 10**0.73, "time.end": 2000, "time.save_from": 1700, "time.save_every": 0.1}
paper.save("fig8", npz.run, npz.load(model, irregular))

[hopf] = located(npz.branch(model, "N_T=2:4"), "hopf")
paper.compare("log10 N_T at the Hopf point, m 6", "0.50", math.log10(hopf))
plenty = npz.load(model, {"N_T": 1e8, "m": 19.9})
paper.compare(
    "largest m with zooplankton", "19.77", located(npz.branch(plenty, "m=19.75:19.9"), "transcritical")[-1]
)
