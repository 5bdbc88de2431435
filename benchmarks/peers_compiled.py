"""LSODA, CVODE and DOP853 on the rates of `rates`, each through its entry with the least overhead.

`floor` is the absolute tolerance over the relative one. A solver that gives up returns NaN.
"""

import contextlib
import io

import numpy as np
from scipy.integrate import ode, odeint

from .rates import compiled

_MOST_STEPS = 200_000


def _slopes(system, size):
    """Room for the Jacobian, which is compiled here so that no trial pays for that."""
    slopes = np.zeros((size, 2 * system.band + 1 if system.band else size))
    return system.jacobian(0.0, np.ones(size), slopes)


def lsoda(system, rtol, floor, cells=None):
    start = system.start(cells)
    slopes = _slopes(system, len(start))
    rate = np.empty_like(start)

    def run():
        states, report = odeint(
            system.rate,
            start,
            [0, system.end],
            (rate,),
            lambda t, y, _: system.jacobian(t, y, slopes),
            col_deriv=True,
            full_output=True,
            ml=system.band,
            mu=system.band,
            rtol=rtol,
            atol=rtol * floor,
            mxstep=_MOST_STEPS,
            tfirst=True,
        )
        return states[-1, system.judged] * (1 if report["tcur"][-1] >= system.end else np.nan)

    return run


@compiled
def _unpack(slopes, band, matrix):
    for j in range(len(slopes)):
        first = j - band if band else 0
        for k in range(max(0, -first), min(slopes.shape[1], len(slopes) - first)):
            matrix[first + k, j] = slopes[j, k]


def cvode(system, rtol, floor, exact, lapack, method="BDF", cells=None):
    """scikit-sundae takes an exact Jacobian as a full matrix, so its own differences can be quicker."""
    from sksundae.cvode import CVODE

    start, band = system.start(cells), system.band
    slopes = _slopes(system, len(start))

    def jacobian(t, y, _, matrix):
        _unpack(system.jacobian(t, y.copy(), slopes), band or 0, matrix)

    start.flags.writeable = False  # as CVODE passes the state, which numba compiles for anew
    system.rate(0.0, start, np.empty_like(start))
    solver = CVODE(
        system.rate,
        method=method,
        rtol=rtol,
        atol=rtol * floor,
        max_num_steps=_MOST_STEPS,
        jacfn=jacobian if exact else None,
        linsolver="lapack" * lapack + ("band" if band else "dense"),
        **({"lband": band, "uband": band} if band else {}),
    )

    def run():
        with contextlib.redirect_stdout(io.StringIO()):
            solver.init_step(0, start.copy())
            result = solver.step(system.end)
        return result.y[system.judged] * (1 if result.success else np.nan)

    return run


def dop853(system, rtol, floor):
    """Hairer's own code: the DOP853 of `solve_ivp` takes its steps in Python."""
    start = system.start(None)
    rate = np.empty_like(start)
    solver = ode(system.rate).set_integrator("dop853", rtol=rtol, atol=rtol * floor, nsteps=_MOST_STEPS)
    solver.set_f_params(rate)

    def run():
        state = solver.set_initial_value(start.copy(), 0).integrate(system.end)
        return state[system.judged] * (1 if solver.successful() else np.nan)

    return run
