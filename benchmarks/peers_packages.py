"""exponax, JiTCDDE, py-pde and FiPy, in the form of `peers_scipy`. Compiling is left out of their times."""

import contextlib
import tempfile
from functools import cache

import numpy as np

from . import rates, workloads
from .peers_scipy import closed_rates, nonlocal_matrices
from .workloads import nutrient_plankton, uptake


def exponax_etdrk4(problem, step):
    """It is periodic, so it runs on the mirrored domain."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import exponax
    import jax.numpy as jnp

    p, shape = problem.parameters, problem.start.shape[1:]

    class Reaction(exponax.nonlin_fun.BaseNonlinearFun):
        def __call__(self, modes):
            return self.fft(jnp.stack(nutrient_plankton(p, *self.ifft(modes))))

    class Stepper(exponax.BaseStepper):
        def _build_linear_operator(self, derivative_operator):
            laplacian = exponax.spectral.build_laplace_operator(derivative_operator, order=2)
            return jnp.concatenate([p[name] * laplacian for name in ("d1", "d2", "d1")])

        def _build_nonlinear_fun(self, derivative_operator):
            return Reaction(self.num_spatial_dims, self.num_points, dealiasing_fraction=None)

    count = round(problem.end / step)
    stepper = Stepper(
        len(shape), 2 * problem.lengths[0], 2 * shape[0], problem.end / count, num_channels=3, order=4
    )
    repeated = exponax.RepeatedStepper(stepper, count)  # stays in Fourier space between steps
    advance = jax.jit(lambda state: repeated.step(state))
    fields = np.array([*problem.start, uptake(p, problem.start[0])])
    mirrored = jnp.asarray(np.pad(fields, [(0, 0), *((0, n) for n in shape)], "symmetric"))
    return lambda: np.asarray(advance(mirrored))[(1, *map(slice, shape))]


@cache
def _compiled_dde(name):
    from jitcdde import jitcdde, t, y

    problem = workloads.numbers(name)
    p, size, helpers = problem.parameters, problem.start.size, []
    lag = p["tau" if name == "closed" else "tau2"]
    now, earlier = np.array([y(i) for i in range(size)]), np.array([y(i, t - lag) for i in range(size)])
    if name == "closed":
        terms = closed_rates(p, now, earlier)
    else:
        from symengine import Symbol

        (N, P), (laplacian, heat) = now.reshape(2, -1), nonlocal_matrices(problem)
        helpers = [
            (Symbol(f"U{i}"), uptake(p, earlier[i])) for i in range(len(N))
        ]  # one look-up for each cell
        dN, dP, _ = nutrient_plankton(p, N, P, heat @ np.array([symbol for symbol, _ in helpers]))
        terms = [*(dN + p["d1"] * laplacian @ N), *(dP + p["d2"] * laplacian @ P)]
    equation = jitcdde(terms, helpers=helpers, delays=[lag], max_delay=lag, verbose=False)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):  # away from our pyproject.toml
        equation.compile_C(simplify=False)
    return equation


def jitcdde_run(problem, rtol):
    name = "closed" if problem.start.ndim == 1 else "nonlocal"
    equation = _compiled_dde(name)

    def run():
        equation.purge_past()
        equation.constant_past(problem.start.ravel())
        equation.set_integration_parameters(rtol=rtol, atol=rtol / 100, first_step=1e-3, min_step=1e-14)
        equation.adjust_diff(1e-8)
        return equation.integrate(problem.end).reshape(problem.start.shape)[1]

    return run


def py_pde(problem, tolerance):
    """Second-order differences: on this grid no tolerance brings it near the others' error."""
    import pde

    p = problem.parameters
    grid = pde.CartesianGrid([(0, problem.lengths[0])], problem.start.shape[1])
    terms = {
        "u": "d1*laplace(u) + D*(N0 - u) + (gamma1 - a*u/(k + u))*v",
        "v": "d2*laplace(v) + v*(a1*w - m - D)",
        "w": "d1*laplace(w) + (u/(k + u) - w)/tau2",
    }
    constants = {name: value for name, value in p.items() if name != "gamma"} | {"m": p["gamma"]}
    equation = pde.PDE(terms, bc={"derivative": 0}, consts=constants)
    start = pde.FieldCollection(
        [pde.ScalarField(grid, row) for row in (*problem.start, uptake(p, problem.start[0]))]
    )
    solver = pde.RungeKuttaSolver(equation, adaptive=True, tolerance=tolerance)
    advance = solver.make_stepper(start, dt=0.01)

    def run():
        state = start.copy()
        advance(state, 0, problem.end)
        return state[1].data

    return run


def fipy_column(step, cells):
    """FiPy steps by backward Euler; here it is given BDF2, with the reactions extrapolated.

    Most of its time goes on building each equation, so the four fields lie end to end on one mesh and make
    a single one. It has no error control, and meeting the others' error would take minutes.
    """
    import fipy

    system, width = rates.SYSTEMS["column"], rates.DEPTH / cells
    mesh = fipy.Grid1D(nx=4 * cells, dx=width)
    state, source, loss = (fipy.CellVariable(mesh, value=0.0) for _ in range(3))
    mixing = fipy.FaceVariable(mesh, value=0.0)
    inside = np.arange(4 * cells + 1) % cells > 0
    sinking = fipy.FaceVariable(mesh, rank=1, value=[np.append(np.repeat(rates.SINKING, cells), 0) * inside])
    equation = (
        fipy.ImplicitSourceTerm(loss) + fipy.CentralDifferenceConvectionTerm(sinking)
        == fipy.DiffusionTerm(mixing) + source
    )
    solver = fipy.LinearLUSolver(tolerance=1e-10)

    def run():
        now = before = system.start(cells).reshape(cells, 4)
        for index in range(round(system.end / step)):
            t, guess = (index + 1) * step, 2 * now - before
            K = rates.mixing(t, cells)
            gain = rates.column_reactions(t, guess.ravel(), np.empty(4 * cells)).reshape(cells, 4)
            decay = np.zeros((cells, 4))
            # Uptake is too quick to be explicit.
            decay[:, 0] = (
                rates.greatest_growth(t, guess.ravel()) * guess[:, 1] * 0.3 / (0.3 + guess[:, 0]) ** 2
            )
            gain += decay * guess + ((2 * now - before / 2) if index else now) / step
            decay += (1.5 if index else 1) / step
            decay[-1] += 2 * K[-1] / width**2, 0, 0, rates.SINKING[3] / width
            gain[-1, 0] += 2 * K[-1] / width**2 * 8
            source.value, loss.value = gain.T.ravel(), decay.T.ravel()
            mixing.value = np.append(np.tile(K[:-1], 4), 0) * inside
            equation.solve(state, solver=solver)
            now, before = state.value.reshape(4, cells).T.copy(), now
        return now[:, 1]

    return run
