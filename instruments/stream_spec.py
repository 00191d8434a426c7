"""A serial board's protocol, as data."""

from typing import Annotated, Literal

from msgspec import Meta

from instruments.quantities import Hertz, Spec


class Frame(Spec, frozen=True, kw_only=True):
    """header, counter, one sample for each streamed channel, checksum."""

    header: str  # hex
    counter_bytes: Annotated[int, Meta(ge=0, le=4)] = 1
    sample_bytes: Annotated[int, Meta(ge=1, le=4)] = 2
    bits: Annotated[int, Meta(ge=1, le=32)] = 16
    byte_order: Literal["big", "little"] = "big"
    checksum: Literal["none", "sum8"] = "none"


class Commands(Spec, frozen=True, kw_only=True):
    start: str
    stop: str
    identify: str | None = None
    select: str | None = None  # streams only `{channels}`, a comma list
    rate: str | None = None  # sets `{rate}`
    terminator: str = "\n"
    acknowledge: str | None = None  # the reply to a command that was accepted


class Output(Spec, frozen=True, kw_only=True):
    scale: Annotated[float, Meta(gt=0, extra={"unit": "V"})]  # volts a code, at the converter
    command: str | None = None


class StreamSpec(Spec, frozen=True, kw_only=True):
    baud: Annotated[int, Meta(gt=0)]
    channels: Annotated[int, Meta(ge=1, le=1024)]
    rates: Annotated[tuple[Hertz, ...], Meta(min_length=1)]
    sinc_order: Annotated[int, Meta(ge=0, le=5)] = 0  # of the converter's decimation filter
    frame: Frame
    commands: Commands
    outputs: dict[str, Output]
