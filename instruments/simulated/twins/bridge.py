"""Twin of the microcontroller that puts a chip's converter on a serial link. It has its own power."""

import math

import numpy as np

from instruments.simulated.chip import ChipSpec, OnChipConverter
from instruments.simulated.circuit import Circuit, outputs
from instruments.simulated.sampler import Sampler, Timing
from instruments.simulated.wire import SERIAL_NUMBER, Port, Twin
from instruments.stream_spec import Commands, Frame, Output, StreamSpec

HEADER = b"\xa5\x5a"
COMMAND_TIME = 1e-3


def protocol(chip: ChipSpec, converter: OnChipConverter) -> StreamSpec:
    """What the bridge's manual would say."""
    scale = converter.span / 2**converter.bits
    return StreamSpec(
        baud=921600,
        channels=chip.channels,
        rates=converter.rates,
        sinc_order=converter.sinc_order,
        frame=Frame(
            header=HEADER.hex(" "),
            counter_bytes=2,
            sample_bytes=math.ceil(converter.bits / 8),
            bits=converter.bits,
            checksum="sum8",
        ),
        commands=Commands(
            start="start", stop="stop", identify="id", select="select {channels}", rate="rate {rate}", acknowledge="ok"
        ),
        outputs={name: Output(scale=scale, command=f"output {name}") for name in outputs(chip)},
    )


class BridgeTwin(Twin):
    def __init__(self, circuit: Circuit, converter: OnChipConverter) -> None:
        super().__init__(circuit, "board", "bridge")
        self._converter = converter
        self._width = math.ceil(converter.bits / 8)
        self._sampler = Sampler(circuit, "converter")
        self._clock_rate = 1 + circuit.clock_error("converter", converter.clock_tolerance)
        self._all_channels = [str(number + 1) for number in range(circuit.chip.channels)]
        self._channels = self._all_channels
        self._rate = converter.rates[0]
        self._output = "signal"
        self._started: float | None = None
        self._sent = 0
        self._listener: _BridgePort | None = None

    def connect(self) -> Port:
        """A serial line has one far end: the stream goes to whoever spoke last, or to a newcomer if it runs on."""
        port = _BridgePort(self)
        self._listener = self._listener or port
        return port

    def execute(self, line: str, port: "_BridgePort") -> bytes:
        if self._listener is not port:
            self._listener, self._sent = port, self._due()
        pending = self.frames(port)
        streaming = self._started is not None
        reply = self._obey(*line.split())
        self.spend(COMMAND_TIME)
        return pending + (b"" if streaming or reply is None else reply.encode() + b"\n")

    def frames(self, port: "_BridgePort") -> bytes:
        due = self._due()
        if self._started is None or due <= self._sent or port is not self._listener:
            return b""
        converter, period, count = self._converter, self._period(), due - self._sent
        aperture = period if converter.sinc_order else 0.0
        timing = Timing(period, aperture, max(converter.sinc_order, 1), noise_density=converter.noise_density)
        start = self._started + self._sent * period
        volts = np.array([self._sampler.read(name, self._output, timing, start, count) for name in self._channels])
        half = 2 ** (converter.bits - 1)
        codes = np.round(volts.T / converter.span * 2 * half).clip(-half, half - 1).astype(">i4", order="C")
        counters = (np.arange(self._sent, due) % 65536).astype(">u2")
        body = np.hstack(
            (
                np.tile(np.frombuffer(HEADER, np.uint8), (count, 1)),
                counters.view(np.uint8).reshape(count, 2),
                codes.view(np.uint8).reshape(count, -1, 4)[:, :, -self._width :].reshape(count, -1),
            )
        )
        self._sent = due
        return np.hstack((body, body.sum(axis=1, dtype=np.uint8)[:, None])).tobytes()

    def time_for(self, count: int) -> float | None:
        if self._started is None:
            return None
        frames = math.ceil(count / (5 + self._width * len(self._channels)))
        return self._started + (self._sent + frames) * self._period() - self.clock.now()

    def _period(self) -> float:
        return 1 / (self._rate * self._clock_rate)

    def _due(self) -> int:
        return 0 if self._started is None else math.floor((self.clock.now() - self._started) / self._period())

    def _obey(self, *words: str) -> str | None:
        chip, idle = self.circuit.chip, self._started is None
        match words:
            case ("start",):
                self._started, self._sent = self.clock.now(), 0
                return None
            case ("stop",):
                self._started = None
                return None
            case ("id",):
                return f"labbench,{chip.name.encode('ascii', 'replace').decode()} bridge,{SERIAL_NUMBER},1.0"
            case ("mode", name, value) if name in chip.modes and value in chip.modes[name].settings:
                self.circuit.set_modes({name: value})
            case ("rate", rate) if idle and rate in [f"{valid:g}" for valid in self._converter.rates]:
                self._rate = float(rate)
            case ("select", names) if idle and set(names.split(",")) <= set(self._all_channels):
                self._channels = names.split(",")
            case ("output", name) if idle and name in outputs(chip):
                self._output = name
            case _:
                return "error"
        return "ok"


class _BridgePort(Port):
    def __init__(self, twin: BridgeTwin) -> None:
        self._twin = twin
        self._unfinished = b""
        self._outgoing = b""

    def send(self, data: bytes) -> None:
        *lines, self._unfinished = (self._unfinished + data).split(b"\n")
        for line in lines:
            self._outgoing += self._twin.execute(line.decode("latin-1"), self)

    def poll(self) -> bytes:
        outgoing, self._outgoing = self._outgoing, b""
        return outgoing + self._twin.frames(self)

    def due(self, count: int) -> float | None:
        return self._twin.time_for(count)
