"""Limits saved from a spreadsheet, turned into the tables that a TOML limit file would give."""

import re
from pathlib import Path
from typing import Any

from instruments.errors import UsageError
from labbench.files.sheets import read_sheet
from labbench.files.text import read_text

PLACES = "where each limit stands"  # a key beside the file's own
SETTINGS = ("name", "description", "rule", "extends")
_SYNONYMS = {
    "metric": "metric parameter",
    "min": "min minimum lsl lower",
    "max": "max maximum usl upper",
    "unit": "unit units",
    "at": "at condition conditions",
    "note": "note notes comment comments description remark remarks",
    "ignored": "typ typical nominal",
}
_KEYS = {word: key for key, words in _SYNONYMS.items() for word in words.split()}
_EMPTY = ("", "-", "\u2013", "\u2014", "n/a")
_GROUPED = re.compile(r"(?<![\d.,])[1-9]\d{0,2}\.\d{3}(?![\deE])")
_BARE = re.compile(r"[+\-\u2212]?[\d.,]+([eE][+-]?\d+)?")


def is_sheet(path: Path) -> bool:
    """A TOML file may have been saved as .txt."""
    return not re.search(r"^\s*(\[\[|extends\s*=)", read_text(path), re.MULTILINE)


def read_limit_sheet(path: Path) -> dict[str, Any]:
    """One limit a row. A column that is none of the entry's own keys is a condition."""
    sheet = read_sheet(
        path, lambda cells: {"metric"} < (keys := {_heading(c)[0] for c in cells}) and bool(keys & {"min", "max"})
    )
    if sheet is None:
        raise UsageError(f"{path} has no row of headings with `metric` and `min` or `max`. Add one above the limits.")
    headings = [_heading(cell) for cell in sheet.headings]
    keys = [key for key, _ in headings if key not in ("", "note", "ignored")]
    if twice := next((key for key in keys if keys.count(key) > 1), None):
        raise UsageError(f"{path} has two columns for '{twice}'. Remove one.")
    table: dict[str, Any] = {"limit": [], PLACES: [f"line {number}" for number in sheet.rows]}
    for cells in sheet.above:
        filled = [cell for cell in cells if cell]
        if len(filled) == 2 and (key := filled[0].lower().rstrip(":")) in SETTINGS:
            table[key] = filled[1]
    values = {
        number: " ".join(cell for (key, _), cell in zip(headings, cells, strict=True) if key != "note")
        for number, cells in sheet.rows.items()
    }
    commas = any(re.search(r"\d,\d", text) for text in values.values())
    points = any(re.search(r"\d\.\d", _GROUPED.sub("", text)) for text in values.values())
    for number, cells in sheet.rows.items():
        try:
            if (commas or (sheet.separator == ";" and not points)) and (grouped := _GROUPED.search(values[number])):
                raise UsageError(
                    f"'{grouped[0]}' is ambiguous: the point may group thousands. Save the sheet without grouping."
                )
            table["limit"].append(_entry(headings, cells))
        except UsageError as error:
            raise UsageError(f"{path}, line {number}: {error}") from None
    return table


def _heading(cell: str) -> tuple[str, str]:
    """Its key, and the unit in brackets after it."""
    match = re.fullmatch(r"(.*?)\s*[(\[](.*)[)\]]", cell)
    name, unit = (match[1], match[2].strip()) if match else (cell, "")
    name = re.sub(r"\s+", "_", name.lower().removeprefix("at.").rstrip(".:").removesuffix(" limit"))
    return _KEYS.get(name, name), unit


def _entry(headings: list[tuple[str, str]], cells: list[str]) -> dict[str, Any]:
    row = {
        key: f"{cell} {unit}" if unit and _BARE.fullmatch(cell) else cell
        for (key, unit), cell in zip(headings, cells, strict=True)
        if cell.lower() not in _EMPTY and key != "ignored"
    }
    if notes := [cell for (key, _), cell in zip(headings, cells, strict=True) if key == "note" and cell]:
        row["note"] = "; ".join(notes)
    if "metric" not in row:
        raise UsageError("it names no metric. Fill that in on every row.")
    unit, listed = row.pop("unit", ""), row.pop("at", "")
    entry: dict[str, Any] = {key: row.pop(key) for key in ("metric", "min", "max", "note") if key in row}
    for key in ("min", "max"):
        if unit and _BARE.fullmatch(entry.get(key, "")):
            entry[key] += f" {unit}"
    for key in ("number", "bin"):
        if key in row:
            if not re.fullmatch(r"\d{1,10}([.,]0)?", row[key], re.ASCII):
                raise UsageError(f"{key} '{row[key]}' is not a whole number.")
            entry[key] = int(re.split(r"[.,]", row.pop(key))[0])
    for condition in filter(None, re.split(r"\s*(?:[;,\n]\s*|\s)(?=[a-z_]+\s*[=:])", listed.strip("{} "))):
        key, _, value = condition.replace(":", "=", 1).partition("=")
        if not value or key.strip() in row:
            raise UsageError(f"'{listed}' is no list of conditions. Write each once, as in frequency=50 Hz; rs=51k.")
        row[key.strip()] = value.strip(" \"';,")
    return entry | {"at": row}
