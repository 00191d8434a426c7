"""A board that streams converter codes and takes commands over a serial link."""

from collections.abc import Mapping, Sequence

from instruments.boards.frames import decode_frames, frame_size
from instruments.clock import Clock
from instruments.errors import PassingFault
from instruments.links import Link
from instruments.quantities import patched
from instruments.roles import Action, Board, Converter, Request, Trace
from instruments.spec import Accuracy, BoardSpec
from instruments.stream_spec import StreamSpec

QUIET = 0.02  # seconds of silence that show the stream has stopped


class StreamingBoard(Board):
    def __init__(self, spec: BoardSpec, stream: StreamSpec, link: Link, clock: Clock) -> None:
        self._spec = spec
        self._stream = stream
        self._link = link
        self._clock = clock
        self._sent: dict[str, str] = {}
        self._streaming = False
        self.channels = tuple(str(number + 1) for number in range(stream.channels))
        self.outputs = tuple(stream.outputs)
        self.max_rate = max(stream.rates)
        self.accuracy = patched(Accuracy(clock=0.025), spec.accuracy)

    def open(self) -> None:
        self._link.open()
        self._sent.clear()
        self.make_safe()
        identify = self._stream.commands.identify
        self.identity = self._exchange(identify) if identify else self._spec.name or "serial board"

    def close(self) -> None:
        self._link.close()

    def make_safe(self) -> None:
        self._write(self._stream.commands.stop)
        self._link.drain(QUIET)
        self._streaming = False

    def set_modes(self, modes: Mapping[str, str]) -> None:
        for name, value in modes.items():
            self._configure(f"mode {name}", self._spec.modes[name].settings[value].command)

    def acquire(self, request: Request, actions: Sequence[Action] = ()) -> Trace:
        stream, commands = self._stream, self._stream.commands
        rate = min((rate for rate in stream.rates if rate >= request.rate), default=self.max_rate)
        streamed = request.channels if commands.select else self.channels
        output = stream.outputs[request.output]
        self._configure("rate", commands.rate and commands.rate.replace("{rate}", f"{rate:g}"))
        self._configure("select", commands.select and commands.select.replace("{channels}", ",".join(streamed)))
        self._configure("output", output.command)

        size, count = frame_size(stream.frame, len(streamed)), max(round(request.duration * rate), 2)
        data, marks = bytearray(), []
        self._write(commands.start)
        self._streaming = True
        started = self._clock.now()
        for when, action in actions:
            self._collect(data, size * min(round(when * rate), count), size * rate)
            marks.append(self._clock.now() - started)
            action()
        self._collect(data, size * count, size * rate)
        self.make_safe()
        try:
            codes = decode_frames(bytes(data), stream.frame, len(streamed))
        except ValueError as error:
            raise PassingFault(f"The board's stream is damaged: {error}. Check its cable and power.") from error
        half = 1 << (stream.frame.bits - 1)
        converter = Converter(
            low=-half * output.scale,
            high=(half - 1) * output.scale,
            step=output.scale,
            aperture=1 / rate if stream.sinc_order else 0.0,
            order=max(stream.sinc_order, 1),
            on_chip=True,
        )
        rows = [streamed.index(channel) for channel in request.channels]
        return Trace(codes[rows].astype(float) * output.scale, rate, converter, marks=tuple(marks))

    def _collect(self, data: bytearray, total: int, bytes_per_second: float) -> None:
        while (count := min(total - len(data), round(2 * bytes_per_second))) > 0:
            data += self._link.read(count, wait=1.1 * count / bytes_per_second)

    def _configure(self, topic: str, command: str | None) -> None:
        if not command or self._sent.get(topic) == command:
            return
        acknowledge = self._stream.commands.acknowledge
        if acknowledge is None or self._streaming:  # a reply would be lost among the frames
            self._write(command)
        elif (reply := self._exchange(command)) != acknowledge:
            raise PassingFault(f"The board answered '{command}' with {reply[:60]!r}. Check the board file's commands.")
        self._sent[topic] = command

    def _exchange(self, command: str) -> str:
        self._write(command)
        terminator = self._stream.commands.terminator.encode()
        return self._link.read_until(terminator).decode("ascii", "replace").strip()

    def _write(self, command: str) -> None:
        self._link.write((command + self._stream.commands.terminator).encode())
