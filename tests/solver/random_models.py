"""Random food webs with constants over many decades, and their solution by SciPy, for comparison.

`python tests/solver/random_models.py FIRST COUNT` tries a batch, and counts how each came out.
"""

import re
import sys
import warnings
from collections import Counter
from functools import cache
from itertools import pairwise

import numba
import numpy as np
from scipy.integrate import ode, odeint

import spatialnpz as npz

END = 20.0
UPTAKE = ("N/(k + N)", "1 - exp(-N/k)", "min(N/k, 1)", "tanh(N/k)")
GRAZING = ("P/(h + P)", "P^2/(h^2 + P^2)", "1 - exp(-P/h)", "max(P - h, 0)/(1 + P)")
PULSE = ("exp(-((t - t0)/d)^2)", "1/(1 + ((t - t0)/d)^4)", "tanh((t - t0)/d + 1) - tanh((t - t0)/d - 1)")
PULSE += ("max(0, 1 - abs(t - t0)/d)",)
WINDOW = ("exp(-((T - T0)/e)^2)", "step(T - T0 + e)*step(T0 + e - T)", "1/cosh((T - T0)/e)^2")
WINDOW += ("1/(1 + exp((T0 - T)/e))/(1 + exp((T - T0)/e))",)
# The least and greatest of each constant, which is even in its logarithm.
RANGES = {
    "k": (1e-7, 1),
    "h": (1e-5, 1),
    "mu": (0.3, 10),
    "g": (0.1, 3),
    "D": (0.01, 1),
    "m": (0.01, 0.5),
    "t0": (1, 19),
    "d": (1e-4, 1),
    "dose": (1e-3, 3),
    "T0": (6, 24),
    "e": (1e-3, 1),
    "boost": (1e-3, 1),
    "quota": (0.05, 3),
    "catch": (1e-3, 3),
    "fast": (1, 1e7),
}
FORMS = 16


def rates(form, harvest="step(Z - quota)"):
    """Nutrient, plankton, a harvested grazer, a drifting temperature, a fast intermediate, and the catch."""
    a, b = form % 4, form // 4
    uptake, grazing = f"mu*({UPTAKE[a]})*P", f"g*({GRAZING[b]})*Z"
    return {
        "N": f"D*(2 - N) - {uptake} + fast*R*(1 + R) + dose/d*({PULSE[(a + b) % 4]})",
        "P": f"{uptake} - {grazing} - D*P + boost/e*P*({WINDOW[(a + 2 * b + 1) % 4]})",
        "Z": f"0.6*{grazing} - m*Z - catch*Z*{harvest}",
        "T": "1",
        "R": "m*Z - fast*R*(1 + R)",
        "H": f"catch*Z*{harvest}",
    }


START = {"N": 2, "P": 0.1, "Z": 0.04, "T": 5, "R": 0.01, "H": 1}


@cache
def plain_function(form):
    """The same text, for the logarithms. A steep ramp stands for the threshold, where SciPy would chatter."""
    texts = ", ".join(rates(form, "(1 + tanh((Z/quota - 1)*1e7))/2").values()).replace("^", "**")
    texts = texts.replace("1 - exp(", "-np.expm1(")
    scope = {"np": np, "exp": np.exp, "tanh": np.tanh, "cosh": np.cosh}
    scope["step"] = numba.njit(lambda x: 1.0 * (x >= 0))
    body = f"{', '.join(START)} = y; {', '.join(RANGES)} = p; return np.array([{texts}]) / y"
    exec(f"def f(logs, t, p): y = np.exp(np.maximum(logs, -600)); {body}", scope)
    return numba.njit(scope["f"], error_model="numpy")


def _by_vode(function, state, span, rtol):
    options = {"rtol": rtol, "atol": rtol, "max_step": (span[1] - span[0]) / 40, "nsteps": 10**5}
    solver = ode(function).set_integrator("vode", method="bdf", with_jacobian=True, **options)
    state = solver.set_initial_value(state, span[0]).integrate(span[1])
    return state if solver.successful() else None


def _by_lsoda(function, state, span, rtol):
    options = {"rtol": rtol, "atol": rtol, "hmax": (span[1] - span[0]) / 40, "mxstep": 10**5}
    states, report = odeint(function, state, span, full_output=True, tfirst=True, **options)
    return states[-1] if "successful" in report["message"] else np.full(len(state), np.nan)


def reference(form, constants, rtol, end=END):
    """Return the logarithms of the fields at `end`, or NaN if SciPy fails.

    It goes in pieces, with short steps about the pulse and the window, whose places are known here.
    VODE's BDF comes first, since LSODA often fails to notice that a piece is stiff from its start.
    """
    features = [(constants["t0"], constants["d"]), (constants["T0"] - START["T"], constants["e"])]
    marks = [
        centre + side * width * reach
        for centre, width in features
        for side in (-1, 1)
        for reach in 4.0 ** np.arange(5)
    ]
    marks = np.unique(np.clip([0, end, *marks, *(centre for centre, _ in features)], 0, end))
    state, numbers = np.log(list(START.values())), np.array(list(constants.values()))

    def function(t, logs):
        return plain_function(form)(logs, t, numbers)

    for span in pairwise(marks):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            reached = _by_vode(function, state, span, rtol)
            state = _by_lsoda(function, state, span, rtol) if reached is None else reached
        if np.isnan(state).any():
            break
    return state


def is_true_underflow(form, constants, warning):
    """Say whether the warning is of an underflow, and the reference too has that field so small by then."""
    if not (found := re.match(r"By t = (\S+) (\w+) has fallen to (\S+), where floating-point", warning)):
        return False
    logs = dict(zip(START, reference(form, constants, 1e-10, float(found[1])), strict=True))
    return logs[found[2]] < np.log(10 * float(found[3]))


def outcome(seed, form=None, **solver):
    """Return "right", "underflow", "no reference" or "WRONG", and the largest relative error or the message.

    Every one of these models has a solution, so an error is wrong, as is any warning but of a true underflow.
    """
    random, form = np.random.default_rng(seed), seed % FORMS if form is None else form
    constants = {name: np.exp(random.uniform(*np.log(span))) for name, span in RANGES.items()}
    setup = {
        "parameters": constants,
        "fields": {name: {"rate": rate} for name, rate in rates(form).items()},
        "initial": START,
        "time": {"end": END, "save_every": 2},
        "solver": solver,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("error", npz.AccuracyWarning)
        try:
            result = npz.run(setup).to_array().values
        except (npz.AccuracyWarning, npz.ComputationError) as said:
            is_due = isinstance(said, Warning) and is_true_underflow(form, constants, str(said))
            return "underflow" if is_due else "WRONG", str(said)
    if not result.min() >= 0:
        return "WRONG", result.min()
    exact, rougher = (np.exp(reference(form, constants, rtol)) for rtol in (1e-12, 1e-10))
    scale = np.abs(exact) + 1e-12
    if not (np.abs(rougher - exact) < 1e-5 * scale).all():
        return "no reference", np.nan
    error = (np.abs(result[:, -1] - exact) / scale).max()
    return "right" if error < 1e4 * solver.get("rtol", 1e-8) else "WRONG", error


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    outcomes = {seed: outcome(seed) for seed in range(first, first + count)}
    print(*(f"{seed}: {said}" for seed, said in outcomes.items() if said[0] != "right"), sep="\n")
    print(Counter(word for word, _ in outcomes.values()))
    print(
        "errors:",
        np.percentile([error for word, error in outcomes.values() if word == "right"], [50, 99, 100]),
    )
