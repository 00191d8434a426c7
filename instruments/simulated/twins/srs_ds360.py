"""Twin of the Stanford Research DS360 on RS-232, with the fixture on its + output."""

import math
import re
from typing import ClassVar

from instruments.simulated.twins.generator_output import GeneratorOutput, Imperfections
from instruments.simulated.twins.scpi import LinePort, ScpiTwin, Setting
from instruments.simulated.twins.scpi_syntax import Call, ScpiError
from instruments.simulated.wire import SERIAL_NUMBER, Port

BUFFER = 256
MAX_PEAK, MIN_AMPLITUDE = 20.0, 10e-6
HIGH_IMPEDANCE = 3
SOURCE_RESISTANCES = (50.0, 150.0, 600.0, 25.0)
_COMMAND = re.compile(r"(\*[A-Z]{3}|[A-Z]{4})(\?)?(.*?)(VP|VR)?")


class SrsDS360Twin(ScpiTwin):
    """While a sweep or a burst is enabled, or for noise and two tones, the output rests at its offset."""

    identity = f"StanfordResearchSystems,DS360,{SERIAL_NUMBER},ver1.05"
    terminator = b"\r"
    bytes_per_second = 9600 / 11
    settings: ClassVar = {  # its commands are not SCPI, so these have no header
        "FUNC": Setting("", 0.0, (0, 4)),
        "FREQ": Setting("", 1e3, (0.01, 200e3)),
        "AMPL": Setting("", math.sqrt(8), (MIN_AMPLITUDE, 2 * MAX_PEAK)),
        "OFFS": Setting("", 0.0, (-MAX_PEAK, MAX_PEAK)),
        "OUTE": Setting("", 0.0, (0, 1)),
        "OUTM": Setting("", 0.0, (0, 1)),
        "TERM": Setting("", 3.0, (0, 3)),
        "MENA": Setting("", 0.0, (0, 1)),
    }

    def connect(self) -> Port:
        return _Ds360Port(self)

    def reset(self) -> None:
        super().reset()
        self._analog = GeneratorOutput(self, self._imperfections())
        self._analog.off()

    def execute(self, message: bytes) -> bytes:
        """Each query gets a reply of its own."""
        answer = b""
        for unit in filter(None, message[:BUFFER].decode("latin-1").upper().replace(" ", "").split(";")):
            try:
                if (reply := self._execute_one(unit)) is not None:
                    answer += reply.encode() + self.terminator
            except ScpiError as error:
                self.report(error.code)
        self.spend(self.setting_time + (len(message) + len(answer)) / self.bytes_per_second)
        return answer

    def _execute_one(self, text: str) -> str | None:
        if text in ("*IDN?", "*ESR?", "*CLS", "*RST"):
            return super().execute(text.encode()).decode().strip("+\r") or None
        match = _COMMAND.fullmatch(text)
        if not match or match[1] not in self.settings or (match[1] == "AMPL") != bool(match[4]):
            raise ScpiError(-113)
        name = match[1]
        scale = (2.0 if self.get("FUNC") == 1 else math.sqrt(8)) if match[4] == "VR" else 1.0
        if match[2]:
            return f"{self.get(name) / scale:.6g}"
        self._set(name, Call(1, [match[3].encode()]).number() * scale)
        return None

    def _set(self, name: str, value: float) -> None:
        low, high = self.settings[name].limits
        if not low <= value <= high:
            raise ScpiError(-222)
        before = self.get(name)
        self.put(name, float(f"{round(value, 2):.6g}" if name == "FREQ" else f"{value:.4g}"))
        too_large = abs(self.get("OFFS")) + self.get("AMPL") / 2 > MAX_PEAK
        if too_large or (self.get("TERM") == 1 and not self.get("OUTM")):
            self.put(name, before)
            raise ScpiError(-221)
        self._update()

    def _update(self) -> None:
        # A termination assumes a matched load; a balanced output has half the signal on each side, and no offset.
        scale = 1.0 if self.get("TERM") == HIGH_IMPEDANCE else 2.0
        amplitude = self.get("AMPL") * scale / (2 if self.get("OUTM") else 1)
        offset = 0.0 if self.get("OUTM") else self.get("OFFS") * scale
        self._analog.errors = self._imperfections()
        if not self.get("OUTE"):
            self._analog.off()
        elif self.get("MENA") or self.get("FUNC") > 1:
            self._analog.dc(offset)
        elif self.get("FUNC") == 1:
            self._analog.square(self.get("FREQ"), amplitude, offset, 0.5)
        else:
            self._analog.sine(self.get("FREQ"), amplitude, offset)

    def _imperfections(self) -> Imperfections:
        amplitude = self.get("AMPL")
        return Imperfections(
            gain=0.009,
            range_gain=0.002,
            floor=0.0,
            offset=min(0.01 * amplitude, 20e-3),
            clock=25e-6,
            distortion=-110.0,
            noise_density=4e-9 if amplitude < 12.6e-3 else 15e-9 if amplitude < 1.26 else 150e-9,
            resistance=SOURCE_RESISTANCES[round(self.get("TERM"))],
        )


class _Ds360Port(LinePort):
    def messages(self, data: bytes) -> list[bytes]:
        return re.split(rb"[\r\n]", data)
