"""CSV that a spreadsheet opens safely."""

import csv
from collections.abc import Iterable
from pathlib import Path

from labbench.exports.rows import COLUMNS, rows
from labbench.runs import Run


def write(path: Path, runs: Iterable[Run]) -> None:
    # The byte-order mark is what tells Excel that it is UTF-8.
    with path.open("w", encoding="utf-8-sig", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(COLUMNS)
        for run in runs:
            writer.writerows(map(_inert, row) for row in rows(run))


def _inert(cell: object) -> object:
    """An apostrophe ahead of what a spreadsheet would take as a formula."""
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, str) and (cell.lstrip()[:1] in ("=", "+", "-", "@") or cell[:1] in ("\t", "\r")):
        return f"'{cell}"
    return cell
