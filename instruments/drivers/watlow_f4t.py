"""A temperature chamber with a Watlow F4T controller. It takes long forms only, and has no error queue."""

import math

from instruments.drivers import replies
from instruments.drivers.scpi import ScpiInstrument
from instruments.errors import BenchError
from instruments.roles import Chamber

ROOM = 25.0
SETTING_TIME = 1.0  # until a setting reads back
MOST_EMPTY_LINES = 8


class WatlowF4T(ScpiInstrument, Chamber):
    def prepare(self) -> None:
        self._loop = f":SOURCE:CLOOP{self.spec.channel}"
        self._use_celsius()

    def make_safe(self) -> None:
        """Heads for room temperature, and does not wait. It stays on: a cold chamber that is switched off frosts."""
        self._set_point(ROOM)

    def set_temperature(self, celsius: float) -> None:
        self._set_point(celsius)
        self._ensure(":OUTPUT1:STATE", "ON")

    def temperature(self) -> float:
        self._use_celsius()
        return self.number(f"{self._loop}:PVALUE?")

    def check_errors(self) -> None:
        """Every setting is read back instead."""

    def read_line(self, wait: float = 0.0) -> str:
        """Some firmware answers a setting with an empty line."""
        for _ in range(MOST_EMPTY_LINES):
            if line := super().read_line(wait):
                break
        return line

    def _use_celsius(self) -> None:
        """The link has a unit of its own, whatever the panel shows, and another program can change it."""
        self._ensure(":UNIT:TEMPERATURE", "C")

    def _set_point(self, celsius: float) -> None:
        header = f"{self._loop}:SPOINT"
        self._use_celsius()
        if math.isclose(self.number(f"{header}?"), celsius, abs_tol=0.005):
            return
        self._ensure(f"{self._loop}:RACTION", "OFF")  # a ramp left by another program could take hours
        self.write(f"{header} {replies.format_number(round(celsius, 2))}")
        self.clock.sleep(SETTING_TIME)
        if not math.isclose(actual := self.number(f"{header}?"), celsius, abs_tol=0.06):
            raise BenchError(
                f"The {self.name} was set to {celsius:g} C but reads back {actual:g} C. "
                "Check the set point limits on its panel, and that no profile is running."
            )

    def _ensure(self, header: str, word: str) -> None:
        if self.query(f"{header}?").strip('"').upper() != word:
            self.write(f"{header} {word}")
            self.clock.sleep(SETTING_TIME)
            self.confirm_word(header, word)
