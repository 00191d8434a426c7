"""Text files: finds the table, says what each column is, and reads those that matter."""

import re
from pathlib import Path

import numpy as np

from instruments.errors import UsageError
from labbench.captures import labels
from labbench.captures.body import Body, read_body
from labbench.captures.capture import Column, Table, Unit
from labbench.captures.columns import assign_roles
from labbench.captures.header import Header, Heading
from labbench.captures.layout import Layout, find_layout
from labbench.files.text import WESTERN, encoding_of, read_bytes

LARGEST = 8 << 30
HEAD = 1 << 18  # bytes in which the table must start
MICROVOLTS = Unit("V", 1e-6)
BRAINFLOW_CHANNELS = {15: 4, 24: 8, 32: 16}  # by the number of columns: Ganglion, Cyton, Cyton with Daisy
_OTHER_CODE_PAGES = ("cp1251", "cp932", "gbk", "cp949", "cp1250")
_SEPARATOR_NAMES = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", None: "spaces"}


def read_delimited(path: Path, decimal: str | None = None) -> Table:
    data, encoding, saved_as = _bytes_of(path)
    head = data[:HEAD].split(b"\n")[: -1 if len(data) > HEAD else None][:5000]
    lines = [line.decode(encoding, "replace").rstrip("\r") for line in head]
    layout = find_layout(lines, decimal)
    header = Header(lines, layout)
    if header.headings[0].unit == Unit("Hz") or re.match(r"(?i)freq", header.headings[0].name):
        raise UsageError("its first column is a frequency, so it holds no waveform. Export the time-domain data.")

    kept = _kept(header, layout)
    offset = sum(len(line) + 1 for line in head[: layout.start])
    body = read_body(data, offset, encoding, layout, [heading.place for heading in kept])
    table = Table(
        _describe(layout, saved_as),
        [Column(h.name, values, h.unit) for h, values in zip(kept, body.columns, strict=True)],
        rate=header.rate(),
        promised=header.promised(),
        unused=[heading.name for heading in header.headings if heading not in kept and heading.name],
        interruptions=sorted({row for row, _, _ in body.text_lines if 0 < row < len(body.columns[0])}),
        from_simulator=any(labels.spice_probe(heading.name) for heading in kept),
        line_of=body.line_of,
    )
    headings = {id(column): heading for column, heading in zip(table.columns, kept, strict=True)}
    for column, heading in zip(table.columns, kept, strict=True):
        if layout.kinds[heading.place] == "clock":
            column.role, column.unit = "time", Unit("s")
    _digit_headings(table, body, lines[: layout.start + 2], layout)
    _add_fractions(table)
    assign_roles(table)
    _eeg_board(table, header)
    for column in table.columns:
        heading = headings[id(column)]
        if column.role == "signal":
            column.name = column.name or header.source_name(heading.place)
            column.unit = column.unit or header.signal_unit(heading)
        elif column.role == "time":
            column.unit = column.unit or header.time_unit()
    _report_lines(table, body, lines, layout)
    return table


def _bytes_of(path: Path) -> tuple[bytes, str, str]:
    """In an encoding of which ASCII is a part, and with line feeds. Also that encoding, and the file's own."""
    data = read_bytes(path, LARGEST)
    encoding = saved_as = encoding_of(data)
    if encoding == WESTERN:
        encoding = saved_as = _code_page(data[:4096])
    elif encoding != "utf-8":
        data, encoding = data.decode(encoding, "replace").encode(), "utf-8"
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", data[:4096].rstrip(b"\0"))) > 8:
        raise UsageError("it is in a binary format that labbench does not read. Export it as CSV, WAV, .npy or HDF5.")
    if re.search(rb"\r[^\r\n]", data[:HEAD]):
        data = re.sub(rb"\r+\n|\n\r|\r", b"\n", data)
    return data, encoding, saved_as


def _code_page(head: bytes) -> str:
    """Another than the Western one only if it gives the word for time, or a micro sign before a unit."""
    for encoding in _OTHER_CODE_PAGES:
        text = head.decode(encoding, "ignore").lower()
        if any(not word.isascii() for word in re.findall(rf"{labels.TIME_WORDS}|\u03bc[vs]\b", text)):
            return encoding
    return WESTERN


def _describe(layout: Layout, encoding: str) -> str:
    dialect, words = layout.dialect, ["text", encoding.removesuffix("-sig")]
    if len(layout.kinds) > 1:
        words.append(_SEPARATOR_NAMES.get(dialect.separator, f"'{dialect.separator}'"))
    return ", ".join(words + ["decimal commas"] * (dialect.decimal == ","))


def _kept(header: Header, layout: Layout) -> list[Heading]:
    """A time of day is slow to read and coarse, so a column of seconds goes before it."""
    kept = [heading for heading in header.headings if not labels.is_auxiliary(heading.name)] or header.headings
    numbers = [heading for heading in kept if layout.kinds[heading.place] == "number"]
    if "openbci" in header.text.lower() or any(labels.is_time(heading.name) for heading in numbers):
        return numbers
    return kept


def _digit_headings(table: Table, body: Body, lines: list[str], layout: Layout) -> None:
    """pandas heads unnamed columns 0, 1, 2, and a scope's channels may be called 1, 2, 3."""
    if any(column.name for column in table.columns) or len(lines) < layout.start + 2 or len(table.columns) < 2:
        return
    first, second = ([cell for cell in layout.dialect.split(line) if cell] for line in lines[-2:])
    counting = first in ([str(n + start) for n in range(len(table.columns))] for start in (0, 1))
    if counting and all(re.search(r"[.,]\d", cell) for cell in second[len(first) > 2 :]):
        if len(first) == 2:  # which a time of 0 with a value of 1 would also give
            table.warnings.append(
                f"Line {body.first_line} is read as samples. If it holds the headings, give --rows 1:"
            )
            return
        for column, name in zip(table.columns, first, strict=True):
            column.name, column.values = name, column.values[1:]
        body.first_line += 1


def _add_fractions(table: Table) -> None:
    """Keithley writes the whole seconds and their fraction in two columns."""
    fraction = next((column for column in table.columns if column.name.lower().startswith("fractional")), None)
    whole = next((c for c in table.columns if c.role == "time" or c.name.lower() == "seconds"), None)
    if fraction and whole:
        whole.values = whole.values - whole.values[0] + fraction.values
        table.columns = [column for column in table.columns if column is not fraction]


def _eeg_board(table: Table, header: Header) -> None:
    """OpenBCI's GUI and BrainFlow write a packet counter, the channels in microvolts, and then other things."""
    columns, count = table.columns, None
    if "openbci" in header.text.lower():
        named = sum(map(_is_exg, columns))
        by_width = 16 if len(columns) > 16 else 8 if len(columns) > 9 else 4 if len(columns) == 9 else len(columns) - 1
        count, maker = named or header.count("number of channels") or by_width, "OpenBCI GUI"
        if len(columns) == 9 and not named and table.rate != 200:  # a Cyton with no further columns, not a Ganglion
            count = 8
    elif _is_brainflow(columns):
        count, maker = BRAINFLOW_CHANNELS[len(columns)], "BrainFlow"
    if count is None:
        return
    table.format = f"{maker}; {table.format}"
    columns = sorted(columns, key=lambda column: (column.name.lower() != "sample index", not _is_exg(column)))
    for column in columns[1 : count + 1]:
        column.role, column.unit = "signal", column.unit or MICROVOLTS
    rest = columns[count + 1 :]
    table.unused += [column.name for column in rest if column.role == "signal" and column.name]
    table.columns = columns[: count + 1] + [column for column in rest if column.role == "stamp"]
    columns[0].role = "counter"


def _is_exg(column: Column) -> bool:
    return column.name.upper().startswith("EXG")


def _is_brainflow(columns: list[Column]) -> bool:
    """Its files have no header at all."""
    shaped = len(columns) in BRAINFLOW_CHANNELS and columns[-2].role == "stamp" and not any(c.name for c in columns)
    return shaped and bool(np.isin(columns[0].values[:1000], np.arange(256)).mean() > 0.9)


def _report_lines(table: Table, body: Body, lines: list[str], layout: Layout) -> None:
    above = [n for n, line in enumerate(lines[: layout.start], 1) if layout.holds_samples(layout.dialect.split(line))]
    if above:
        table.warnings.append(
            f"Line {above[0]} looks like samples, but text follows it; the table is read from line {layout.start + 1}."
        )
    if body.text_lines:
        _, number, text = body.text_lines[0]
        others = f", nor do {len(body.text_lines) - 1} more lines" if len(body.text_lines) > 1 else ""
        table.warnings.append(f"Line {number} ('{text[:40]}') holds no samples{others}.")
    if body.unreadable:
        rows = np.unique([row for row, _ in body.unreadable])
        table.warnings.append(f"'{body.unreadable[0][1][:40]}' is no number: {table.name_rows(rows)}.")
    if body.overfull:
        table.warnings.append(f"More numbers than the table has columns, not read: {table.name_rows(body.overfull)}.")
