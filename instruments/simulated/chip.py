"""The chip file, as types. It describes a circuit, never a result."""

from typing import Annotated, Any, Literal

import msgspec
from msgspec import Meta

from instruments.quantities import (
    Amperes,
    CurrentDensity,
    Decibels,
    Degrees,
    Farads,
    Gain,
    Hertz,
    HertzOrZero,
    NegativeDecibels,
    Ohms,
    PositiveOhms,
    PositiveVolts,
    Seconds,
    Share,
    Spec,
    VoltageDensity,
    Volts,
    VoltsPeakToPeak,
    patched,
)
from instruments.simulated.draws import Draws
from instruments.simulated.surroundings import BenchSettings, BoardSettings, FixtureSettings


class Amplifier(Spec, frozen=True, kw_only=True):
    """A key left out is ideal."""

    gain: Gain = 1.0
    highpass: HertzOrZero | None = None
    lowpass: Hertz | None = None
    lowpass_order: Annotated[int, Meta(ge=1, le=8)] = 1
    lowpass_shape: Literal["butterworth", "bessel"] = "butterworth"
    input_resistance: PositiveOhms | None = None
    input_capacitance: Farads = 0.0
    cmrr: Decibels | None = None
    noise_density: VoltageDensity = 0.0
    flicker_corner: HertzOrZero = 0.0
    current_noise: CurrentDensity = 0.0
    hd3: NegativeDecibels | None = None
    hd5: NegativeDecibels | None = None
    hd3_at: VoltsPeakToPeak | None = None
    output_swing: VoltsPeakToPeak | None = None
    input_offset: Volts = 0.0
    output_offset: Volts = 0.0

    def __post_init__(self) -> None:
        if (self.hd3 or self.hd5) and self.hd3_at is None:
            raise ValueError("hd3 and hd5 need hd3_at, the input at which they hold")


class Servo(Spec, frozen=True, kw_only=True):
    """Makes the high-pass a loop that integrates the output, so that a clipped output recovers at a fixed slope."""

    range: PositiveVolts  # the largest offset that it can cancel
    strength: Gain = 1.0  # multiplies the loop's speed


class Clamp(Spec, frozen=True, kw_only=True):
    """Diodes that discharge the high-pass after a large step."""

    threshold: PositiveVolts
    release: PositiveVolts
    time_constant: Seconds


class OnChipConverter(Spec, frozen=True, kw_only=True):
    """With this table the board streams codes over a serial link; without it the output is analog."""

    bits: Annotated[int, Meta(ge=4, le=24)]
    span: VoltsPeakToPeak
    rates: Annotated[tuple[Hertz, ...], Meta(min_length=1)]
    sinc_order: Annotated[int, Meta(ge=0, le=5)] = 0
    noise_density: VoltageDensity = 0.0
    clock_tolerance: Share = 0.005


class ImpedanceBlock(Spec, frozen=True, kw_only=True):
    """A square current into the inputs, demodulated to the outputs `i` and `q`."""

    current: Amperes  # peak
    frequency: Hertz
    gain: Gain
    bandwidth: Hertz = 20.0
    phase_lag: Degrees = 0.0
    noise_density: VoltageDensity = 0.0
    series_resistance: Ohms = 0.0


class Power(Spec, frozen=True, kw_only=True):
    current: Amperes = 0.0


class Blocks(Spec, frozen=True, kw_only=True):
    """The tables that modes and the spread between parts can change."""

    amplifier: Amplifier = Amplifier()
    servo: Servo | None = None
    clamp: Clamp | None = None
    converter: OnChipConverter | None = None
    impedance: ImpedanceBlock | None = None
    power: Power = Power()


class ChipMode(Spec, frozen=True, kw_only=True):
    default: str
    settings: dict[str, Annotated[dict[str, Any], Meta(extra={"patch_of": Blocks})]]

    def __post_init__(self) -> None:
        if self.default not in self.settings:
            raise ValueError(f"default '{self.default}' is none of its settings ({', '.join(self.settings)})")


class ChipSpec(Blocks, frozen=True, kw_only=True):
    name: str = "chip"
    description: str = ""
    channels: Annotated[int, Meta(ge=1, le=64)] = 1
    modes: dict[str, ChipMode] = {}
    spread: dict[str, dict[str, Share]] = {}  # relative standard deviation between parts, by table and key
    board: BoardSettings = BoardSettings()
    fixture: FixtureSettings = FixtureSettings()
    bench: BenchSettings = BenchSettings()

    def __post_init__(self) -> None:
        if self.channels > 1 and self.converter is None:
            raise ValueError("more than one channel needs a [converter]; the meter reads a single analog output")
        for table, keys in self.spread.items():
            for key in keys:
                if not isinstance(getattr(getattr(self, table, None), key, None), float):
                    raise ValueError(f"spread names {table}.{key}, which is not a number that this file sets")

    def blocks(self, modes: dict[str, str], draws: Draws, channel: str) -> Blocks:
        """One channel of one part, in these modes."""
        blocks: Blocks = Blocks(**{name: getattr(self, name) for name in Blocks.__struct_fields__})
        for name, mode in self.modes.items():
            blocks = patched(blocks, mode.settings[modes.get(name, mode.default)])
        for table, keys in self.spread.items():
            if block := getattr(blocks, table):
                varied = {
                    key: getattr(block, key) * (1 + draws.normal(f"channel {channel} {table} {key}", sigma))
                    for key, sigma in keys.items()
                    if getattr(block, key) is not None
                }
                blocks = msgspec.structs.replace(blocks, **{table: msgspec.structs.replace(block, **varied)})
        return blocks
