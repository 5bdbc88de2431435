"""Kloosterman, Campbell and Poulin (2014): a closed NPZ model with delayed nutrient recycling."""

import numpy as np
from paper import HERE, Paper, located

import spatialnpz as npz

paper = Paper(__file__)
TYPE_3 = {"definitions.h": "P^2/(P^2 + K^2)"}


def recycling(kernel, changes=None, **keys):
    return npz.load("closed-npz", {"delays.recycling": {"kernel": kernel, **keys}} | (changes or {}))


def chart(name, setup, longest=20, totals="0.01:3", shortest=0):
    count = paper.grid(60)
    return paper.save(name, npz.chart, setup, [f"tau={shortest}:{longest}:{count}", f"N_T={totals}:{count}"])


instant = npz.load("closed-npz", {"tau": 0})
paper.save("fig1", npz.branch, instant, "N_T=0.0005:0.08")
plain = paper.save("fig3", npz.branch, instant, f"N_T=0.0005:{1.05 if paper.quick else 1.6}", cycles=True)
grazerless = chart(
    "fig4", recycling("discrete", {"equilibrium.Z": 0}), 400 if paper.quick else 1000, "0.001:0.12"
)
chart("fig6", recycling("discrete"))
chart("fig7", recycling("discrete", TYPE_3), 100, "0.05:12")
paper.save("fig8", npz.run, HERE / "kernels.toml")
for figure, kernel in paper.some([(9, "uniform"), (10, "tent")]):
    chart(f"fig{figure}", recycling(kernel, half_width="tau"))

families = [
    (11, "gamma", "shape", (1, 2, 5, 10, 20)),
    (12, "uniform", "half_width", (0.001, 1, 3, 4, 5, 6)),
    (13, "tent", "half_width", (0.001, 1, 3, 5, 6, 7)),
]
for figure, kernel, key, values in paper.some(families):
    for value in paper.some(values):
        chart(f"fig{figure}-{key} {value:g}", recycling(kernel, {"tau": 10}, **{key: value}))
for figure, variance in paper.some([(14, 1), (15, 5), (16, 8)]):
    for kernel in paper.some(["tent", "uniform", "gamma"]):
        chart(f"fig{figure}-{kernel}", recycling(kernel, {"tau": 10}, variance=variance), shortest=0.2)

# Fig. 17 starts on the line P + Z = N_T.
for total, end in ((0.001, 1000), (0.025, 300), (0.5, 200), (1.25, 200)):
    for share in paper.some(np.linspace(0.2, 0.9, 4)):
        start = {"initial": {"N": 0, "P": share * total, "Z": (1 - share) * total}, "time.save_every": 0.05}
        paper.save(
            f"fig17-{total:g}-{share:.2f}",
            npz.run,
            npz.load(instant, start | {"N_T": total, "time.end": end}),
        )

for total, tau, verdict in (
    (0.5, 5, "stable"),
    (0.5, 8, "unstable"),
    (0.5, 12, "stable"),
    (0.35, 8, "stable"),
    (0.4, 8, "stable (a misprint)"),
):
    setup = recycling("gamma", {"N_T": total, "tau": tau}, shape=20)
    paper.compare(
        f"Fig. 18, growth rate at N_T {total}, τ {tau}", verdict, npz.dispersion(setup).growth_rate[0]
    )
    if total != 0.4:
        paper.save(f"fig18-N_T {total}, tau {tau:02}", npz.run, setup)

paper.compare("N_T3 without delay", "about 1", *located(plain, "hopf"))
paper.compare(
    "least λτ that unsettles the state without zooplankton",
    "4.6",
    0.017 * grazerless.curve_tau[(grazerless.curve_kind == "hopf") & (grazerless.curve_Z == 0)].min(),
)
