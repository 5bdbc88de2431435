"""Gourley and Ruan (2003): spatio-temporal delays in a nutrient-plankton model on a finite domain."""

import math

from paper import HERE, Paper

import spatialnpz as npz

paper = Paper(__file__)
model = npz.load("gourley-ruan")
slow = npz.load(model, {"d1": 0.001, "d2": 0.002})

# Fig. 1: delays that leave no, one and two pairs of unstable roots.
for tau in (2, 12, 45):
    setup = npz.load(model, {"delays.growth.kernel": "discrete", "tau2": tau})
    paper.save(f"fig1-{tau:02}", npz.dispersion, setup, modes=1)

paper.save("fig2", npz.run, npz.load(slow, {"tau2": 2, "time.end": 120, "time.save_every": 0.5}))
paper.save("fig3", npz.run, HERE / "gourley-ruan-figure-3.toml")

patchy = {"tau2": 9, "d1": 0.01, "d2": 0.02, "initial.P": "P_eq*(1 + 0.6*cos(x)*cos(2*x))", "time.end": 150}
for form in ("kernel", "auxiliary"):
    paper.save(f"form-{form}", npz.run, npz.load(model, patchy | {"solver.form": form, "solver.rtol": 1e-10}))
for name in ("gourley-ruan", "ruan"):
    paper.save(f"spread-{name}", npz.run, npz.load(name, patchy))
    paper.save(
        f"growth-{name}", npz.dispersion, npz.load(name, patchy), modes=paper.grid(12) // 2, check=True
    )

hopf = npz.branch(model, "tau2=1:20").isel(bifurcation=0)
chart = npz.chart(npz.load(model, {"domain.length": 1}), ["tau2=1:1e6:8:log", "D=0.05:0.17:8"])
paper.compare("P*", "0.263", npz.equilibria(model).P[0])
paper.compare("Hopf delay", "7.245", hopf.value)
paper.compare("period there", "37.367", math.tau / hopf.frequency)
paper.compare(
    "largest D with a Hopf point, up to a delay of 10⁶",
    "0.15955",
    chart.curve_D[chart.curve_kind == "hopf"].max(),
)
paper.compare("period at a delay of 7.4", "about 38.5", paper.save("orbit", npz.cycle, model).period)
