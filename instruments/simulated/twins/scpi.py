"""What every SCPI twin shares: dispatch, a table of settings, the error queue and the common commands."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

from instruments.simulated.circuit import Circuit
from instruments.simulated.twins.scpi_syntax import ERROR_TEXTS, Call, Headers, ScpiError, split
from instruments.simulated.wire import Port, Twin

Reply = str | bytes | float | bool | None
Handler = Callable[[Any, Call], Reply]
H = TypeVar("H", bound=Handler)
QUEUE_DEPTH = 20


def command(*patterns: str) -> Callable[[H], H]:
    """Marks a method as the handler of these headers. A query's pattern ends in `?`."""

    def mark(handler: H) -> H:
        handler.patterns = patterns  # type: ignore[attr-defined]
        return handler

    return mark


@dataclass(frozen=True)
class Setting:
    """A value with a query: a number within limits, one of some words, a boolean or a text, as its default is."""

    pattern: str
    default: float | bool | str
    limits: tuple[float, float] = (-math.inf, math.inf)
    words: tuple[str, ...] = ()


class ScpiTwin(Twin):
    identity: ClassVar[str]
    settings: ClassVar[dict[str, Setting]] = {}
    channels: ClassVar[int] = 1
    no_error: ClassVar[str] = '+0,"No error"'
    terminator: ClassVar[bytes] = b"\n"
    true: ClassVar[bytes] = b"1"
    false: ClassVar[bytes] = b"0"
    clamps: ClassVar[bool] = False  # whether a number out of range is clamped and applied, or ignored
    message_time: ClassVar[float] = 0.5e-3
    setting_time: ClassVar[float] = 2e-3
    bytes_per_second: ClassVar[float] = 1e6

    def __init__(self, circuit: Circuit, role: str, model: str) -> None:
        super().__init__(circuit, role, model)
        self.errors: list[tuple[int, str]] = []
        self.event_status = 128
        self.values: dict[tuple[str, int], Any] = {}
        self.reset()

    def connect(self) -> Port:
        return LinePort(self)

    def reset(self) -> None:
        self.values.clear()

    def get(self, name: str, channel: int = 1) -> Any:
        return self.values.get((name, channel), self.settings[name].default)

    def put(self, name: str, value: Any, channel: int = 1) -> None:
        self.values[name, channel] = value

    def changed(self, name: str, channel: int, before: Any) -> None:
        """Called after a setting of the table was written."""

    def report(self, code: int, text: str | None = None) -> None:
        self.event_status |= {1: 32, 2: 16, 4: 4}.get(-code // 100, 8)
        if len(self.errors) < QUEUE_DEPTH:
            self.errors.append((code, text or ERROR_TEXTS[code]))
        else:
            self.errors[-1] = (-350, ERROR_TEXTS[-350])

    def format_number(self, value: float) -> str:
        return f"{value:+.15E}" if value < 9.9e37 else "+9.900000000000000E+37"

    def execute(self, message: bytes) -> bytes:
        """A rejected query gets no reply, and a syntax error drops the rest of the line."""
        replies: list[bytes] = []
        path: list[str] = []
        for unit in filter(bytes.strip, split(message, b";")):
            header, *rest = unit.split(None, 1)
            text = header.decode("latin-1").upper()
            words = text.removeprefix(":").removesuffix("?").split(":")
            if not text.startswith("*"):
                words = words if text.startswith(":") else path + words
                path = words[:-1]
            try:
                handler, suffix = _headers(type(self)).find(words, text.endswith("?"))
                if suffix is not None and not 1 <= suffix <= self.channels:
                    raise ScpiError(-114)
                reply = handler(self, Call(suffix or 1, split(rest[0], b",") if rest else [], bool(suffix)))
            except ScpiError as error:
                self.report(error.code, error.text)
                if -200 < error.code <= -100:
                    break
            else:
                if reply is not None:
                    replies.append(self._encoded(reply))
        answer = b";".join(replies) + self.terminator if replies else b""
        self.spend(self.message_time + (len(message) + len(answer)) / self.bytes_per_second)
        return answer

    def _encoded(self, reply: str | bytes | float | bool) -> bytes:
        if isinstance(reply, bytes):
            return reply
        if isinstance(reply, bool):
            return self.true if reply else self.false
        return (reply if isinstance(reply, str) else self.format_number(reply)).encode("latin-1")

    def _write_setting(self, call: Call, name: str) -> None:
        setting = self.settings[name]
        if len(call.arguments) > 1:
            raise ScpiError(-108)
        value = self._parsed(setting, call)
        before = self.get(name, call.suffix)
        self.put(name, value, call.suffix)
        self.spend(self.setting_time)
        self.changed(name, call.suffix, before)

    def _parsed(self, setting: Setting, call: Call) -> Any:
        if isinstance(setting.default, bool):
            return call.boolean()
        if isinstance(setting.default, str):
            return call.choice(*setting.words) if setting.words else call.text()
        low, high = setting.limits
        value = call.number(MIN=low, MAX=high, DEF=setting.default, INF=math.inf)
        if not low <= value <= high:
            if not self.clamps:
                raise ScpiError(-222)
            self.report(-222)
        return min(max(value, low), high)

    def _read_setting(self, call: Call, name: str) -> Reply:
        if call.arguments:
            low, high = self.settings[name].limits
            return call.number(MIN=low, MAX=high)
        value: Reply = self.get(name, call.suffix)
        return value

    @command("*IDN?")
    def identify(self, call: Call) -> Reply:
        return self.identity

    @command("*RST")
    def reset_command(self, call: Call) -> None:
        self.reset()

    @command("*CLS")
    def clear_status(self, call: Call) -> None:
        self.errors.clear()
        self.event_status = 0

    @command("*OPC?")
    def operation_complete(self, call: Call) -> Reply:
        self.wait(call)
        return "1"

    @command("*OPC")
    def flag_complete(self, call: Call) -> None:
        self.event_status |= 1

    @command("*WAI")
    def wait(self, call: Call) -> None:
        """Nothing is pending unless a twin says so."""

    @command("*ESR?")
    def read_event_status(self, call: Call) -> Reply:
        status, self.event_status = self.event_status, 0
        return f"{status:+d}"

    @command("*STB?")
    def status_byte(self, call: Call) -> Reply:
        return f"{4 * bool(self.errors):+d}"

    @command("SYSTem:ERRor[:NEXT]?")
    def next_error(self, call: Call) -> Reply:
        return '{:+d},"{}"'.format(*self.errors.pop(0)) if self.errors else self.no_error


@functools.cache
def _headers(twin: type[ScpiTwin]) -> Headers[Handler]:
    patterns: dict[str, Handler] = {}
    for name, setting in twin.settings.items():
        if not setting.pattern:
            continue
        patterns[setting.pattern] = functools.partial(twin._write_setting, name=name)
        patterns[f"{setting.pattern}?"] = functools.partial(twin._read_setting, name=name)
    for base in reversed(twin.__mro__):
        for name, member in vars(base).items():
            patterns |= dict.fromkeys(getattr(member, "patterns", ()), getattr(twin, name, member))
    return Headers(patterns)


class LinePort(Port):
    """Hands each complete message to the twin."""

    def __init__(self, twin: ScpiTwin) -> None:
        self.twin = twin
        self._unfinished = b""
        self._replies = b""

    def messages(self, data: bytes) -> list[bytes]:
        """The last is unfinished."""
        return split(data, b"\n")

    def send(self, data: bytes) -> None:
        *messages, self._unfinished = self.messages(self._unfinished + data)
        for message in messages:
            self._replies += self.twin.execute(message)

    def poll(self) -> bytes:
        replies, self._replies = self._replies, b""
        return replies
