"""What every SCPI driver shares: identify, set and read back, check the error queue."""

import math
import re
from collections.abc import Callable
from typing import TypeVar

from instruments.clock import Clock
from instruments.drivers import replies
from instruments.errors import BenchError, PassingFault
from instruments.links import Link
from instruments.quantities import patched
from instruments.roles import Instrument
from instruments.spec import InstrumentSpec

T = TypeVar("T")
ERROR_QUEUE_DEPTH = 32


class ScpiInstrument(Instrument):
    reply_terminator = b"\n"

    def __init__(self, link: Link, clock: Clock, spec: InstrumentSpec, role: str, model_pattern: str) -> None:
        self.link = link
        self.clock = clock
        self.spec = spec
        self.name = f"{role} ({spec.model or spec.resource})"
        self.accuracy = patched(self.accuracy, spec.accuracy)
        self._role = role
        self._model_pattern = model_pattern

    def open(self) -> None:
        self.link.open()
        identity = self._identify()
        if not re.fullmatch(self._model_pattern, identity.split(",")[1].strip(' "'), re.IGNORECASE):
            raise BenchError(
                f"The {self._role} at {self.spec.resource} is '{identity}', not a {self.spec.model}. "
                f"Correct `model` or `resource` under [{self._role}] in the bench file."
            )
        if self.identity and identity != self.identity:
            raise PassingFault(f"The {self.name} was '{self.identity}' and is now '{identity}'. Was it swapped?")
        self.identity = identity
        self.write("*CLS")
        self.prepare()
        self.check_errors()

    def prepare(self) -> None:
        """Forget cached settings, and set what the driver relies on."""

    def close(self) -> None:
        self.link.close()

    def write(self, command: str) -> None:
        self.link.write(command.encode("ascii") + b"\n")

    def read_line(self, wait: float = 0.0) -> str:
        return self.link.read_until(self.reply_terminator, wait).decode("ascii", "replace").strip("\r\n\0 ")

    def query(self, command: str, wait: float = 0.0) -> str:
        self.write(command)
        return self.read_line(wait)

    def ask(self, command: str, parse: Callable[[str], T], wait: float = 0.0) -> T:
        reply = self.query(command, wait)
        try:
            return parse(reply)
        except ValueError as error:
            raise self.garbled(command, f"{reply[:60]!r}, which is {error}") from error

    def number(self, command: str, wait: float = 0.0) -> float:
        return self.ask(command, replies.parse_number, wait)

    def block(self, command: str, expected: int | None = None, wait: float = 0.0) -> bytes:
        self.write(command)
        try:
            data = replies.read_block(lambda count: self.link.read(count, wait), expected)
        except ValueError as error:
            raise self.garbled(command, str(error)) from error
        if self.read_line():
            raise self.garbled(command, "a block longer than it said")
        return data

    def set_number(self, header: str, value: float) -> None:
        self.write(f"{header} {replies.format_number(value)}")

    def confirm_number(self, header: str, wanted: float, relative: float = 1e-3, absolute: float = 0.0) -> float:
        """The setting as read back, which may be rounded but not otherwise differ."""
        actual = self.number(f"{header}?")
        if not math.isclose(actual, wanted, rel_tol=relative, abs_tol=absolute):
            raise self.differs(header, f"{wanted:g}", f"{actual:g}")
        return actual

    def confirm_word(self, header: str, wanted: str) -> None:
        if (actual := self.query(f"{header}?").strip('"')).upper() != wanted:
            raise self.differs(header, wanted, actual)

    def set_state(self, header: str, on: bool) -> None:
        self.write(f"{header} {'ON' if on else 'OFF'}")
        if self.ask(f"{header}?", replies.parse_boolean) != on:
            raise self.differs(header, "ON" if on else "OFF", "OFF" if on else "ON")

    def check_errors(self) -> None:
        errors = []
        for _ in range(ERROR_QUEUE_DEPTH):
            code, text = self.ask("SYST:ERR?", lambda reply: (replies.parse_error(reply), reply))
            if code == 0:
                break
            errors.append(text)
        if errors:
            raise PassingFault(f"The {self.name} reports {'; '.join(errors)}. Its manual explains the code.")

    def garbled(self, command: str, what: str) -> PassingFault:
        return PassingFault(f"The {self.name} answered {command} with {what}. Check its cable and link settings.")

    def differs(self, header: str, wanted: str, actual: str) -> PassingFault:
        return PassingFault(
            f"The {self.name} was sent {header} {wanted} but reads back {actual}. "
            "Check that it can do this, and that no other program is using it."
        )

    def _identify(self) -> str:
        """Skips replies that an earlier program left unread."""
        reply = self.query("*IDN?")
        for _ in range(8):
            if reply.count(",") >= 3 and re.match(r'"?[A-Za-z]{3}', reply):
                return reply
            reply = self.read_line()
        raise self.garbled("*IDN?", repr(reply[:60]))
