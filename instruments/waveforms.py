"""What a generator can play. Amplitudes are peak to peak."""

import math
from typing import Self

from msgspec.structs import replace

from instruments.quantities import Spec


class Dc(Spec, tag="dc", frozen=True, kw_only=True):
    level: float

    @property
    def peak(self) -> float:
        return abs(self.level)

    def scaled(self, factor: float) -> Self:
        return replace(self, level=self.level * factor)


class _Periodic(Spec, frozen=True, kw_only=True):
    amplitude: float
    offset: float = 0.0

    @property
    def peak(self) -> float:
        return abs(self.offset) + self.amplitude / 2

    def scaled(self, factor: float) -> Self:
        return replace(self, amplitude=self.amplitude * factor, offset=self.offset * factor)


class Sine(_Periodic, tag="sine", frozen=True, kw_only=True):
    frequency: float

    @property
    def tones(self) -> dict[float, float]:
        """Peak-to-peak amplitude by frequency."""
        return {self.frequency: self.amplitude}


class Square(_Periodic, tag="square", frozen=True, kw_only=True):
    frequency: float
    duty: float = 0.5


class Multisine(_Periodic, tag="multisine", frozen=True, kw_only=True):
    """Cosines at whole multiples of `fundamental`, played from `points` samples a period."""

    fundamental: float
    multiples: tuple[int, ...]
    shares: tuple[float, ...]  # each tone's amplitude over that of the sum
    phases: tuple[float, ...]
    points: int

    @property
    def tones(self) -> dict[float, float]:
        """Peak-to-peak amplitude by frequency, with the droop of holding each sample."""
        return {
            k * self.fundamental: self.amplitude * share * math.sin(x := math.pi * k / self.points) / x
            for k, share in zip(self.multiples, self.shares, strict=True)
        }


Waveform = Dc | Sine | Square | Multisine
