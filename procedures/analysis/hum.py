"""Mains hum that lies so near a harmonic that no spectrum shows two lines."""

import math
from dataclasses import dataclass

import numpy as np

from procedures.analysis.tones import Real

MAINS_TOLERANCE = 0.004
NEAR = 8.0  # bins; further off, the tone fit finds the hum by itself
NEAREST = 0.1  # bins; nearer, nothing tells them apart


@dataclass(frozen=True)
class Hum:
    frequency: float  # cycles a sample
    waveform: Real
    explained: float  # the sum of squares that it takes from the residual
    crowding: float  # by how much it widens the harmonic's scatter


def hum_beside(samples: Real, tones: Real, harmonic: float, mains: float, degree: int) -> Hum:
    """The steady line near `mains` that best explains what the tones and the baseline leave. All in cycles a sample."""
    count = len(samples)
    ramp = np.linspace(-1, 1, count)

    def pair(frequency: float) -> Real:
        angle = 2 * np.pi * frequency * np.arange(count)
        return np.stack((np.cos(angle), np.sin(angle)), axis=1)

    # The ramps let the fundamental's frequency move, since the hum has pulled it.
    known = (*map(pair, tones), pair(tones[0]) * ramp[:, None], np.polynomial.legendre.legvander(ramp, degree))
    basis = np.linalg.qr(np.hstack(known))[0]
    rest = samples - basis @ (basis.T @ samples)

    def fit(frequency: float) -> tuple[float, Real]:
        line = pair(frequency)
        novel = line - basis @ (basis.T @ line)
        weights = np.linalg.solve(novel.T @ novel + 1e-9 * np.eye(2), novel.T @ rest)
        return float(rest @ novel @ weights), line @ weights

    low = max(mains * (1 - MAINS_TOLERANCE), harmonic - NEAR / count)
    high = min(mains * (1 + MAINS_TOLERANCE), harmonic + NEAR / count)
    grid = np.linspace(low, high, max(round(4 * (high - low) * count), 4) + 1)
    for _ in range(14):
        best, step = max(grid, key=lambda frequency: fit(frequency)[0]), (grid[1] - grid[0]) / 2
        grid = np.array([best - step, best, best + step])
    distance = abs(best - harmonic) * count
    explained, waveform = fit(best)
    if distance < NEAREST:
        return Hum(best, waveform, 0.0, math.inf)
    return Hum(best, waveform, explained, math.hypot(1, 0.6 / distance) / math.sqrt(1 - np.sinc(distance) ** 2))
