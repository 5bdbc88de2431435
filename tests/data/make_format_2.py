"""How the stored files of format version 2 were made. They must not be made again.

Those named `fewer-keys` have checkpoints that lack what `snapshot.upgraded` fills in.
"""

from pathlib import Path

import spatialnpz as npz

COLUMN = {
    "fields": {
        "P": {"rate": "N*P*exp(-above(P)) - 0.3*P", "diffusivity": 90, "velocity": 1, "bottom": "open"},
        "N": {"rate": "0.3*P - N*P*exp(-above(P))", "diffusivity": 90, "bottom": {"inflow": "0.2*S"}},
        "S": {"rate": "bottom(P) - 0.2*S", "pool": True},
    },
    "domain": {"depth": 5, "cells": 12},
    "initial": {"P": 0.2, "N": 1, "S": 0},
}
EVENTS = {
    "fields": {"P": {"rate": "P*(1 - P(t - 0.5*P))"}, "H": {"rate": "step(P - 0.5)"}},
    "events": {
        "dilution": {"every": 7.5, "set": {"P": "0.1*P"}},
        "harvest": {"when": "P > 0.8", "set": {"P": "P/2", "H": "H + P/2"}},
    },
    "initial": {"P": 0.01, "H": 0},
}
PATCHY = {"domain.cells": 12, "initial.P": "P_eq*(1 + 0.01*cos(x))"}
SPAN = {"time.end": 12, "time.save_every": 1}
RUNS = {
    "column": (COLUMN, {}),
    "events": (EVENTS, {}),
    "modes": ("gourley-ruan", PATCHY | {"delays.growth.kernel": "discrete", "tau2": 3.5}),
    "stage": ("size-structured", {"stages.rho.cells": 8, "solver.method": "bdf"}),
    "restart": (EVENTS, {"initial": npz.run(npz.load(EVENTS, SPAN))}),
}

for name, (model, overrides) in RUNS.items():
    npz.run(npz.load(model, overrides | SPAN), Path(__file__).with_name(f"format-2-{name}.nc"), force=True)
