"""Takes the fixture out of a common-mode residue.

The fixture's strays and tolerances act through the divider that a series network makes with the input, and not
through the amplifier's own error. The residues over frequency and network tell the two apart.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from procedures.analysis.uncertain import Uncertain, propagate, rectangular

AGREEMENT = 0.003  # between residues, beyond their noise
WORST_MISFIT = 0.05


@dataclass(frozen=True)
class Residue:
    frequency: float
    size: Uncertain  # common-mode gain over differential gain
    resistance: Uncertain  # of the series network
    capacitance: Uncertain  # across it, with the fixture's share
    nominal_capacitance: float
    common: complex = 0j  # the impedance in series with both inputs


@dataclass(frozen=True)
class Input:
    leak: float  # the amplifier's own residue
    conductance: float
    capacitance: Uncertain  # with the fixture's stray


def residue_of(frequency: Any, series_r: Any, series_c: Any, common: Any, leak: Any, g: Any, c: Any) -> Any:
    """For floats or arrays."""
    s = 2j * math.pi * frequency
    admittance = g + s * c
    p = 1 / (1 + (series_r / (1 + s * series_r * series_c) + common) * admittance)
    n = 1 / (1 + common * admittance)
    return abs(n - p + leak * (p + n) / 2)


def fit_input(residues: Sequence[Residue]) -> Input | None:
    """None if the residues do not show the input's capacitance, or do not fit a flat leak and R parallel to C."""
    divided = [one for one in residues if one.resistance.value]
    if len(residues) < 3 or len({one.frequency for one in divided}) < 2:
        return None
    rows = [(one.frequency, one.resistance.value, one.capacitance.value, one.common) for one in residues]
    conditions = [np.array(column) for column in zip(*rows, strict=True)]
    sizes = np.array([one.size.value for one in residues])
    sigmas = np.hypot([one.size.noise for one in residues], AGREEMENT * sizes)
    capacitance = min(map(_all_capacitive, divided))
    scales = np.array([sizes.min(), 2 * math.pi * min(conditions[0]) * capacitance, capacitance])

    def errors(x: Any) -> Any:
        return (residue_of(*conditions, *(x * scales)) - sizes) / sigmas

    x, damping = np.array([0.7, 0.3, 0.7]), 1e-3
    for _ in range(60):  # Levenberg and Marquardt
        now = errors(x)
        slopes = np.stack([(errors(x + 1e-6 * unit) - now) / 1e-6 for unit in np.eye(3)], axis=1)
        gram = slopes.T @ slopes + 1e-3 * np.eye(3)
        trial = x - np.linalg.solve(gram + damping * np.diag(np.diag(gram)), slopes.T @ now)
        trial[1:] = np.abs(trial[1:])
        gain = now @ now - np.sum(errors(trial) ** 2)
        x, damping = (trial, damping / 5) if gain >= 0 else (x, damping * 8)
        if 0 <= gain < 1e-2:
            break
    chi = math.sqrt(np.sum(errors(x) ** 2) / max(len(residues) - 3, 1))
    sigma = math.sqrt(np.linalg.inv(gram)[2, 2]) * max(chi, 1.0)
    if sigma > 0.2 * x[2] or AGREEMENT * chi > WORST_MISFIT:
        return None
    leak, conductance, capacitance = map(float, x * scales)
    return Input(leak, conductance, Uncertain(capacitance, {"model: share of the divider": sigma * scales[2]}))


def fixture_factor(residue: Residue, fitted: Input | None, stray: Uncertain) -> Uncertain:
    """The residue with the nominal network and no strays, over the one measured."""
    if not residue.resistance.value:
        return Uncertain(1.0)
    model = fitted or Input(0.0, 0.0, Uncertain(max(_all_capacitive(residue), 2 * stray.value)))

    def factor(series_r: float, series_c: float, capacitance: float, stray: float) -> float:
        shared = (residue.common, model.leak, model.conductance)
        nominal = (residue.resistance.value, residue.nominal_capacitance)
        ideal = residue_of(residue.frequency, *nominal, *shared, capacitance - stray)
        return float(ideal / residue_of(residue.frequency, series_r, series_c, *shared, capacitance))

    found = propagate(factor, residue.resistance, residue.capacitance, model.capacitance, stray)
    if fitted:
        # Where the stray makes nearly all of the residue, what is left is a root of a difference, and far from linear.
        values = (residue.resistance.value, residue.capacitance.value, model.capacitance.value)
        below, above = (factor(*values, stray.value + side * stray.expanded) for side in (-1, 1))
        curve = abs(below + above - 2 * found.value) / 4
        agreement = math.hypot(AGREEMENT, residue.size.noise / residue.size.value)
        square, doubt = found.value**2, 4 * agreement * abs(1 - found.value**2)
        split = max(math.sqrt(square + doubt) - found.value, found.value - math.sqrt(max(square - doubt, 0.0))) / 2
        return found.plus("model: share of the divider @rest", math.hypot(curve, split))
    # The divider's capacitance may make all of the residue or none of it.
    half = (found.value - 1) / 2
    return Uncertain(1 + half, found.parts).plus("fixture: stray capacitance @share", rectangular(half))


def _all_capacitive(residue: Residue) -> float:
    """The input capacitance that alone would give this residue."""
    omega, size = 2 * math.pi * residue.frequency, min(residue.size.value, 0.99)
    impedance = residue.resistance.value / math.hypot(1, omega * residue.resistance.value * residue.capacitance.value)
    return size / math.sqrt(1 - size**2) / (omega * impedance)
