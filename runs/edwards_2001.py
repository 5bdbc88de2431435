"""Edwards (2001): adding detritus to an NPZ model."""

import numpy as np
from paper import Paper, located

import spatialnpz as npz

paper = Paper(__file__)
MODELS = {1: "edwards-npzd-1", 2: "edwards-npzd-2"}
# The ranges of the paper's Table I, widened where a default lies at the edge.
RANGES = {
    "c": (0.3, 1.2),
    "a": (0.07, 0.28),
    "b": (0.04, 0.25),
    "e": (0.02, 0.15),
    "k": (0.0008, 0.13),
    "r": (0.05, 0.2),
    "s": (0.032, 0.08),
    "N0": (0.1, 2),
    "alpha": (0.2, 0.5),
    "beta": (0.25, 0.75),
    "gamma": (0.4, 0.9),
    "lambda": (0.5, 1.4),
    "mu": (0.02, 0.1),
    "phi": (0.004, 0.2),
    "psi": (0.04, 0.8),
    "omega": (0, 2),
}

for name, number, d in (
    ("fig2-1.0", 1, 1),
    ("fig2-1.5", 1, 1.5),
    ("fig7-1.0", 2, 1),
    ("fig7-1.5", 2, 1.5),
    ("fig9-1.25", 2, 1.25),
):
    paper.save(name, npz.run, npz.load(MODELS[number], {"d": d, "time.save_every": 0.2}))

for number, figure, published in ((1, 3, "1.43, 1.84"), (2, 8, "1.11, 1.31")):
    branch = paper.save(f"fig{figure}", npz.branch, MODELS[number], "d=0.25:2.2", cycles=True)
    paper.compare(f"Hopf d, model {number}", published, *located(branch, "hopf"))

charts = {}
for number, figure in ((1, 4), (2, 10)):
    for key in paper.some(key for key in RANGES if key != "omega" or number == 2):
        grid = {"d": np.linspace(0.25, 2.5, paper.grid(30)), key: np.linspace(*RANGES[key], paper.grid(30))}
        charts[number, key] = paper.save(f"fig{figure}-{key}", npz.chart, MODELS[number], grid)

# The period contours of Figs. 5 and 11 come from one family of cycles for each value of the other parameter.
for number, figure, keys in ((1, 5, ["phi", "psi"]), (2, 11, ["phi", "psi", "omega"])):
    for key in paper.some(keys):
        low, high = RANGES[key]
        for index, value in enumerate(
            low + (high - low) * np.linspace(0, 1, 2 if paper.quick else 14) ** 1.6
        ):
            paper.save(
                f"fig{figure}-{key}-{index:02}",
                npz.branch,
                npz.load(MODELS[number], {key: value}),
                "d=0.25:2.5",
                cycles=True,
            )

for number, state, pair in (
    (1, "0.33, 0.034, 0.072, 0.060", "−0.078"),
    (2, "0.36, 0.035, 0.091, 0.036", "−0.022"),
):
    roots = npz.dispersion(MODELS[number]).isel(mode=0)
    paper.compare(f"steady state, model {number}", state, *(roots[f"{name}_eq"] for name in "NPZD"))
    paper.compare(
        f"leading complex pair, model {number}", pair, roots.root_real.where(roots.root_imag > 0).max()
    )
paper.compare("Hopf d, NPZ model", "1.42, 1.91", *located(npz.branch("edwards-npz", "d=0.25:2.2"), "hopf"))
paper.compare(
    "Hopf d at omega 0.05",
    "1.43, 1.62",
    *located(npz.branch(npz.load(MODELS[2], {"omega": 0.05}), "d=0.25:2.2"), "hopf"),
)
for number, d, period in ((1, 1.5, "34"), (2, 1.25, "59"), (2, 1.21, "57")):
    paper.compare(
        f"period, model {number} at d {d}", period, npz.cycle(npz.load(MODELS[number], {"d": d})).period
    )
shading = charts[1, "c"]
paper.compare(
    "c at which model 1's Hopf points meet", "0.59", shading.curve_c[shading.curve_kind == "hopf"].max()
)
if not paper.quick:
    diet, grazing = charts[2, "omega"], charts[1, "mu"]
    paper.compare(
        "omega at which Hopf A turns subcritical", "0.39", diet.bifurcation_omega[diet.kind == "bautin"].min()
    )
    paper.compare("omega at model 2's cusp", "1.56", *diet.bifurcation_omega[diet.kind == "cusp"])
    paper.compare("d at model 1's cusp in (d, mu)", "2.26", *grazing.bifurcation_d[grazing.kind == "cusp"])
