"""Serves the twins on loopback sockets, so that a run reaches them through VISA as it reaches hardware."""

import contextlib
import select
import socket
import socketserver
import threading
from collections.abc import Sequence
from typing import Self

from instruments.clock import WallClock
from instruments.simulated.bench import SimulatedBench
from instruments.simulated.chip import ChipSpec
from instruments.simulated.faults import Fault, inject
from instruments.simulated.wire import Twin

STREAM_INTERVAL = 0.002  # wall seconds between two bursts of a stream
IDLE_INTERVAL = 0.05


class _SharedClock(WallClock):
    """A twin that waits lets go of the circuit, so that the others keep answering."""

    def __init__(self, speed: float) -> None:
        super().__init__(speed)
        self.circuit_lock = threading.Condition()

    def sleep(self, seconds: float) -> None:
        deadline = self.now() + seconds
        while (left := deadline - self.now()) > 0:
            self.circuit_lock.wait(left / self.speed)

    def set_speed(self, speed: float) -> None:
        with self.circuit_lock:
            super().set_speed(speed)
            self.circuit_lock.notify_all()


class _ClockListener(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, clock: _SharedClock) -> None:
        super().__init__(("127.0.0.1", 0), _ClockConnection)
        self.clock = clock
        self.full_speed = clock.speed


class _ClockConnection(socketserver.StreamRequestHandler):
    """Each line is a speed, which holds while the connection does: a killed run leaves the clock as it found it."""

    server: _ClockListener

    def handle(self) -> None:
        clock, full = self.server.clock, self.server.full_speed
        speed = full
        with contextlib.suppress(OSError, ValueError):
            while min(full, 1.0) <= (asked := float(self.rfile.readline(100))) <= full:
                clock.set_speed(speed := asked)
                self.wfile.write(b"ok\n")
        if speed != full:
            clock.set_speed(full)


class _Listener(socketserver.ThreadingTCPServer):
    daemon_threads = True

    def __init__(self, twin: Twin, lock: threading.Condition, stopping: threading.Event) -> None:
        super().__init__(("127.0.0.1", 0), _Connection)
        self.twin = twin
        self.lock = lock
        self.stopping = stopping


class _Connection(socketserver.BaseRequestHandler):
    server: _Listener

    def handle(self) -> None:
        client: socket.socket = self.request
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with contextlib.suppress(OSError):
            with self.server.lock:
                port = self.server.twin.connect()
            interval = IDLE_INTERVAL
            while not self.server.stopping.is_set():
                data = client.recv(1 << 20) if select.select([client], [], [], interval)[0] else None
                if data == b"":
                    return
                with self.server.lock:
                    if data:
                        port.send(data)
                    reply = port.poll()
                    interval = IDLE_INTERVAL if port.due(1) is None else STREAM_INTERVAL
                client.sendall(reply)


class BenchServer:
    """A context manager. `spec` describes the served bench."""

    def __init__(self, chip: ChipSpec, seed: int = 0, speed: float = 1.0, faults: Sequence[Fault] = ()) -> None:
        clock = _SharedClock(speed)
        self.bench = SimulatedBench(chip, seed, clock)
        self.faults = inject(self.bench, faults).faults
        self._stopping = threading.Event()
        self._listeners: dict[str, socketserver.TCPServer] = {
            role: _Listener(twin, clock.circuit_lock, self._stopping) for role, twin in self.bench.twins.items()
        }
        if speed > 1:
            self._listeners["clock"] = _ClockListener(clock)
        self.ports = {role: listener.server_address[1] for role, listener in self._listeners.items()}
        self.spec = self.bench.served_spec(self.ports, speed)

    def __enter__(self) -> Self:
        for listener in self._listeners.values():
            threading.Thread(target=listener.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopping.set()
        for listener in self._listeners.values():
            listener.shutdown()
            listener.server_close()
