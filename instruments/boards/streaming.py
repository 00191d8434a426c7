"""A board that streams converter codes and takes commands over a serial link, as its board file describes."""

import contextlib
from collections.abc import Callable, Mapping, Sequence

from instruments.boards.recording import LONGEST_PAUSE, Stream, record
from instruments.clock import Clock
from instruments.errors import PassingFault, UsageError
from instruments.links import Link
from instruments.quantities import patched
from instruments.roles import Action, Board, Converter, Digitizer, Request, Trace
from instruments.spec import Accuracy, BoardSpec
from instruments.stream_spec import HEX

QUIET = 0.02  # seconds of silence that show the stream has stopped
FLOAT_RAIL = 10.0  # volts, where the board file gives no `output_range`


class StreamingBoard(Board):
    def __init__(self, spec: BoardSpec, link: Callable[[], Link], clock: Clock, digitizer: Digitizer | None) -> None:
        if spec.stream is None or spec.port is None:
            raise UsageError("A serial board needs `port`, and a board `file` or a [board.stream] table.")
        self._spec = spec
        self._stream = stream = spec.stream
        self._commands = stream.commands
        settings = [setting for mode in spec.modes.values() for setting in mode.settings.values()]
        try:
            for command in [s.command for s in settings] + [output.command for output in stream.outputs.values()]:
                stream.commands.encoded(command or "")
        except ValueError as error:
            raise UsageError(f"The board's command {error}. Correct it in the board file.") from None
        self._link = link()
        self._clock = clock
        self._sent: dict[str, str] = {}
        self._streaming = False
        self._quiet = QUIET
        self._opened = False
        self.channels = tuple(str(number + 1) for number in range(stream.channels))
        self.outputs = tuple(stream.outputs)
        self.max_rate = max(stream.rates)
        self.accuracy = patched(Accuracy(clock=0.025), spec.accuracy)

    def open(self) -> None:
        self._link.open()
        self._sent.clear()
        if self._opened:  # again after a fault, which a late burst may have caused
            self._quiet = LONGEST_PAUSE
        self._opened = True
        self._stop()
        identify = self._commands.identify
        identity = self._exchange(identify) if identify else self._spec.name or "serial board"
        if identify and not (identity.isascii() and "".join(identity.split()).isprintable() and identity):
            raise PassingFault(f"The board answered '{identify}' with {identity[:40]!a}. Check the baud rate.")
        self.identity = identity
        for number, command in enumerate(self._commands.setup):
            self._configure(f"setup {number}", command)

    def close(self) -> None:
        self._link.close()

    def make_safe(self) -> None:
        self._stop()

    def forget_modes(self) -> None:
        self._sent = {topic: command for topic, command in self._sent.items() if not topic.startswith("mode ")}

    def set_modes(self, modes: Mapping[str, str]) -> None:
        for name, value in modes.items():
            self._configure(f"mode {name}", self._spec.modes[name].settings[value].command)

    def acquire(self, request: Request, actions: Sequence[Action] = ()) -> Trace:
        spec, commands = self._stream, self._commands
        rate = min((rate for rate in spec.rates if rate >= request.rate), default=self.max_rate)
        streamed = tuple(name for name in self.channels if name in request.channels or not commands.select)
        output = spec.outputs[request.output]
        if commands.rates:
            self._configure("rate", commands.rates[spec.rates.index(rate)])
        else:
            self._configure("rate", commands.rate and commands.rate.replace("{rate}", f"{rate:.10g}"))
        self._configure("select", commands.select and commands.select.replace("{channels}", ",".join(streamed)))
        self._configure("output", output.command)

        if commands.start:
            self._link.write(commands.encoded(commands.start))
        else:
            self._link.open()  # drops the frames from before this step
        self._streaming = True
        stream = Stream(spec.frame, len(streamed), rate, self.accuracy.clock, spec.discard)
        rows = [streamed.index(channel) for channel in request.channels]
        count = max(round(request.duration * rate), 2)
        taken = record(self._link, self._clock, stream, rows, count, actions, self._stop, self._flush)
        samples = taken.codes
        samples *= output.scale
        return Trace(samples, rate, self._converter(output.scale, rate), marks=taken.marks)

    def _converter(self, scale: float, rate: float) -> Converter:
        frame, order = self._stream.frame, self._stream.sinc_order
        half, is_float = 1 << (frame.code_bits - 1), frame.coding == "float"
        rails = (-FLOAT_RAIL, FLOAT_RAIL) if is_float else (-half * scale, (half - 1) * scale)
        low, high = self._spec.output_range or rails
        return Converter(
            low=max(low, rails[0]),
            high=min(high, rails[1]),
            step=0.0 if is_float else scale,
            aperture=1 / rate if order else 0.0,
            order=max(order, 1),
            on_chip=True,
        )

    def _stop(self) -> bytes:
        self._streaming = False
        if not self._commands.stop:
            return b""
        self._link.write(self._commands.encoded(self._commands.stop))
        return self._link.drain(self._quiet)

    def _flush(self) -> bytes:
        """The reply to a query comes after the last frame, however late that is."""
        commands = self._commands
        if commands.identify:
            self._link.write(commands.encoded(commands.identify))
            with contextlib.suppress(PassingFault):
                late = self._link.read_until(self.identity.encode())
                self._link.read_until(commands.reply_end.encode())
                return late
        return self._link.drain(LONGEST_PAUSE) if commands.stop else b""

    def _configure(self, topic: str, command: str | None) -> None:
        if not command or self._sent.get(topic) == command:
            return
        acknowledge = self._commands.acknowledge
        if acknowledge is None or self._streaming:  # a reply would be lost among the frames
            self._link.write(self._commands.encoded(command))
        elif (reply := self._exchange(command, acknowledge)) != acknowledge:
            raise PassingFault(f"The board answered '{command}' with {reply[:60]!r}. Check the board file's commands.")
        self._sent[topic] = command

    def _exchange(self, command: str, expected: str = "") -> str:
        self._link.write(self._commands.encoded(command))
        if expected.startswith(HEX):
            wanted = self._commands.encoded(expected)
            return expected if (reply := self._link.read(len(wanted))) == wanted else f"{HEX} {reply.hex(' ')}"
        end = self._commands.reply_end.encode()
        return self._link.read_until(end).removesuffix(end).decode("ascii", "replace").strip()
