"""Eval boards, by the `kind` in the bench file."""

from collections.abc import Callable

from instruments.boards.analog import AnalogBoard
from instruments.boards.streaming import StreamingBoard
from instruments.clock import Clock
from instruments.errors import UsageError, nearest
from instruments.links import Link
from instruments.roles import Board, Digitizer
from instruments.spec import BoardSpec

KINDS = {
    "analog": "an analog output that the digitizer reads",
    "serial": "converter codes over a serial link, described in a board file",
}


def make_board(spec: BoardSpec, link: Callable[[], Link], clock: Clock, digitizer: Digitizer | None) -> Board:
    if spec.kind == "analog":
        if digitizer is None:
            raise UsageError("An analog board needs a [digitizer] in the bench file to read its output.")
        return AnalogBoard(spec, digitizer)
    if spec.kind == "serial":
        if spec.stream is None or spec.port is None:
            raise UsageError("A serial board needs `port`, and a board `file` or a [board.stream] table.")
        return StreamingBoard(spec, spec.stream, link(), clock)
    raise UsageError(f"[board] kind '{spec.kind}' is unknown. {nearest(spec.kind, KINDS)}")
