"""Faults between the host and a twin. They know bytes, not commands, so they fit every twin."""

import math
from collections.abc import Callable
from typing import Any

from instruments.simulated.faults.kinds import Schedule, Strikes
from instruments.simulated.wire import Port, Twin

STALE_REPLY = b"+1.23456789E+00\n"
SYSTEM_ERROR = (-310, "System error")
LONGEST_PACKET = 512
BETWEEN_STRIKES = 0.2  # seconds, in a stream, however often it is polled


class FaultyTwin(Twin):
    def __init__(self, twin: Twin, role: str, schedule: Schedule, on_traffic: Callable[[], None]) -> None:
        super().__init__(twin.circuit, role, twin.model)
        self.healthy = twin
        self.schedule = schedule
        self.on_traffic = on_traffic

    def __getattr__(self, name: str) -> Any:
        return getattr(self.healthy, name)

    def connect(self) -> Port:
        self.schedule.start()
        return _FaultyPort(self, self.healthy.connect())


class _FaultyPort(Port):
    def __init__(self, twin: FaultyTwin, port: Port) -> None:
        self._twin = twin
        self._port = port
        self._broken = False
        self._held = b""  # until the host speaks again
        self._released = b""
        self._packets_to_lose = 0
        self._calm_until = -math.inf
        if self._strikes("stale"):
            self._released = STALE_REPLY
            if hasattr(twin, "report"):
                twin.report(*SYSTEM_ERROR)

    def send(self, data: bytes) -> None:
        self._twin.on_traffic()
        self._broken = self._broken or bool(self._strikes("drop"))
        self._require_link()
        self._released, self._held = self._released + self._held, b""
        self._port.send(data)
        if b"?" not in data and self._strikes("error"):
            self._twin.report(*SYSTEM_ERROR)

    def poll(self) -> bytes:
        self._twin.on_traffic()
        self._require_link()
        released, self._released = self._released, b""
        data = self._port.poll()
        if data and self._port.due(1) is not None:
            self._broken = bool(self._strikes("drop"))
            data = self._damaged_packets(data)
        if data and (self._held or self._strikes("late")):
            self._held += data
            return released
        return released + (self._damaged_bytes(data) if data else b"")

    def due(self, count: int) -> float | None:
        return self._port.due(count)

    def _damaged_packets(self, data: bytes) -> bytes:
        size = _packet_size(data)
        start = 0
        if not self._packets_to_lose and (struck := self._strikes("lose")):
            self._packets_to_lose, start = struck.fault.packets, size * (len(data) // size // 2)
        lost = min(self._packets_to_lose, (len(data) - start) // size)
        self._packets_to_lose -= lost
        data = data[:start] + data[start + lost * size :]
        return data[:size] + data if data and self._strikes("repeat") else data

    def _damaged_bytes(self, data: bytes) -> bytes:
        if struck := self._strikes("cut"):
            where = int(struck.random.integers(len(data)))
            # A line of text loses its end; a block or a stream may also lose one byte in the middle.
            one_byte = not data.isascii() and struck.random.random() < 0.5
            data = data[:where] + (data[where + 1 :] if one_byte else b"")
        if data and (struck := self._strikes("garble")):
            where = int(struck.random.integers(len(data)))
            noise = struck.random.integers(128, 256, struck.random.integers(1, 4)).astype("u1").tobytes()
            data = data[:where] + noise + data[where:]
        return data

    def _strikes(self, kind: str) -> Strikes | None:
        now, streaming = self._twin.clock.now(), self._port.due(1) is not None
        if streaming and now < self._calm_until:
            return None
        struck = self._twin.schedule.strike(kind, self._twin.role)
        if struck and streaming:
            self._calm_until = now + BETWEEN_STRIKES
        return struck

    def _require_link(self) -> None:
        if self._broken:
            raise ConnectionResetError("an injected fault")


def _packet_size(data: bytes) -> int:
    """A twin sends whole packets, and each starts with the same byte."""
    for size in range(3, min(len(data) // 2, LONGEST_PACKET) + 1):
        if len(data) % size == 0 and not data[::size].strip(data[:1]):
            return size
    return len(data)
