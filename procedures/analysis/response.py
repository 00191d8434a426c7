"""A frequency response from a few measured gains.

For a first-order high-pass and any all-pole low-pass, 1/|H|^2 is a polynomial in f^2 plus a term in 1/f^2, so the fit
is linear. Its constant term gives the pass-band gain that the corners are 3 dB under.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from procedures.analysis.tones import Real
from procedures.analysis.uncertain import Uncertain, Unmeasurable, propagate, weighted_sum

HIGHEST_ORDER = 6
FLATNESS = 1e-4  # no gain is trusted beyond this
REACH = 10.0  # a corner is extrapolated at most this many times past the last frequency measured


@dataclass(frozen=True)
class Corner:
    frequency: Uncertain
    is_bound: bool  # the corner lies beyond this frequency, away from the pass band


@dataclass(frozen=True)
class Response:
    coefficients: tuple[Uncertain, ...]  # of f^-2, 1, f^2, f^4 ...
    lowest: float
    highest: float
    misfit: float = 0.0  # relative scatter of the gains that their noise does not explain

    @staticmethod
    def flat(gain: Uncertain) -> "Response":
        return Response((Uncertain(0.0), gain**-2), 0.0, math.inf)

    @property
    def midband(self) -> Uncertain:
        return self.coefficients[1] ** -0.5

    def at(self, frequency: float) -> Uncertain:
        total = weighted_sum(self.coefficients, frequency ** (2.0 * np.arange(-1, len(self.coefficients) - 1)))
        return total**-0.5 if total.value > 0 else self.midband

    def shape(self, frequency: Real) -> Real:
        """Gain over the mid-band gain. Past the measured range it never rises."""
        inverse = _inverse_shape([c.value for c in self.coefficients], frequency)
        edges = _inverse_shape([c.value for c in self.coefficients], np.clip(frequency, self.lowest, self.highest))
        return np.asarray(np.maximum(inverse, edges).clip(1e-3) ** -0.5)

    def highpass(self) -> Corner:
        return self._corner(self.lowest, self.lowest / REACH)

    def lowpass(self) -> Corner:
        return self._corner(self.highest, self.highest * REACH)

    def _corner(self, edge: float, farthest: float) -> Corner:
        span = np.geomspace(self.lowest, self.highest, 60)
        grid = np.geomspace(span[np.argmax(self.shape(span))], farthest, 600)

        def half_power(*coefficients: float) -> float:
            inverse = np.maximum.accumulate(_inverse_shape(coefficients, grid).clip(1e-3))
            return math.exp(np.interp(math.log(2), np.log(inverse), np.log(grid)))

        droop = (self.midband / self.at(edge)) ** 2 - 1
        corner = propagate(half_power, *self.coefficients)
        reached = droop.value > 0.4 or (edge == self.lowest and droop.value > max(10 * droop.sigma, REACH**-2 * 1.5))
        if reached and not math.isclose(corner.value, farthest):
            return Corner(corner, is_bound=False)
        if edge == self.lowest:  # a first-order slope is the gentlest, and so the nearest that it can be
            return Corner(Uncertain(edge * math.sqrt(min(max(droop.value + 2 * droop.sigma, REACH**-2), 1))), True)
        return Corner(Uncertain(edge), is_bound=True)


def _inverse_shape(coefficients: Sequence[float], frequency: Real) -> Real:
    square = frequency**2
    return np.asarray(np.polynomial.polynomial.polyval(square, coefficients) / square / coefficients[1])


def fit_response(frequencies: Sequence[float], gains: Sequence[Uncertain]) -> Response:
    """With the lowest order that fits. What misfit remains is added to the uncertainty."""
    if len(set(frequencies)) < 4:
        raise Unmeasurable("the gain was seen at too few frequencies to find the pass band")
    inverse = [gain**-2 for gain in gains]
    values = np.array([y.value for y in inverse])
    scatter = np.array([math.hypot(y.noise, 2 * FLATNESS * y.value, _compression(y)) for y in inverse])
    candidates = []
    for order in range(1, min(HIGHEST_ORDER, len(set(frequencies)) - 3) + 1):
        design = np.array(frequencies)[:, None] ** (2.0 * np.arange(-1, order + 1))
        misfit = 0.0
        for _ in range(8):
            sigmas = np.hypot(scatter, 2 * misfit * values)
            norms = np.linalg.norm(design / sigmas[:, None], axis=0)
            solver = np.linalg.pinv(design / sigmas[:, None] / norms) / norms[:, None] / sigmas
            chi = math.sqrt(np.sum(((values - design @ (solver @ values)) / sigmas) ** 2) / (len(values) - order - 2))
            if chi < (1.1 if misfit else 1.7):
                break
            misfit = max(misfit * chi, float(np.min(scatter / values)) / 2 * chi)
        if solver[1] @ values > 0:
            candidates.append((misfit * 1.5**order, order, misfit, solver))
            if not misfit:
                break
    if not candidates:
        raise Unmeasurable("the response has no flat pass band")
    _, _, misfit, solver = min(candidates, key=lambda candidate: candidate[:2])
    inverse = [
        y.plus(f"model: response misfit @{index}", 2 * math.hypot(misfit, FLATNESS) * y.value)
        for index, y in enumerate(inverse)
    ]
    return Response(tuple(weighted_sum(inverse, row) for row in solver), min(frequencies), max(frequencies), misfit)


def _compression(quantity: Uncertain) -> float:
    return quantity.parts.get("model: compression", 0.0) / 2
