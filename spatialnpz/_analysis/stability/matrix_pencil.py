"""Fit exponentials to evenly sampled signals by the matrix pencil method (Hua and Sarkar 1990)."""

import numpy as np

_RANK_RTOL = 1e-8  # singular values below this fraction of the largest are dropped
_MAX_WINDOW = 120  # samples in a row of the Hankel matrix; the cost grows as the square of this


def fit_exponentials(signals: np.ndarray, spacing: float, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the rates σ common to `signals` (channel, time), and each one's share of their last third."""
    samples = signals.shape[1]
    window = min(samples // 3, _MAX_WINDOW)
    hankel = np.lib.stride_tricks.sliding_window_view(signals, window, axis=1).reshape(-1, window)
    _, sizes, basis = np.linalg.svd(hankel, full_matrices=False)
    rank = min(int(np.sum(sizes > max(_RANK_RTOL * sizes[0], noise * np.sqrt(hankel.size)))), window // 2)
    if not rank:
        return np.empty(0, complex), np.empty(0)
    basis = basis[:rank].T
    factors = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:])[0]).astype(complex)
    logs = np.log(factors[factors != 0])
    # Scale each exponential to 1 where it is largest, so that none overflows.
    terms = np.exp((np.arange(samples)[:, None] - (samples - 1) * (logs.real > 0)) * logs)
    amplitudes = np.linalg.norm(np.linalg.lstsq(terms, signals.T)[0], axis=1)
    late = slice(2 * samples // 3, None)
    return logs / spacing, amplitudes * np.linalg.norm(terms[late], axis=0) / np.linalg.norm(signals[:, late])
