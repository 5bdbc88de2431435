"""SciPy and NumPy. A solver takes the problem and a tolerance, and gives a function for P at the end."""

import numpy as np
from scipy.fft import dctn, idctn
from scipy.integrate import solve_ivp

from .workloads import food_web, nutrient_plankton, squared_wavenumbers, uptake


def _solve(rate, span, start, rtol, method="DOP853", **options):
    return solve_ivp(rate, span, start, method, rtol=rtol, atol=rtol / 100, **options)


def _mode_matrix(factors):
    """Multiplication of each cosine mode of a line, as a matrix: on few cells that beats two transforms."""
    cosines = dctn(np.eye(len(factors)), axes=0, norm="ortho")
    return cosines.T @ (factors[:, None] * cosines)


def _with_q(problem):
    return np.array([*problem.start, uptake(problem.parameters, problem.start[0])])


def dop853(problem, rtol):
    p, start = problem.parameters, _with_q(problem)
    axes = tuple(range(1, start.ndim))
    decay = np.multiply.outer([-p["d1"], -p["d2"], -p["d1"]], squared_wavenumbers(problem))

    def rate(_, y):
        fields = y.reshape(start.shape)
        modes = dctn(fields, axes=axes)
        modes *= decay
        total = idctn(modes, axes=axes, overwrite_x=True)
        for row, reaction in zip(total, nutrient_plankton(p, *fields), strict=True):
            row += reaction
        return total.ravel()

    return lambda: _solve(rate, (0, problem.end), start.ravel(), rtol, t_eval=[problem.end]).y.reshape(
        start.shape
    )[1]


def bdf(problem, rtol):
    p, start = problem.parameters, _with_q(problem)
    laplacian, cells = _mode_matrix(-squared_wavenumbers(problem)), start.shape[1]
    diffusivities = np.array([p["d1"], p["d2"], p["d1"]])
    diffusion = np.kron(np.diag(diffusivities), laplacian)

    def rate(_, y):
        fields = y.reshape(3, -1)
        return (diffusivities[:, None] * (fields @ laplacian) + nutrient_plankton(p, *fields)).ravel()

    def jacobian(_, y):
        matrix, cell = diffusion.copy().reshape(3, cells, 3, cells), np.arange(cells)
        for column, unit in enumerate(np.eye(3)):  # exact, by a complex step
            slopes = np.imag(nutrient_plankton(p, *(y.reshape(3, -1) + 1e-20j * unit[:, None]))) * 1e20
            matrix[:, cell, column, cell] += slopes
        return matrix.reshape(len(y), -1)

    span = (0, problem.end)
    return lambda: _solve(rate, span, start.ravel(), rtol, "BDF", jac=jacobian, t_eval=span[1:]).y[
        cells : 2 * cells, 0
    ]


def _method_of_steps(rate, past, start, lag, end, rtol, **options):
    """`rate` takes the state and the state one lag earlier."""
    time, step = 0.0, None
    while time < end:
        span = (time, min(time + lag, end))
        piece = _solve(
            lambda t, y, past=past: rate(y, past(t - lag)),
            span,
            start,
            rtol,
            dense_output=True,
            first_step=step and min(step, span[1] - span[0]),
            **options,
        )
        past, start, step = piece.sol, piece.y[:, -1], np.diff(piece.t[-3:]).max()
        time = np.inf if piece.status == 1 else span[1]
    return start


def nonlocal_matrices(problem):
    squares, p = squared_wavenumbers(problem), problem.parameters
    return _mode_matrix(-squares), _mode_matrix(np.exp(-p["d1"] * p["tau2"] * squares))


def nonlocal_steps(problem, rtol):
    p, start, cells = problem.parameters, problem.start.ravel(), problem.start.shape[1]
    laplacian, heat = nonlocal_matrices(problem)

    def rate(y, earlier):
        N, P = y[:cells], y[cells:]
        dN, dP, _ = nutrient_plankton(p, N, P, heat @ uptake(p, earlier[:cells]))
        return np.concatenate([dN + p["d1"] * (laplacian @ N), dP + p["d2"] * (laplacian @ P)])

    return lambda: _method_of_steps(rate, lambda _: start, start, p["tau2"], problem.end, rtol)[cells:]


def closed_rates(p, now, earlier):
    taken, dP, assimilated, _ = food_web(p, *now)
    return [food_web(p, *earlier)[3] - taken, dP, assimilated - p["delta"] * now[2]]


def closed_steps(problem, rtol):
    p, start = problem.parameters, problem.start

    def rate(y, earlier):
        return closed_rates(p, y.tolist(), earlier.tolist())

    return lambda: _method_of_steps(rate, lambda _: start, start, p["tau"], problem.end, rtol)[1]


def juvenile_steps(problem, rtol):
    """With growth as the independent variable the lag is constant, and time is a fourth unknown."""
    p = problem.parameters

    def rate(y, earlier):
        N, P, Z, time = y.tolist()
        if isinstance(earlier, float):  # the size at the start of those now maturing
            density = 0.05 * np.exp(-earlier / 4 - p["delta0"] * time)
        else:
            _, then, adults, born = earlier.tolist()
            density = (
                food_web(p, 0, then, adults)[2] * (then + p["l"]) / then * np.exp(p["delta0"] * (born - time))
            )
        taken, dP, _, losses = food_web(p, N, P, Z)
        pace = (P + p["l"]) / P
        dN = losses - taken + p["delta0"] * (p["N_T"] - N - P - Z)
        return [pace * dN, pace * dP, density - pace * p["delta"] * Z, pace]

    def finished(_, y):
        return y[3] - problem.end

    finished.terminal = True
    start = np.append(problem.start, 0)
    return lambda: _method_of_steps(rate, lambda s: float(-s), start, p["m"], np.inf, rtol, events=finished)[
        1
    ]


def chain_growth_rates(p, taus, totals, shape):
    """The closed model's chart from the eigenvalues of its chain, with N removed by the conservation law."""
    tau, total = np.meshgrid(taus, totals, indexing="ij")
    mu, g, k, K, gamma, mortality = (p[name] for name in ("mu", "g", "k", "K", "gamma", "lambda"))
    h = p["delta"] / (gamma * g)
    P = K * h / (1 - h)
    held, rest = mu * P * (1 / (g * h) + tau), total - P + mortality * P / (g * h)
    N = (rest - k - held + np.sqrt((rest - k - held) ** 2 + 4 * rest * k)) / 2
    Z = (mu * N / (N + k) - mortality) * P / (g * h)
    by_N, by_P, rate = mu * P * k / (N + k) ** 2, g * Z * K / (P + K) ** 2, shape / tau
    matrix = np.zeros((*tau.shape, shape + 2, shape + 2))
    matrix[..., 0, 0], matrix[..., 0, 1] = g * Z * h / P - by_P - by_N, -g * h - by_N
    matrix[..., 0, 2:], matrix[..., 1, 0] = (-by_N / rate)[..., None], gamma * by_P
    matrix[..., 2, 0] = rate * (mortality + (1 - gamma) * by_P)
    matrix[..., 2, 1] = rate * (p["delta"] + (1 - gamma) * g * h)
    links = np.arange(2, shape + 2)
    matrix[..., links, links], matrix[..., links[1:], links[:-1]] = -rate[..., None], rate[..., None]
    return np.linalg.eigvals(matrix).real.max(axis=-1)
