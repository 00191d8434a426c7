"""The one place where a user's text file becomes text, whichever way it was saved."""

import codecs
from pathlib import Path

from instruments.errors import UsageError

LARGEST_SETTINGS_FILE = 4 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    try:
        if path.stat().st_size > limit:
            raise UsageError(
                f"{path} is larger than {limit >> 20} MiB, the most for this kind of file. Is it the right one?"
            )
        return path.read_bytes()
    except FileNotFoundError:
        raise UsageError(f"There is no file {path}. Check its name and the folder.") from None
    except OSError as error:
        raise UsageError(f"Cannot read {path}: {error.strerror}. Name a file that you may read.") from None


def encoding_of(data: bytes) -> str:
    """By its mark, else UTF-16 by its zero bytes, else UTF-8 if it is valid, else Windows' Western code page."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:4096]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        if not data.isascii():
            data.decode("utf-8")
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8"


def read_text(path: Path, limit: int = LARGEST_SETTINGS_FILE) -> str:
    """With every kind of line end as a line feed."""
    data = read_bytes(path, limit)
    try:
        text = data.decode(encoding_of(data))
    except UnicodeDecodeError:
        raise UsageError(f"{path} is not text in an encoding that labbench knows. Save it as UTF-8.") from None
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
