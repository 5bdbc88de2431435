"""Short ways to write the runs that the solver's tests use."""

import numpy as np

import spatialnpz as npz
from spatialnpz._solver.simulation import Simulation


def equations(rates, initial, end, rtol=1e-10, **sections):
    """A run file as a dict. A rate is its text, or a field's whole table."""
    return {
        "fields": {name: rate if isinstance(rate, dict) else {"rate": rate} for name, rate in rates.items()},
        "initial": initial,
        **sections,
        "time": {"end": end} | sections.get("time", {}),
        "solver": {"rtol": rtol} | sections.get("solver", {}),
    }


def run(source, overrides=None):
    return npz.run(npz.load(source, overrides))


def simulation(source, overrides=None, times=None):
    return Simulation(npz.load(source, overrides)._problem, times)


def finish(started):
    """The remaining records of a simulation."""
    batches = []
    while not started.done:
        batches.append(started.advance())
    assert started.failure is None
    return {name: np.concatenate([batch[name] for batch in batches]) for name in batches[0]}


def distance(first, second):
    return float(np.abs(np.asarray(first) - np.asarray(second)).max())
