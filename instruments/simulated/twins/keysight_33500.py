"""Twin of the Keysight 33522B. Channel 1 is wired to the fixture."""

import math
from typing import Any, ClassVar

import numpy as np

from instruments.simulated.signals import Real
from instruments.simulated.twins.generator_output import GeneratorOutput, Imperfections
from instruments.simulated.twins.scpi import Reply, ScpiTwin, Setting, command
from instruments.simulated.twins.scpi_syntax import Call, ScpiError
from instruments.simulated.wire import SERIAL_NUMBER

S = "[SOURce[n]:]"
MEMORY_POINTS = 1_000_000
MAX_PEAK, MIN_AMPLITUDE = 10.0, 2e-3  # open circuit
ERRORS = Imperfections(
    gain=0.008, range_gain=0.002, floor=1e-3, offset=2e-3, clock=2e-6, distortion=-82.0, noise_density=60e-9
)


class Keysight33500Twin(ScpiTwin):
    """Levels are kept as open-circuit volts; the load setting only rescales what is written and read."""

    identity = f"Agilent Technologies,33522B,{SERIAL_NUMBER},4.00-1.19-2.00-58-00"
    channels = 2
    clamps = True
    setting_time = 5e-3
    settings: ClassVar = {
        "output": Setting("OUTPut[n][:STATe]", False),
        "load": Setting("OUTPut[n]:LOAD", 50.0, (1, math.inf)),
        "polarity": Setting("OUTPut[n]:POLarity", "NORM", words=("NORMal", "INVerted")),
        "function": Setting(f"{S}FUNCtion", "SIN", words=("SINusoid", "SQUare", "RAMP", "ARBitrary", "DC")),
        "frequency": Setting(f"{S}FREQuency", 1e3, (1e-6, 30e6)),
        "amplitude": Setting(f"{S}VOLTage", 0.2),
        "offset": Setting(f"{S}VOLTage:OFFSet", 0.0),
        "unit": Setting(f"{S}VOLTage:UNIT", "VPP", words=("VPP", "VRMS")),
        "autorange": Setting(f"{S}VOLTage:RANGe:AUTO", True),
        "duty": Setting(f"{S}FUNCtion:SQUare:DCYCle", 50.0, (0.01, 99.99)),
        "phase": Setting(f"{S}PHASe", 0.0, (-360, 360)),
        "burst": Setting(f"{S}BURSt:STATe", False),
        "arb": Setting(f"{S}FUNCtion:ARBitrary", ""),
        "arb_rate": Setting(f"{S}FUNCtion:ARBitrary:SRATe", 40e3, (1e-6, 250e6)),
        "arb_filter": Setting(f"{S}FUNCtion:ARBitrary:FILTer", "STEP", words=("NORMal", "STEP", "OFF")),
        "byte_order": Setting("FORMat:BORDer", "NORM", words=("NORMal", "SWAPped")),
    }

    def reset(self) -> None:
        super().reset()
        self._memory: dict[tuple[int, str], Real] = {}
        self._analog = GeneratorOutput(self, ERRORS)
        self._analog.off()

    def changed(self, name: str, channel: int, before: Any) -> None:
        if name == "arb" and (channel, self.get("arb", channel).upper()) not in self._memory:
            self.put("arb", before, channel)
            raise ScpiError(785, "Specified arb waveform does not exist")
        if name == "load" and 10e3 < self.get("load", channel) < math.inf:
            self.put("load", 10e3, channel)
            self.report(-222)
        if channel == 1 and (self.get("output") or name == "output"):
            self._update()

    @command(f"{S}VOLTage")
    def set_amplitude(self, call: Call) -> None:
        room = 2 * (MAX_PEAK - abs(self.get("offset", call.suffix)))
        self._set_level("amplitude", call, self._amplitude_scale(call.suffix), MIN_AMPLITUDE, max(room, MIN_AMPLITUDE))

    @command(f"{S}VOLTage?")
    def amplitude(self, call: Call) -> Reply:
        return float(self.get("amplitude", call.suffix) * self._amplitude_scale(call.suffix))

    @command(f"{S}VOLTage:OFFSet")
    def set_offset(self, call: Call) -> None:
        is_dc = self.get("function", call.suffix) == "DC"
        room = MAX_PEAK - (0 if is_dc else self.get("amplitude", call.suffix) / 2)
        self._set_level("offset", call, self._load_scale(call.suffix), -room, room)

    @command(f"{S}VOLTage:OFFSet?")
    def offset(self, call: Call) -> Reply:
        return float(self.get("offset", call.suffix) * self._load_scale(call.suffix))

    @command(f"{S}DATA:VOLatile:CLEar")
    def clear_memory(self, call: Call) -> None:
        self._memory = {key: samples for key, samples in self._memory.items() if key[0] != call.suffix}

    @command(f"{S}DATA:ARBitrary:DAC")
    def upload_codes(self, call: Call) -> None:
        self._store(call, "i2", 32767.0)

    @command(f"{S}DATA:ARBitrary")
    def upload_values(self, call: Call) -> None:
        self._store(call, "f4", 1.0)

    def _store(self, call: Call, kind: str, full_scale: float) -> None:
        name, block = call.text().upper(), call.block(1)
        if block is None:
            values = np.array([call.number(index) for index in range(1, len(call.arguments))])
        elif len(block) % int(kind[1]):
            raise ScpiError(-161)
        else:
            values = np.frombuffer(block, ("<" if self.get("byte_order") == "SWAP" else ">") + kind).astype(float)
        if (call.suffix, name) in self._memory:
            raise ScpiError(786, "Specified arb waveform already exists")
        if len(name) > 12 or len(values) < 8 or not np.abs(values).max() <= full_scale:
            raise ScpiError(-222)
        if len(values) + sum(len(s) for key, s in self._memory.items() if key[0] == call.suffix) > MEMORY_POINTS:
            raise ScpiError(781, "Not enough memory to store new arb waveform")
        self._memory[call.suffix, name] = values / full_scale
        self.spend(0.05 + 2e-6 * len(values))

    def _load_scale(self, channel: int) -> float:
        return float(1 / (1 + 50 / self.get("load", channel)))

    def _amplitude_scale(self, channel: int) -> float:
        crest = 2.0 if self.get("function", channel) == "SQU" else math.sqrt(8)
        return self._load_scale(channel) / (crest if self.get("unit", channel) == "VRMS" else 1)

    def _set_level(self, name: str, call: Call, scale: float, low: float, high: float) -> None:
        level = float(f"{call.number(MIN=low * scale, MAX=high * scale):.4g}") / scale
        if not low * (1 - math.copysign(1e-9, low)) <= level <= high * (1 + 1e-9):
            self.report(-222)
        self.put(name, min(max(level, low), high), call.suffix)
        self.spend(self.setting_time)
        self.changed(name, call.suffix, None)

    def _update(self) -> None:
        function, frequency, amplitude, offset = map(self.get, ("function", "frequency", "amplitude", "offset"))
        samples = self._memory.get((1, self.get("arb").upper()))
        if not self.get("output"):
            self._analog.off()
        elif function == "SIN":
            self._analog.sine(frequency, amplitude, offset)
        elif function == "SQU":
            self._analog.square(frequency, amplitude, offset, self.get("duty") / 100)
        elif function == "RAMP":
            self._analog.arbitrary(np.linspace(-1, 1, 1000), frequency, amplitude, offset)
        elif function == "ARB" and samples is not None:
            self._analog.arbitrary(samples, self.get("arb_rate") / len(samples), amplitude, offset)
        else:
            self._analog.dc(offset)
