"""The exponentials in evenly sampled signals, by the matrix pencil method."""

import numpy as np

_WEAKEST = 1e-8  # relative to the strongest
_LONGEST_WINDOW = 120  # samples: the cost grows as its square


def exponentials(signals: np.ndarray, spacing: float, noise: float) -> tuple[np.ndarray, np.ndarray]:
    """The rates σ shared by `signals` (channel, time), and each one's share of the last third."""
    samples = signals.shape[1]
    window = min(samples // 3, _LONGEST_WINDOW)
    hankel = np.lib.stride_tricks.sliding_window_view(signals, window, axis=1).reshape(-1, window)
    _, sizes, basis = np.linalg.svd(hankel, full_matrices=False)
    rank = min(int(np.sum(sizes > max(_WEAKEST * sizes[0], noise * np.sqrt(hankel.size)))), window // 2)
    if not rank:
        return np.empty(0, complex), np.empty(0)
    basis = basis[:rank].T
    factors = np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:])[0]).astype(complex)
    logs = np.log(factors[factors != 0])
    # Each wave is 1 where it is largest, so that none overflows.
    waves = np.exp((np.arange(samples)[:, None] - (samples - 1) * (logs.real > 0)) * logs)
    amplitudes = np.linalg.norm(np.linalg.lstsq(waves, signals.T)[0], axis=1)
    late = slice(2 * samples // 3, None)
    return logs / spacing, amplitudes * np.linalg.norm(waves[late], axis=0) / np.linalg.norm(signals[:, late])
