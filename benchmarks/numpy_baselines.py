"""Tempering and SARIS as one would write them in NumPy."""

import math

import numpy as np

TEMPERATURES = np.array([1, 2.8, 7.7, 21.6, 60])
VARIANCES = np.array([0.05, 0.05, 0.05, 0.01, 0.01]) * TEMPERATURES**2


def _twenty_modes(points: np.ndarray, means: np.ndarray) -> np.ndarray:
    logs = -50 * ((points[..., :1] - means[0]) ** 2 + (points[..., 1:] - means[1]) ** 2)
    top = logs.max(axis=-1)
    return top + np.log(np.exp(logs - top[..., None]).sum(axis=-1))


def temper_loop(means: np.ndarray, num_steps: int) -> np.ndarray:
    """One run with even–odd swaps, its rungs moved together."""
    return temper_vectorised(means, num_steps, 1)


def temper_vectorised(means: np.ndarray, num_steps: int, count: int) -> np.ndarray:
    """`count` runs at once; returns their cold draws."""
    rng, betas, means = np.random.default_rng(0), 1 / TEMPERATURES, means.T.copy()
    points, draws = np.full((count, 5, 2), 0.5), np.empty((num_steps, count, 2))
    logs, scales = _twenty_modes(points, means), np.sqrt(VARIANCES)[:, None]
    for step in range(num_steps):
        proposed = points + scales * rng.standard_normal(points.shape)
        proposed_logs = _twenty_modes(proposed, means)
        accepted = -rng.standard_exponential(logs.shape) < betas * (proposed_logs - logs)
        points, logs = (
            np.where(accepted[..., None], proposed, points),
            np.where(accepted, proposed_logs, logs),
        )
        cold, hot = slice(step % 2, 4, 2), slice(step % 2 + 1, 5, 2)
        swap = -rng.standard_exponential((count, 2)) < (betas[cold] - betas[hot]) * (
            logs[:, hot] - logs[:, cold]
        )
        for values, mask in ((points, swap[..., None]), (logs, swap)):
            values[:, cold], values[:, hot] = (
                np.where(mask, values[:, hot], values[:, cold]),
                np.where(mask, values[:, cold], values[:, hot]),
            )
        draws[step] = points[:, 0]
    return draws


def saris_vectorised(mu: float, num_steps: int, count: int) -> np.ndarray:
    """SARIS-EXT-opt on the Gaussian pair. It is told μ, and has no pilot or error bar."""
    rng = np.random.default_rng(0)
    points, log_ratio, total = np.zeros(count), np.zeros(count), np.zeros(count)
    parts = lambda x: (-0.5 * x**2, -0.5 * (x - mu) ** 2)
    umbrella = lambda a, b: np.maximum(a, b) + np.log(-np.expm1(-np.abs(a - b)))
    first, second = parts(points)
    for step in range(num_steps):
        moved = points + (
            np.where(rng.random(count) < 0.5, mu, -mu)
            if step % 2
            else 2.38 * rng.standard_normal(count)
        )
        new_first, new_second = parts(moved)
        gain = umbrella(new_first, new_second + log_ratio) - umbrella(first, second + log_ratio)
        accepted = -rng.standard_exponential(count) < gain
        points, first, second = (
            np.where(accepted, *pair)
            for pair in ((moved, points), (new_first, first), (new_second, second))
        )
        log_ratio += (0.1 if step < 300 else 1 / (1 + math.pow(step, 0.66))) * np.sign(
            first - second - log_ratio
        )
        total += log_ratio * (step >= 300)
    return total / (num_steps - 300)
