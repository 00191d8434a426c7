"""A board with an analog output, which the bench's digitizer reads."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

from msgspec.structs import replace

from instruments.clock import Clock
from instruments.errors import UsageError
from instruments.links import Link
from instruments.quantities import patched
from instruments.roles import Action, Board, Digitizer, Request, Trace
from instruments.spec import BoardSpec


class AnalogBoard(Board):
    channels = ("1",)

    def __init__(self, spec: BoardSpec, link: Callable[[], Link], clock: Clock, digitizer: Digitizer | None) -> None:
        if digitizer is None:
            raise UsageError("An analog board needs a [digitizer] in the bench file to read its output.")
        if any(setting.command for mode in spec.modes.values() for setting in mode.settings.values()):
            raise UsageError("An analog board takes no commands. Give its modes `relays`, or nothing for a jumper.")
        self._spec = spec
        self._digitizer = digitizer
        self.identity = spec.name or "analog board"
        self.outputs = tuple(dict.fromkeys(("signal", *spec.outputs)))
        self.accuracy = patched(digitizer.accuracy, spec.accuracy)
        self.max_rate = digitizer.max_rate

    def open(self) -> None:
        """It has no link of its own."""

    def close(self) -> None:
        """It has no link of its own."""

    def make_safe(self) -> None:
        """It drives nothing."""

    def set_modes(self, modes: Mapping[str, str]) -> None:
        """Relays or jumpers set them all."""

    def acquire(self, request: Request, actions: Sequence[Action] = ()) -> Trace:
        rails = self._spec.output_range
        widest = max(map(abs, rails)) if rails else self._spec.supply
        trace = self._digitizer.acquire(dataclasses.replace(request, peak=request.peak or widest), actions)
        if rails is None:
            return trace
        converter = trace.converter
        converter = replace(converter, low=max(converter.low, rails[0]), high=min(converter.high, rails[1]))
        return dataclasses.replace(trace, converter=converter)
