"""A waveform file, as it was understood."""

from dataclasses import dataclass, field

from procedures.analysis.tones import Real


@dataclass(frozen=True)
class Channel:
    name: str
    unit: str | None  # a base unit; None if the file does not say
    samples: Real


@dataclass(frozen=True)
class Capture:
    channels: list[Channel]
    rate: float | None
    warnings: list[str] = field(default_factory=list)
