"""Twin of the Keithley 2450, sourcing voltage into the chip."""

from typing import Any, ClassVar

from instruments.simulated.circuit import Circuit
from instruments.simulated.twins.scpi import Reply, ScpiTwin, Setting, command
from instruments.simulated.twins.scpi_syntax import Call
from instruments.simulated.wire import SERIAL_NUMBER


class Keithley2450Twin(ScpiTwin):
    identity = f"KEITHLEY INSTRUMENTS,MODEL 2450,{SERIAL_NUMBER},1.7.12b"
    no_error = '0,"No error;0;0 0"'
    settings: ClassVar = {
        "output": Setting("OUTPut[n][:STATe]", False),
        "source": Setting("SOURce[n]:FUNCtion[:MODE]", "VOLT", words=("VOLTage", "CURRent")),
        "voltage": Setting("SOURce[n]:VOLTage[:LEVel]", 0.0, (-210, 210)),
        "voltage_autorange": Setting("SOURce[n]:VOLTage:RANGe:AUTO", True),
        "limit": Setting("SOURce[n]:VOLTage:ILIMit[:LEVel]", 105e-6, (1e-9, 1.05)),
        "sense": Setting("[SENSe[n]:]FUNCtion[:ON]", "CURR"),
        "current_autorange": Setting("[SENSe[n]:]CURRent[:DC]:RANGe:AUTO", True),
        "nplc": Setting("[SENSe[n]:]CURRent[:DC]:NPLCycles", 1.0, (0.01, 10)),
        "terminals": Setting("ROUTe:TERMinals", "FRON", words=("FRONt", "REAR")),
    }

    def __init__(self, circuit: Circuit, role: str, model: str) -> None:
        super().__init__(circuit, role, model)
        self._random = circuit.draws.noise(role)

    def reset(self) -> None:
        super().reset()
        self.circuit.change(supply=0.0)

    def format_number(self, value: float) -> str:
        return f"{value:.6E}"

    def changed(self, name: str, channel: int, before: Any) -> None:
        if name in ("terminals", "source") and before != self.get(name):
            self.put("output", False)
        voltage = self._voltage() and self._voltage() * (1 + self.error_within("voltage", 2e-4))
        self.circuit.change(supply=0.0 if self._tripped() else voltage)

    @command("*LANG?")
    def language(self, call: Call) -> Reply:
        return "SCPI"

    @command("SOURce[n]:VOLTage:ILIMit[:LEVel]:TRIPped?")
    def tripped(self, call: Call) -> Reply:
        return self._tripped()

    @command("READ?")
    def read(self, call: Call) -> Reply:
        self.clock.sleep(3 * self.get("nplc") / self.circuit.chip.bench.mains)
        if self.get("sense").upper().startswith("VOLT"):
            return self.circuit.environment.supply
        current = min(self.circuit.supply_current(self._voltage()), self.get("limit"))
        current *= 1 + self.error_within("current", 2.5e-4) + self._random.normal(0, 2e-5)
        return float(current + self.error_within("current zero", 6e-9))

    def _voltage(self) -> float:
        return float(self.get("voltage")) if self.get("output") and self.get("source") == "VOLT" else 0.0

    def _tripped(self) -> bool:
        return bool(self.circuit.supply_current(self._voltage()) > self.get("limit"))
