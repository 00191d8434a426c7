"""Twins of the Keithley 2450 and 2400, wired to the chip's supply pin or to its input, as their role says."""

import math
from typing import Any, ClassVar

from instruments.simulated.circuit import Circuit
from instruments.simulated.twins.scpi import Reply, ScpiTwin, Setting, command
from instruments.simulated.twins.scpi_syntax import Call, ScpiError
from instruments.simulated.wire import SERIAL_NUMBER

SOURCE, SENSE = "SOURce[n]:", "[SENSe[n]:]"
LEVEL = "[:LEVel][:IMMediate][:AMPLitude]"
NOT_A_NUMBER = 9.91e37
SHARED = {
    "output": Setting("OUTPut[n][:STATe]", False),
    "source": Setting(f"{SOURCE}FUNCtion[:MODE]", "VOLT", words=("VOLTage", "CURRent")),
    "voltage": Setting(f"{SOURCE}VOLTage{LEVEL}", 0.0, (-210, 210)),
    "current": Setting(f"{SOURCE}CURRent{LEVEL}", 0.0, (-1.05, 1.05)),
    "voltage_range": Setting(f"{SOURCE}VOLTage:RANGe", 20.0, (-210, 210)),
    "current_range": Setting(f"{SOURCE}CURRent:RANGe", 1e-4, (-1.05, 1.05)),
    "voltage_autorange": Setting(f"{SOURCE}VOLTage:RANGe:AUTO", True),
    "current_autorange": Setting(f"{SOURCE}CURRent:RANGe:AUTO", True),
    "ammeter_range": Setting(f"{SENSE}CURRent[:DC]:RANGe[:UPPer]", 1e-4, (0, 1.05)),
    "ammeter_autorange": Setting(f"{SENSE}CURRent[:DC]:RANGe:AUTO", True),
    "voltmeter_autorange": Setting(f"{SENSE}VOLTage[:DC]:RANGe:AUTO", True),
    "nplc": Setting(f"{SENSE}CURRent[:DC]:NPLCycles", 1.0, (0.01, 10)),
    "voltmeter_nplc": Setting(f"{SENSE}VOLTage[:DC]:NPLCycles", 1.0, (0.01, 10)),
    "terminals": Setting("ROUTe:TERMinals", "FRON", words=("FRONt", "REAR")),
    "format": Setting("FORMat[:DATA]", "ASC", words=("ASCii",)),
}


class _SourceMeterTwin(ScpiTwin):
    source_zero: ClassVar[float]  # amperes, on the lowest range
    lowest_range: ClassVar[float]

    def __init__(self, circuit: Circuit, role: str, model: str) -> None:
        super().__init__(circuit, role, model)
        self._random = circuit.draws.noise(role)

    def reset(self) -> None:
        super().reset()
        self._sensed = "CURR"
        self._apply()

    def format_number(self, value: float) -> str:
        return f"{value:.6E}"

    def changed(self, name: str, channel: int, before: Any) -> None:
        if name in ("terminals", "source") and before != self.get(name):
            self.put("output", False)
        if name.endswith("_range"):
            self.put(name.replace("_range", "_autorange"), False)
        fixed = name in ("voltage", "current") and not self.get(f"{name}_autorange")
        if fixed and abs(self.get(name)) > 1.05 * abs(self.get(f"{name}_range")):
            self.put(name, before)
            raise ScpiError(-222)
        self._apply()

    @command(f"{SENSE}FUNCtion[:ON]")
    def select_function(self, call: Call) -> None:
        self._sensed = call.quoted("VOLTage", "VOLTage:DC", "CURRent", "CURRent:DC")[:4]

    @command(f"{SENSE}FUNCtion[:ON]?")
    def function(self, call: Call) -> Reply:
        return f'"{self._sensed}:DC"'

    def _apply(self) -> None:
        if self.role == "supply":
            voltage = self._level("VOLT") * (1 + self.error_within("voltage", 2e-4))
            self.circuit.change(supply=0.0 if self._tripped() else voltage)
        elif current := self._level("CURR"):
            span = max(10.0 ** math.ceil(math.log10(abs(current) / 1.05)), self.lowest_range)
            zero = self.error_within(f"zero {span:g}", self.source_zero if span == self.lowest_range else 2e-4 * span)
            self.circuit.change(current=current * (1 + self.error_within("source", 3e-4)) + zero)
        else:
            self.circuit.change(current=0.0)

    def _level(self, function: str) -> float:
        is_on = self.get("output") and self.get("source") == function
        return float(self.get("voltage" if function == "VOLT" else "current")) if is_on else 0.0

    def _drawn(self) -> float:
        return self.circuit.supply_current(self._level("VOLT")) if self.role == "supply" else self._level("CURR")

    def _tripped(self) -> bool:
        return bool(self.role == "supply" and self._drawn() > self.get("limit"))

    def _measure(self) -> float:
        self.clock.sleep(3 * self.get("nplc") / self.circuit.chip.bench.mains)
        if self._sensed == "VOLT":
            return self.circuit.environment.supply if self.role == "supply" else 0.0
        current = self.get("limit") if self._tripped() else self._drawn()
        if not self.get("ammeter_autorange") and current > 1.05 * self.get("ammeter_range"):
            return 9.9e37
        current *= 1 + self.error_within("current", 2.5e-4) + self._random.normal(0, 2e-5)
        return float(current + self.error_within("current zero", 6e-9))


class Keithley2450Twin(_SourceMeterTwin):
    identity = f"KEITHLEY INSTRUMENTS,MODEL 2450,{SERIAL_NUMBER},1.7.12b"
    no_error = '0,"No error;0;0 0"'
    source_zero, lowest_range = 50e-12, 10e-9
    settings: ClassVar = SHARED | {
        "limit": Setting(f"{SOURCE}VOLTage:ILIMit[:LEVel]", 105e-6, (1e-9, 1.05)),
        "voltage_limit": Setting(f"{SOURCE}CURRent:VLIMit[:LEVel]", 21.0, (0.02, 210)),
    }

    @command("*LANG?")
    def language(self, call: Call) -> Reply:
        return "SCPI"

    @command(f"{SOURCE}VOLTage:ILIMit[:LEVel]:TRIPped?")
    def tripped(self, call: Call) -> Reply:
        return self._tripped()

    @command("READ?")
    def read(self, call: Call) -> Reply:
        return self._measure()


class Keithley2400Twin(_SourceMeterTwin):
    identity = f"KEITHLEY INSTRUMENTS INC.,MODEL 2400,{SERIAL_NUMBER},C30   Mar 17 2006 09:29:29/A02  /K/J"
    no_error = '0,"No error"'
    message_time = 3e-3
    source_zero, lowest_range = 300e-12, 1e-6
    settings: ClassVar = SHARED | {
        "limit": Setting(f"{SENSE}CURRent[:DC]:PROTection[:LEVel]", 105e-6, (1e-9, 1.05)),
        "voltage_limit": Setting(f"{SENSE}VOLTage[:DC]:PROTection[:LEVel]", 21.0, (2e-4, 210)),
        "voltage_mode": Setting(f"{SOURCE}VOLTage:MODE", "FIX", words=("FIXed",)),
        "current_mode": Setting(f"{SOURCE}CURRent:MODE", "FIX", words=("FIXed",)),
        "count": Setting("TRIGger:COUNt", 1.0, (1, 2500)),
    }

    def reset(self) -> None:
        super().reset()
        self._elements = {"VOLT", "CURR", "RES", "TIME", "STAT"}

    @command("FORMat:ELEMents[:SENSe]")
    def choose_elements(self, call: Call) -> None:
        words = ("VOLTage", "CURRent", "RESistance", "TIME", "STATus")
        self._elements = {call.choice(*words, index=index) for index in range(max(len(call.arguments), 1))}

    @command(f"{SENSE}CURRent[:DC]:PROTection:TRIPped?")
    def tripped(self, call: Call) -> Reply:
        return self._tripped()

    @command("READ?")
    def read(self, call: Call) -> Reply:
        """A quantity that is sourced and not measured is given as programmed."""
        if not self.get("output"):
            raise ScpiError(803, "Not permitted with OUTPUT off")
        fields = dict.fromkeys(("VOLT", "CURR", "RES"), NOT_A_NUMBER)
        fields[self.get("source")] = self._level(self.get("source"))
        fields |= {self._sensed: self._measure(), "TIME": self.clock.now(), "STAT": 8.0 * self._tripped()}
        reading = [f"{value:+.6E}" for name, value in fields.items() if name in self._elements]
        return ",".join(reading * round(self.get("count")))

    @command("MEASure:CURRent[:DC]?")
    def measure_current(self, call: Call) -> Reply:
        """It switches the output on."""
        self._sensed = "CURR"
        self.put("output", True)
        self._apply()
        return self.read(call)
