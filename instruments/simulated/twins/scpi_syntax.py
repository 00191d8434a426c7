"""IEEE 488.2 and SCPI syntax, as an instrument parses it."""

import itertools
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Generic, TypeVar

T = TypeVar("T")

ERROR_TEXTS = {
    -102: "Syntax error",
    -104: "Data type error",
    -108: "Parameter not allowed",
    -109: "Missing parameter",
    -113: "Undefined header",
    -114: "Header suffix out of range",
    -161: "Invalid block data",
    -211: "Trigger ignored",
    -213: "Init ignored",
    -221: "Settings conflict",
    -222: "Data out of range",
    -223: "Too much data",
    -224: "Illegal parameter value",
    -230: "Data corrupt or stale",
    -241: "Hardware missing",
    -350: "Queue overflow",
}
_TOKEN = re.compile(rb"\"[^\"\n]*\"|'[^'\n]*'|\([^)\n]*\)|#[1-9]|[\n;,]")
_NODE = re.compile(r"(\[)?:?(\*?[A-Za-z][A-Za-z0-9]*)(\[n\]|<n>)?:?\]?")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class ScpiError(Exception):
    def __init__(self, code: int, text: str | None = None) -> None:
        self.code = code
        self.text = text or ERROR_TEXTS[code]


def split(data: bytes, separator: bytes) -> list[bytes]:
    """Splits outside strings, channel lists and definite blocks. The last piece is what follows the last separator."""
    pieces, start, position = [], 0, 0
    while match := _TOKEN.search(data, position):
        position = match.end()
        if match[0] == separator:
            pieces.append(data[start : match.start()])
            start = position
        elif match[0][:1] == b"#":
            digits = data[position : position + int(match[0][1:])]
            position += len(digits) + int(digits) if digits.isdigit() else 0
    return [*pieces, data[start:]]


def short_form(word: str) -> str:
    return "".join(letter for letter in word if not letter.islower())


def definite_block(data: bytes) -> bytes:
    return f"#{len(str(len(data)))}{len(data)}".encode() + data


class Headers(Generic[T]):
    """Finds a header among patterns written as the manuals do: `[SOURce[n]:]VOLTage:OFFSet`."""

    def __init__(self, patterns: dict[str, T]) -> None:
        self._spellings: dict[tuple[str, ...], list[tuple[list[tuple[str, bool]], T]]] = {}
        self._short: dict[str, str] = {}
        for pattern, value in patterns.items():
            for nodes in self._expand(pattern):
                self._short |= {
                    form: short_form(word) for word, _ in nodes for form in (word.upper(), short_form(word))
                }
                key = (*(short_form(word) for word, _ in nodes), "?" * pattern.endswith("?"))
                self._spellings.setdefault(key, []).append((nodes, value))

    def find(self, words: list[str], query: bool) -> tuple[T, int | None]:
        """The pattern's value and the numeric suffix, if there is one."""
        stems = [word if word in self._short else word.rstrip("0123456789") for word in words]
        suffixes = [word[len(stem) :] for word, stem in zip(words, stems, strict=True)]
        for nodes, value in self._spellings.get((*(self._short.get(stem, "") for stem in stems), "?" * query), []):
            if all(
                stem in (word.upper(), short_form(word)) and (numbered or not suffix)
                for stem, suffix, (word, numbered) in zip(stems, suffixes, nodes, strict=True)
            ):
                return value, next((int(suffix) for suffix in suffixes if suffix), None)
        raise ScpiError(-113)

    @staticmethod
    def _expand(pattern: str) -> Iterator[list[tuple[str, bool]]]:
        choices = [
            [(word, bool(number)), None] if optional else [(word, bool(number))]
            for optional, word, number in _NODE.findall(pattern)
        ]
        return ([node for node in chosen if node] for chosen in itertools.product(*choices))


@dataclass(frozen=True)
class Call:
    """One command's suffix and arguments."""

    suffix: int
    arguments: list[bytes]
    numbered: bool = False  # whether the suffix was written

    def text(self, index: int = 0) -> str:
        if index >= len(self.arguments):
            raise ScpiError(-109)
        return self.arguments[index].decode("latin-1").strip().strip("\"'")

    def number(self, index: int = 0, **words: float) -> float:
        """`words` gives the values of MIN, MAX and the like."""
        text = self.text(index).upper()
        if _NUMBER.fullmatch(text):
            return math.inf if float(text) >= 9.9e37 else float(text)
        for short, long in (("MIN", "MINIMUM"), ("MAX", "MAXIMUM"), ("DEF", "DEFAULT"), ("INF", "INFINITY")):
            if text in (short, long) and short in words:
                return words[short]
        raise ScpiError(-104)

    def boolean(self, index: int = 0) -> bool:
        return self.choice("ON", "OFF", "1", "0", index=index) in ("ON", "1")

    def choice(self, *words: str, index: int = 0) -> str:
        """The short form of the word given."""
        text = self.text(index).upper()
        for word in words:
            if text in (word.upper(), short_form(word)):
                return short_form(word)
        raise ScpiError(-224)

    def quoted(self, *words: str, index: int = 0) -> str:
        """A choice that must stand in quotes."""
        if self.text(index) and self.arguments[index].strip()[:1] not in (b'"', b"'"):
            raise ScpiError(-104)
        return self.choice(*words, index=index)

    def channels(self, index: int = 0) -> list[int]:
        match = re.fullmatch(r"\(@([\d,: ]+)\)", self.text(index))
        try:
            spans = [[int(end) for end in item.split(":")] for item in match[1].split(",")] if match else []
        except ValueError:
            spans = []
        if not spans or any(span[-1] - span[0] > 1000 for span in spans):
            raise ScpiError(-102)
        return [number for span in spans for number in range(span[0], span[-1] + 1)]

    def block(self, index: int = 0) -> bytes | None:
        """None if the argument is not a block."""
        data = self.arguments[index].lstrip() if index < len(self.arguments) else b""
        if not (data[:1] == b"#" and data[1:2].isdigit()):
            return None
        start = 2 + int(data[1:2])
        if not data[2:start].isdigit() or len(data) < start + int(data[2:start]):
            raise ScpiError(-161)
        return data[start : start + int(data[2:start])]
