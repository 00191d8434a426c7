"""Delimited text: a block of numbers, with perhaps a row of names above it."""

import re
from pathlib import Path

import numpy as np

from instruments.errors import UsageError
from labbench.captures.capture import Capture, Channel
from labbench.files.text import read_text

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def read_delimited(path: Path) -> Capture:
    rows = [re.split(r"\s*[,;\t]\s*|\s+", line.strip(" \t,;")) for line in read_text(path, 1 << 31).splitlines()]
    rows = [row for row in rows if row != [""]]
    first = next((index for index, row in enumerate(rows) if all(map(_NUMBER.fullmatch, row))), None)
    try:
        table = np.array(rows[first:], float).T if first is not None else None
    except ValueError:
        table = None
    if table is None or first is None:
        raise UsageError(f"{path} holds no plain table of numbers. Save it with one row a sample.")
    named = first and len(rows[first - 1]) == len(table)
    names = rows[first - 1] if named else [str(number + 1) for number in range(len(table))]
    unit = "V" if any(word.lower() in ("volt", "volts") for row in rows[:first] for word in row) else None
    return Capture([Channel(name, unit, column) for name, column in zip(names, table, strict=True)], None)
