"""A low-pass of one or two poles from its magnitudes, and its sum with a first-order high-pass."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from procedures.analysis.tones import Real
from procedures.analysis.uncertain import Uncertain, Unmeasurable, propagate, weighted_sum


@dataclass(frozen=True)
class Lowpass:
    """gain / (1 + first (j f) + second (j f)^2)"""

    gain: Uncertain
    first: Uncertain
    second: Uncertain

    @property
    def corner(self) -> Uncertain:
        def half_power(first: float, second: float) -> float:
            linear = first**2 - 2 * second
            return math.sqrt(2 / (linear + math.sqrt(linear**2 + 4 * second**2)))

        return propagate(half_power, self.first, self.second)


def fit_lowpass(frequencies: Sequence[float], gains: Sequence[Uncertain]) -> Lowpass:
    """1/|H|^2 is a polynomial in f^2. A second pole is kept only if it stands out of the noise."""
    inverse = [gain**-2 for gain in gains]
    values = np.array([y.value for y in inverse])
    sigmas = np.array([math.hypot(y.noise, 2e-3 * y.value) for y in inverse])

    def fit(order: int) -> list[Uncertain]:
        design = np.vander(np.square(frequencies), order + 1, increasing=True)
        solver = np.linalg.pinv(design / sigmas[:, None]) / sigmas
        misses = (values - design @ (solver @ values)) / sigmas
        excess = math.sqrt(max(float(misses @ misses) / (len(values) - order - 1) - 1, 0.0))
        widened = [y.plus(f"model: DC output misfit @{i}", excess * sigmas[i]) for i, y in enumerate(inverse)]
        return [weighted_sum(widened, row) for row in solver]

    constant, linear, square = fit(2)
    if not square.value > 3 * square.sigma:
        (constant, linear), square = fit(1), Uncertain(0.0)
    if not constant.value > 3 * constant.sigma:
        raise Unmeasurable("the DC output does not level off under the ExG output's corner")
    second = (square / constant) ** 0.5 if square.value else square
    first = linear / constant + 2 * second
    if not first.value > 0:
        raise Unmeasurable("the DC output does not fall above the ExG output's corner")
    return Lowpass(constant**-0.5, first**0.5, second)


def recombined(frequencies: Real, highpass: float, first: float, second: float) -> Real:
    """In dB."""
    s = 1j * frequencies
    return np.asarray(20 * np.log10(np.abs(s / (s + highpass) + 1 / (1 + first * s + second * s**2))))
