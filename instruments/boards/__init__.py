"""Eval boards, by the `kind` in the bench file."""

from collections.abc import Callable

from instruments.boards.analog import AnalogBoard
from instruments.boards.brainflow_board import BrainFlowBoard
from instruments.boards.cyton import Cyton
from instruments.boards.streaming import StreamingBoard
from instruments.clock import Clock
from instruments.errors import UsageError, nearest
from instruments.links import Link
from instruments.roles import Board, Digitizer
from instruments.spec import BoardSpec

# The link is made only by a board that needs one.
BoardDriver = Callable[[BoardSpec, Callable[[], Link], Clock, Digitizer | None], Board]

KINDS: dict[str, str] = {}
_DRIVERS: dict[str, BoardDriver] = {}


def register_board(kind: str, driver: BoardDriver, description: str = "") -> None:
    KINDS[kind], _DRIVERS[kind] = description, driver


register_board("analog", AnalogBoard, "an analog output that the digitizer reads")
register_board("serial", StreamingBoard, "converter codes over a serial link, described in a board file")
register_board("cyton", Cyton, "OpenBCI Cyton, with or without a Daisy")
register_board("brainflow", BrainFlowBoard, "any board that BrainFlow reads")


def make_board(spec: BoardSpec, link: Callable[[], Link], clock: Clock, digitizer: Digitizer | None) -> Board:
    if spec.kind not in _DRIVERS:
        raise UsageError(f"[board] kind '{spec.kind}' is unknown. {nearest(spec.kind, KINDS)}")
    return _DRIVERS[spec.kind](spec, link, clock, digitizer)
