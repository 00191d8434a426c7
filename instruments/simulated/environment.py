"""What the instruments impose on the circuit. It is constant between two events."""

import math
from dataclasses import dataclass, field

import numpy as np

from instruments.simulated.signals import Complex, Real, Signal
from instruments.wiring import SHORT, Drive, Network


@dataclass(frozen=True, eq=False)
class Source:
    """A generator's open-circuit voltage: a level, plus tones, plus a square wave."""

    level: float = 0.0
    frequencies: Real = field(default_factory=lambda: np.zeros(0))
    phasors: Complex = field(default_factory=lambda: np.zeros(0, complex))  # peak, at `epoch`
    square_peak: float = 0.0
    square_period: float = 1.0
    square_duty: float = 0.5
    epoch: float = 0.0
    resistance: float = 50.0
    noise_density: float = 0.0

    def signal(self, time: float) -> tuple[Signal, float]:
        """The voltage from `time` on, and for how long that holds."""
        level, holds = self.level, math.inf
        if self.square_peak:
            phase = ((time - self.epoch) / self.square_period + 1e-9) % 1
            high = phase < self.square_duty
            level += self.square_peak if high else -self.square_peak
            holds = ((self.square_duty if high else 1) - phase + 1e-9) * self.square_period
        rates = 2j * np.pi * self.frequencies
        phasors = self.phasors * np.exp(rates * (time - self.epoch))
        return Signal(np.append(rates, 0), np.append(phasors, level)), holds


@dataclass(frozen=True)
class Connected:
    """The fixture as its relays have it, with the true value of each part."""

    drive: Drive = "open"
    divider: tuple[float, float] | None = None  # top and bottom
    source_connected: bool = False
    series: Network = SHORT
    common_p: Network = SHORT
    common_n: Network = SHORT
    offset: float = 0.0
    load: Network | None = None
    bypass: bool = False
    only_channel: str | None = None
    stray_capacitance: float = 0.0

    def thevenin(self, source_resistance: float) -> tuple[float, float]:
        """The attenuation and the output resistance that the inputs see."""
        if not self.source_connected:
            return 0.0, 0.0
        if self.divider is None:
            return 1.0, source_resistance
        top, bottom = self.divider[0] + source_resistance, self.divider[1]
        return bottom / (top + bottom), top * bottom / (top + bottom)


@dataclass(frozen=True)
class Environment:
    source: Source = field(default_factory=Source)
    fixture: Connected = field(default_factory=Connected)
    modes: tuple[tuple[str, str], ...] = ()
    supply: float = 0.0
    temperature: float = 25.0
    current: float = 0.0  # from the current source
