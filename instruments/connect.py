"""Builds a bench from its file: a link and a driver for each instrument."""

from collections.abc import Callable
from functools import partial
from typing import Any

from instruments.bench import Bench
from instruments.boards import make_board
from instruments.clock import Clock, WallClock
from instruments.drivers import make_driver
from instruments.fixture import Fixture, Operator
from instruments.links import Link, RecordedLink, SerialLink, VisaLink
from instruments.spec import BenchSpec

LinkFactory = Callable[[str], Link]  # by role; the board's is "board"
TranscriptLog = Callable[[float, str, str, bytes], None]  # bench time, role, direction, bytes

BOARD_TIMEOUT = 3.0
DEFAULT_BAUD = 115200


def wired_link(spec: BenchSpec, role: str) -> Link:
    speed = spec.simulation.speed if spec.simulation else 1.0
    if role == "board":
        baud = spec.board.stream.baud if spec.board.stream else DEFAULT_BAUD
        return SerialLink("board", spec.board.port or "", baud, BOARD_TIMEOUT, speed)
    instrument = spec.instruments()[role]
    link = VisaLink(role, instrument.resource, spec.visa_library, instrument.timeout, speed)
    if instrument.baud:
        link.serial_settings["baud_rate"] = instrument.baud
    return link


def build_bench(
    spec: BenchSpec,
    *,
    links: LinkFactory | None = None,
    clock: Clock | None = None,
    log: TranscriptLog | None = None,
    operator: Operator | None = None,
) -> Bench:
    """The instruments are not opened yet."""
    time = clock or WallClock(spec.simulation.speed if spec.simulation else 1.0)

    def link_to(role: str) -> Link:
        link = (links or partial(wired_link, spec))(role)
        if log is None:
            return link
        return RecordedLink(link, lambda direction, data: log(time.now(), role, direction, data))

    drivers: dict[str, Any] = {
        role: make_driver(role, instrument, link_to(role), time) for role, instrument in spec.instruments().items()
    }
    board = make_board(spec.board, partial(link_to, "board"), time, drivers.get("digitizer"))
    return Bench(spec=spec, clock=time, board=board, fixture=Fixture(drivers.get("switch"), operator), **drivers)
