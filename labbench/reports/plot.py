"""What a plot shows, apart from how it is drawn. Numbers are in base units."""

from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from procedures.analysis.tones import Real


@dataclass(frozen=True)
class Axis:
    label: str
    unit: str = ""
    log: bool = False
    names: tuple[str, ...] = ()  # of the places 0, 1, 2 on an upright axis of categories
    linear_within: float | None = None  # and logarithmic beyond, to both sides
    whole: bool = False  # a count


@dataclass(frozen=True)
class Trace:
    x: Real
    y: Real
    style: Literal["line", "fit", "points", "joined", "lower", "upper", "cloud", "bars", "columns"] = "line"
    label: str = ""
    colour: int | str = 0  # a place in the palette, or a verdict
    error: Real | None = None  # of the measured coordinate
    base: Real | None = None  # where bars start

    @property
    def has_data(self) -> bool:
        return bool((np.isfinite(self.x) & np.isfinite(self.y)).any())


@dataclass(frozen=True)
class Mark:
    """The limit of one point. `place` is the coordinate that is not measured."""

    place: float
    limit: float
    value: float | None
    side: Literal["min", "max"]
    verdict: str


@dataclass(frozen=True)
class Rule:
    """A line across the plot at a value of one axis, or a band up to `until`."""

    axis: Literal["x", "y"]
    value: float
    label: str
    is_limit: bool = False
    until: float | None = None


@dataclass
class Plot:
    name: str  # for its file
    title: str
    x: Axis
    y: Axis
    traces: list[Trace] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)
    rules: list[Rule] = field(default_factory=list)
    texts: list[tuple[float, float, str]] = field(default_factory=list)
    stamp: str = ""  # SIMULATED or IMPORTED

    @property
    def has_data(self) -> bool:
        return any(trace.has_data for trace in self.traces)
