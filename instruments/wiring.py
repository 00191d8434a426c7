"""The fixture's parts, and which of them a step wants connected."""

import math
from typing import Annotated, Literal

from msgspec import Meta

from instruments.quantities import Farads, Gain, Ohms, PositiveOhms, Share, Spec, Volts

# shorted: both inputs to the reference.       differential: the source to P, N to the reference.
# common: the source to both inputs.           load: a known impedance between the inputs.
# open: nothing on the inputs.                 supply: the source rides on the chip's supply; inputs shorted.
# current: the current source into the input.
Drive = Literal["shorted", "differential", "common", "load", "open", "supply", "current"]


class Network(Spec, frozen=True, kw_only=True):
    """A resistor, with a capacitor across it if `capacitance` is not zero. Written `51k` or `51k||47n`."""

    resistance: float = 0.0
    capacitance: float = 0.0

    def impedance(self, frequency: float) -> complex:
        return self.resistance / complex(1, 2 * math.pi * frequency * self.resistance * self.capacitance)

    def same_as(self, other: "Network") -> bool:
        return math.isclose(self.resistance, other.resistance) and math.isclose(self.capacitance, other.capacitance)

    def __str__(self) -> str:
        resistor = _prefixed(self.resistance)
        return f"{resistor}||{_prefixed(self.capacitance)}" if self.capacitance else resistor


SHORT = Network()


def _prefixed(value: float) -> str:
    power = min(max(math.floor(math.log10(value) / 3 + 1e-9), -5), 4) if value else 0
    prefix = "fpnum kMGT"[power + 5].strip()
    return f"{value / 1000.0**power:.10g}{prefix}"


class Wiring(Spec, frozen=True, kw_only=True):
    """One complete state of the fixture."""

    drive: Drive = "shorted"
    attenuator: int | None = None  # index into the fixture's attenuators; None connects the generator directly
    series: Network = SHORT  # in series with P alone
    common: Network = SHORT  # in series with each input
    offset: float = 0.0  # floating source in series with P
    load: Network | None = None
    bypass: bool = False  # the digitizer reads the P pin of the socket through the fixture's buffer
    only_channel: str | None = None  # drive this channel, and short the others


class Switched(Spec, frozen=True, kw_only=True):
    """A part that these relays connect. With none, an operator connects it by hand."""

    relays: tuple[Annotated[int, Meta(gt=0)], ...] = ()


class Attenuator(Switched, frozen=True, kw_only=True):
    top: PositiveOhms
    bottom: PositiveOhms
    tolerance: Share = 0.001  # of the ratio
    measured: Gain | None = None  # by calibration: volts out per volt set, with the generator's gain error in it

    def ratio(self, source_resistance: float) -> float:
        return self.measured or self.bottom / (self.top + self.bottom + source_resistance)

    def output_resistance(self, source_resistance: float) -> float:
        return 1 / (1 / self.bottom + 1 / (self.top + source_resistance))


class NetworkPart(Switched, frozen=True, kw_only=True):
    value: Network
    tolerance: Share = 0.01
    capacitor_tolerance: Share = 0.05


class OffsetPart(Switched, frozen=True, kw_only=True):
    value: Volts
    tolerance: Share = 0.01


class FixtureSpec(Spec, frozen=True, kw_only=True):
    """The `[fixture]` table of a bench file. Tolerances are half-widths."""

    drive: dict[Drive, Switched] = {}
    direct: Switched | None = Switched()  # the path around the attenuators
    direct_measured: Gain | None = None  # by calibration, like an attenuator's `measured`
    direct_tolerance: Share = 0.0
    attenuators: tuple[Attenuator, ...] = ()
    series: tuple[NetworkPart, ...] = ()
    common: tuple[NetworkPart, ...] = ()
    loads: tuple[NetworkPart, ...] = ()
    offsets: tuple[OffsetPart, ...] = ()
    bypass: Switched | None = None
    buffer_capacitance: Farads = 0.0  # of the bypass, which calibration sees and a chip does not
    channels: dict[str, Switched] = {}  # drives that channel alone
    stray_capacitance: Farads = 0.0  # each input to ground
    stray_tolerance: Farads = 0.0
    shunt_capacitance: Farads = 0.0  # across each series resistor
    shunt_tolerance: Farads = 0.0
    lead_resistance: Ohms = 0.0  # wiring and contacts, in series with a load
    settling_time: Annotated[float, Meta(ge=0, extra={"unit": "s"})] = 0.02


def find(parts: tuple[NetworkPart, ...], network: Network) -> NetworkPart | None:
    return next((part for part in parts if part.value.same_as(network)), None)
