"""Keithley 2450 source-measure unit, as the chip's supply."""

from instruments.drivers import replies
from instruments.drivers.scpi import ScpiInstrument
from instruments.errors import BenchError
from instruments.roles import Supply
from instruments.spec import Accuracy


class Keithley2450(ScpiInstrument, Supply):
    accuracy = Accuracy(gain=0.00027, floor=60e-9, offset=2.4e-3)
    max_voltage = 210.0

    def prepare(self) -> None:
        if (language := self.query("*LANG?")) != "SCPI":
            raise BenchError(f"The {self.name} speaks {language}. Set its command set to SCPI and restart it.")

    def make_safe(self) -> None:
        self.set_state(":OUTP", False)

    def power(self, voltage: float, current_limit: float) -> float:
        self.write(":SOUR:FUNC VOLT")
        self.write(':SENS:FUNC "CURR"')
        self.write(":SENS:CURR:RANG:AUTO ON")
        self.write(":SOUR:VOLT:RANG:AUTO ON")
        self.set_number(":SOUR:VOLT:ILIM", current_limit)
        self.set_number(":SOUR:VOLT", voltage)
        self.confirm_number(":SOUR:VOLT:ILIM", current_limit)
        actual = self.confirm_number(":SOUR:VOLT", voltage)
        self.check_errors()
        self.set_state(":OUTP", True)
        return actual

    def in_current_limit(self) -> bool:
        return self.ask(":SOUR:VOLT:ILIM:TRIP?", replies.parse_boolean)

    def measure_current(self) -> float:
        return self.number(":READ?", wait=0.5)
