"""TOML to typed structs and back. The unit on each field says how its text is read."""

import functools
import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from instruments.errors import UsageError, nearest
from instruments.wiring import Network
from labbench.files.text import read_text
from labbench.units import format_quantity, parse_network, parse_quantity

T = TypeVar("T")
DEEPEST = 16
_TOML_WORDS = {
    "array": "a list",
    "object": "a table",
    "str": "text in quotes",
    "int": "a whole number",
    "float": "a number",
    "bool": "true or false",
}
# tomllib takes time and memory by the square of a dotted key's length, so the worst are refused unread.
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+"""
_ENDLESS_KEY = re.compile(rf"(?:^|[\[{{,])(?:{_KEY_PART}\.){{{4 * DEEPEST}}}", re.MULTILINE)


def read_toml(path: Path) -> dict[str, Any]:
    return parse_toml(read_text(path), path)


def parse_toml(text: str, origin: object) -> dict[str, Any]:
    try:
        table = None if _ENDLESS_KEY.search(text) else tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise UsageError(f"{origin} is not valid TOML: {error}. {_toml_remedy(text, str(error))}") from None
    if table is None or _too_deep(table, DEEPEST):
        raise UsageError(f"{origin} nests tables more than {DEEPEST} deep. Is it the right file?")
    return table


def _toml_remedy(text: str, problem: str) -> str:
    number = re.search(r"at line (\d+)", problem)
    line = (text.split("\n")[int(number[1]) - 1] if number else text.strip().rpartition("\n")[2]).strip()
    if problem.startswith(("Cannot overwrite", "Cannot declare", "Cannot redefine", "Duplicate")):
        remedy = "A key or a [table] may stand only once; a table that repeats has double brackets, as [[limit]]."
    elif "\\" in line:
        remedy = "Write a Windows path with forward slashes, or in single quotes."
    elif re.fullmatch(r"[\w.]+\s*=\s*[^\s\"'\[{][^\"']*", line):
        remedy = 'Put text, and values with units, in quotes: "50 Hz".'
    else:
        remedy = 'Each line is `key = "value"` or a `[table]`, with its quotes and brackets closed.'
    return f"The line is {line[:80]!r}. {remedy}".replace("\\\\", "\\")


def _too_deep(value: Any, allowed: int) -> bool:
    children = value.values() if isinstance(value, dict) else value if isinstance(value, list) else None
    return children is not None and (allowed == 0 or any(_too_deep(child, allowed - 1) for child in children))


def convert(table: dict[str, Any], kind: type[T], origin: object) -> T:
    try:
        return msgspec.convert(_parsed(table, _info(kind), ""), kind)
    except UsageError as error:
        raise UsageError(f"{origin}: {error}") from None
    except msgspec.ValidationError as error:
        problem, _, where = str(error).partition(" - at ")
        where = where.strip("`$.")
        where = re.sub(r"\[(\d+)\]", lambda index: f"[{int(index[1]) + 1}]", where)  # as `_parsed` counts
        remedy = "Correct it there."
        if problem == "Expected `array`, got `object`":
            remedy = f"Head each entry with double brackets: [[{where}]]."
        problem = re.sub(r"`(\w+)( \| null)?`", lambda kind: _TOML_WORDS.get(kind[1], kind[0]), problem)
        raise UsageError(f"{origin}: {where + ': ' if where else ''}{problem}. {remedy}") from None


def to_toml(value: msgspec.Struct) -> str:
    """With units, and without what is at its default."""
    import tomli_w

    return tomli_w.dumps(_written(value, _info(type(value))))


_info: Callable[[Any], inspect.Type] = functools.cache(inspect.type_info)


def _unwrapped(info: inspect.Type) -> tuple[inspect.Type, dict[str, Any]]:
    """Without `| None` and annotations. TOML has no null."""
    extra: dict[str, Any] = {}
    while True:
        if isinstance(info, inspect.Metadata):
            extra, info = extra | (info.extra or {}), info.type
        elif isinstance(info, inspect.UnionType) and info.includes_none and len(info.types) == 2:
            info = next(member for member in info.types if not isinstance(member, inspect.NoneType))
        else:
            return info, extra


def _parsed(value: Any, info: inspect.Type, where: str, partial: bool = False) -> Any:
    info, extra = _unwrapped(info)
    if "patch_of" in extra:
        return _parsed(value, _info(extra["patch_of"]), where, partial=True)
    if isinstance(info, inspect.StructType) and info.cls is not Network and isinstance(value, dict):
        return _parsed_table(value, info, where, partial)
    if isinstance(info, inspect.DictType) and isinstance(value, dict):
        if isinstance(info.key_type, inspect.LiteralType):
            _check_keys(value, list(map(str, info.key_type.values)), where)
        return {key: _parsed(item, info.value_type, f"{where}.{key}", partial) for key, item in value.items()}
    if isinstance(info, inspect.VarTupleType | inspect.TupleType) and isinstance(value, list):
        item_type = info.item_type if isinstance(info, inspect.VarTupleType) else info.item_types[0]
        return [_parsed(item, item_type, f"{where}[{number}]") for number, item in enumerate(value, 1)]
    try:
        return _parsed_value(value, info, extra)
    except UsageError as error:
        raise UsageError(f"{where.lstrip('.')}: {error}") from None


def _parsed_table(table: dict[str, Any], info: inspect.StructType, where: str, partial: bool) -> dict[str, Any]:
    fields = {field.encode_name: field for field in info.fields}
    _check_keys(table, list(fields), where)
    for name, field in fields.items():
        if field.required and name not in table and not partial:
            raise UsageError(f"{where.lstrip('.') or 'the file'} lacks '{name}'. Add it.")
    return {key: _parsed(item, fields[key].type, f"{where}.{key}", partial) for key, item in table.items()}


def _check_keys(table: dict[str, Any], valid: list[str], where: str) -> None:
    for key in table:
        if key not in valid:
            raise UsageError(f"unknown key '{key}'{f' in {where[1:]}' if where else ''}. {nearest(key, valid)}")


def _parsed_value(value: Any, info: inspect.Type, extra: dict[str, Any]) -> Any:
    if isinstance(info, inspect.StructType) and info.cls is Network:
        return msgspec.to_builtins(parse_network(value))
    if isinstance(info, inspect.FloatType):
        number = parse_quantity(value, extra.get("unit", ""))
        for limit, word, holds in (
            (info.gt, "above", float.__gt__),
            (info.ge, "at least", float.__ge__),
            (info.lt, "below", float.__lt__),
            (info.le, "at most", float.__le__),
        ):
            if limit is not None and not holds(number, float(limit)):
                raise UsageError(f"'{value}' must be {word} {format_quantity(limit, extra.get('unit', ''))}.")
        return number
    if isinstance(info, inspect.StrType) and type(value) is int:  # channels = [1, 2]
        return str(value)
    if isinstance(info, inspect.IntType) and isinstance(value, str) and re.fullmatch(r"[0-9]{1,18}", value):
        return int(value)  # baud = "115200", quoted as the values with units are
    if isinstance(info, inspect.LiteralType) and value not in info.values:
        raise UsageError(f"'{value}' is unknown. {nearest(str(value), map(str, info.values))}")
    return value


def _written(value: Any, info: inspect.Type) -> Any:
    info, extra = _unwrapped(info)
    if isinstance(value, Network):
        return str(value)
    if isinstance(value, msgspec.Struct) and isinstance(info, inspect.StructType):
        defaults = {
            f.name: f.default if f.default_factory is msgspec.NODEFAULT else f.default_factory() for f in info.fields
        }
        items = ((field, getattr(value, field.name)) for field in info.fields)
        return {f.encode_name: _written(item, f.type) for f, item in items if item not in (None, defaults[f.name])}
    if isinstance(info, inspect.DictType):
        return {key: _written(item, info.value_type) for key, item in value.items()}
    if isinstance(info, inspect.VarTupleType | inspect.TupleType):
        item_type = info.item_type if isinstance(info, inspect.VarTupleType) else info.item_types[0]
        return [_written(item, item_type) for item in value]
    return format_quantity(value, extra["unit"], 14) if "unit" in extra else value
