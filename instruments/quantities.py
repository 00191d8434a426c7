"""Field types for typed files. Each is a plain SI float; its unit tells the edge how to parse text into it."""

from typing import Annotated, Any

import msgspec
from msgspec import Meta


class Spec(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A table of a typed file, or a value that is stored with a run."""


Hertz = Annotated[float, Meta(gt=0, extra={"unit": "Hz"})]
HertzOrZero = Annotated[float, Meta(ge=0, extra={"unit": "Hz"})]
Seconds = Annotated[float, Meta(ge=0, extra={"unit": "s"})]
Volts = Annotated[float, Meta(extra={"unit": "V"})]
PositiveVolts = Annotated[float, Meta(ge=0, extra={"unit": "V"})]
VoltsPeakToPeak = Annotated[float, Meta(gt=0, extra={"unit": "Vpp"})]
Amperes = Annotated[float, Meta(ge=0, extra={"unit": "A"})]
Ohms = Annotated[float, Meta(ge=0, extra={"unit": "ohm"})]
PositiveOhms = Annotated[float, Meta(gt=0, extra={"unit": "ohm"})]
Farads = Annotated[float, Meta(ge=0, extra={"unit": "F"})]
Celsius = Annotated[float, Meta(gt=-273.15, extra={"unit": "degC"})]
Decibels = Annotated[float, Meta(extra={"unit": "dB"})]
NegativeDecibels = Annotated[float, Meta(lt=0, extra={"unit": "dB"})]
Degrees = Annotated[float, Meta(extra={"unit": "deg"})]
Gain = Annotated[float, Meta(gt=0, extra={"unit": "V/V"})]
VoltageDensity = Annotated[float, Meta(ge=0, extra={"unit": "V/rtHz"})]
CurrentDensity = Annotated[float, Meta(ge=0, extra={"unit": "A/rtHz"})]
Share = Annotated[float, Meta(ge=0, lt=1, extra={"unit": "%"})]
SignedShare = Annotated[float, Meta(gt=-1, lt=1, extra={"unit": "%"})]


def patched(base: Any, patch: dict[str, Any]) -> Any:
    """A copy of the struct `base` with the keys of `patch` replaced, through nested tables."""
    return msgspec.convert(merged(msgspec.to_builtins(base), patch), type(base))


def merged(base: dict[str, Any], patch: dict[str, Any]) -> dict[str, Any]:
    result = dict(base)
    for key, value in patch.items():
        old = result.get(key)
        result[key] = merged(old, value) if isinstance(value, dict) and isinstance(old, dict) else value
    return result
