"""Huisman et al. (2006): a deep chlorophyll maximum, which weak mixing sets oscillating."""

from paper import Paper, located

import spatialnpz as npz

paper = Paper(__file__)
# Nutrient takes decades to diffuse up from the bottom, and so to forget the start.
late = {"time.end": 200} if paper.quick else {"time.end": 30000, "time.save_from": 28000}

for kappa, published in paper.some({0.5: "steady", 0.2: "oscillates", 0.12: "oscillates"}.items()):
    biomass = paper.save(f"kappa-{kappa}", npz.run, npz.load("deep-maximum", late | {"kappa": kappa})).biomass
    quantity = f"least and greatest biomass at {kappa} cm²/s"
    # After 80 years of oscillation, further digits depend on the solver's steps.
    paper.compare(quantity, published, biomass.min(), biomass.max(), digits=7 if published == "steady" else 3)

# The first Hopf point from above is where the steady maximum starts to oscillate.
fine = {"time.end": 500, "domain.cells": 300 if paper.quick else 900}
onset = paper.save(
    "onset", npz.branch, npz.load("deep-maximum", fine), f"kappa={0.4 if paper.quick else 0.12}:0.5"
)
if hopfs := located(onset, "hopf"):
    paper.compare("onset of oscillation (cm²/s)", "between 0.2 and 0.5", hopfs[-1])
