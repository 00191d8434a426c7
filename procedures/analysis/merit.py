"""Figures of merit of an amplifier and of a converter."""

import math

from procedures.analysis.uncertain import Uncertain, propagate, rectangular

BOLTZMANN = 1.380649e-23
CHARGE = 1.602176634e-19
ROOM = Uncertain(298.15, {"model: room temperature": rectangular(5.0)})


def noise_efficiency(noise: Uncertain, current: Uncertain, bandwidth: Uncertain, kelvin: Uncertain) -> Uncertain:
    """NEF: the input noise (Vrms) over that of one ideal bipolar transistor with the same current and bandwidth."""
    energy = kelvin * BOLTZMANN
    return noise * (2 * current / (math.pi * (energy / CHARGE) * 4 * energy * bandwidth)) ** 0.5


def walden(power: Uncertain, bits: Uncertain, rate: Uncertain) -> Uncertain:
    """Joules a conversion step."""
    return power / (propagate(lambda enob: 2.0**enob, bits) * rate)
