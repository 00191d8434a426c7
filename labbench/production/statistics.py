"""Statistics of one figure over a lot."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from procedures.analysis.tones import Real

FEWEST_FOR_OUTLIERS = 20
OUTLIER_SIGMAS = 6.0
FEWEST_FOR_DRIFT = 10
DRIFT_SIGMAS = 4.0  # high, since a lot has many figures that could each drift by chance


@dataclass(frozen=True)
class Drift:
    per_hour: float
    total: float  # from the first part to the last
    significant: bool


def cpk(mean: float, sigma: float, low: float | None, high: float | None) -> float | None:
    sides = [
        side
        for side in (None if low is None else mean - low, None if high is None else high - mean)
        if side is not None
    ]
    return min(sides) / (3 * sigma) if sides and sigma > 0 else None


def outliers(values: Real) -> NDArray[np.bool_]:
    """Part-average testing: beyond six robust sigmas (the quartile range over 1.35) of the median."""
    if len(values) < FEWEST_FOR_OUTLIERS:
        return np.zeros(len(values), bool)
    low, median, high = np.percentile(values, (25, 50, 75))
    return np.asarray((high > low) & (np.abs(values - median) > OUTLIER_SIGMAS * (high - low) / 1.35))


def drift(seconds: Real, values: Real) -> Drift | None:
    """The slope of a straight line through the values."""
    if len(values) < FEWEST_FOR_DRIFT or not np.ptp(seconds):
        return None
    time, deviation = seconds - seconds.mean(), values - values.mean()
    slope = float(time @ deviation / (time @ time))
    residual = deviation - slope * time
    sigma = math.sqrt(float(residual @ residual) / (len(values) - 2) / float(time @ time))
    return Drift(
        3600 * slope, slope * float(np.ptp(seconds)), bool(np.ptp(values)) and abs(slope) > DRIFT_SIGMAS * sigma
    )
