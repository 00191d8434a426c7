"""The bench's clock. All waiting goes through it, so that a simulated bench need not wait."""

import contextlib
import time
from collections.abc import Iterator
from contextlib import AbstractContextManager
from typing import Protocol

from instruments.errors import PassingFault
from instruments.links import SerialLink

UNHURRIED = 2.0  # wall seconds, against which a busy host's delays are small


class Clock(Protocol):
    def now(self) -> float:
        """Seconds since the clock was made."""

    def sleep(self, seconds: float) -> None: ...

    def unhurried(self, seconds: float) -> AbstractContextManager[None]:
        """For a stretch this long in which commands must come on time. Only a sped-up clock has to act on it."""
        return contextlib.nullcontext()


class WallClock(Clock):
    """Real time, or `speed` times faster."""

    def __init__(self, speed: float = 1.0) -> None:
        self.speed = speed
        self._origin = 0.0, time.perf_counter()

    def now(self) -> float:
        bench, wall = self._origin
        return bench + (time.perf_counter() - wall) * self.speed

    def sleep(self, seconds: float) -> None:
        if seconds > 0:
            time.sleep(seconds / self.speed)

    def set_speed(self, speed: float) -> None:
        self._origin, self.speed = (self.now(), time.perf_counter()), speed


class ServedClock(WallClock):
    """Keeps up with a served simulation. At 1000 times, a millisecond on the host would make an edge a second late."""

    def __init__(self, speed: float, address: str) -> None:
        super().__init__(speed)
        self._link = SerialLink("simulated clock", address, 115200, timeout=10.0)

    @contextlib.contextmanager
    def unhurried(self, seconds: float) -> Iterator[None]:
        full = self.speed
        self._link.open()
        try:
            self._agree_on(min(full, max(seconds / UNHURRIED, 1.0)))
            yield
            self._agree_on(full)
        finally:
            self._link.close()  # the server then returns to its full speed by itself
            self.set_speed(full)

    def _agree_on(self, speed: float) -> None:
        self._link.write(f"{speed!r}\n".encode())
        if self._link.read_until(b"\n") != b"ok\n":
            raise PassingFault(f"The {self._link.name} is none. Copy [simulation] again from `sim serve`'s file.")
        self.set_speed(speed)


class VirtualClock(Clock):
    """Time that passes only when somebody waits."""

    def __init__(self) -> None:
        self._now = 0.0

    def now(self) -> float:
        return self._now

    def sleep(self, seconds: float) -> None:
        self._now += max(seconds, 0.0)
