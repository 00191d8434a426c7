"""A small table as a spreadsheet saves it: any separator, perhaps titles above it, and blank rows."""

import csv
import io
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path

from instruments.errors import UsageError
from labbench.files.text import read_text

LINES_SEARCHED = 50


@dataclass(frozen=True)
class Sheet:
    separator: str
    above: list[list[str]]
    headings: list[str]
    rows: dict[int, list[str]]  # by line number; each as long as the headings


def read_sheet(path: Path, is_heading: Callable[[list[str]], bool]) -> Sheet | None:
    """None if no row near the top passes for the headings."""
    text = read_text(path, plain=False)
    for separator in ",;\t|":
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=separator != "\t", strict=True)
        above: list[list[str]] = []
        sheet = None
        try:
            for row in reader:
                cells = [re.sub(r"[\u200b\ufeff]", "", cell).strip() for cell in row]
                if sheet is None and is_heading(cells):
                    sheet = Sheet(separator, above, cells, {})
                elif sheet is None and len(above) < LINES_SEARCHED:
                    above.append(cells)
                elif sheet is None:
                    break
                elif any(cells) and cells != sheet.headings and not cells[0].startswith("#"):
                    sheet.rows[reader.line_num] = _fitted(cells, sheet.headings, f"{path}, line {reader.line_num}")
        except csv.Error as error:
            if sheet:
                raise UsageError(f"{path}, line {reader.line_num}: {error}. Check its quotation marks.") from None
        if sheet:
            return sheet
    return None


def _fitted(cells: list[str], headings: list[str], where: str) -> list[str]:
    cells = cells + [""] * (len(headings) - len(cells))
    headed = [*headings, *[""] * (len(cells) - len(headings))]
    # An unquoted decimal comma moves the rest of the row along, even if only an empty cell is left over.
    torn = any(re.fullmatch(r"[+-]?\d+", a) and b[:1].isdigit() for a, b in pairwise(cells))
    if len(cells) > len(headings) and (torn or any(cells[len(headings) :])):
        raise UsageError(f"{where} has more cells than there are headings. If a value holds a comma, put it in quotes.")
    if stray := next((cell for cell, heading in zip(cells, headed, strict=True) if cell and not heading), None):
        raise UsageError(f"{where}: '{stray}' stands under no heading. Give its column one, or remove it.")
    return cells[: len(headings)]
