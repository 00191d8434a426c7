"""Drivers by role and model. A driver's module is imported only when a bench names it."""

import importlib
import re
from typing import NamedTuple

from instruments.clock import Clock
from instruments.errors import UsageError, nearest
from instruments.links import Link
from instruments.roles import Instrument
from instruments.spec import InstrumentSpec


class Entry(NamedTuple):
    role: str
    model: str  # as `labbench list instruments` shows it
    pattern: str  # matches the model in a bench file, and the model field of *IDN?
    driver: str  # module:class
    description: str


DRIVERS = [
    Entry("generator", "33500B", r"33[56]\d\d[AB]", "keysight_33500:Keysight33500", "Keysight 33500B, 33600A"),
    Entry("digitizer", "34465A", r"344(65|70)A", "keysight_34465:Keysight34465", "Keysight 34465A, 34470A"),
    Entry("supply", "2450", r"(MODEL )?2450", "keithley_2450:Keithley2450", "Keithley 2450"),
    Entry("switch", "34970A", r"3497[02]A", "keysight_34970:Keysight34970", "Keysight 34970A, 34972A"),
]


def make_driver(role: str, spec: InstrumentSpec, link: Link, clock: Clock) -> Instrument:
    entries = [entry for entry in DRIVERS if entry.role == role]
    model = spec.model or ""
    entry = next((entry for entry in entries if re.fullmatch(entry.pattern, model, re.IGNORECASE)), None)
    if entry is None:
        raise UsageError(f"[{role}] model '{model}' has no driver. {nearest(model, [e.model for e in entries])}")
    module, name = entry.driver.split(":")
    driver: Instrument = getattr(importlib.import_module(f"{__name__}.{module}"), name)(
        link, clock, spec, role, entry.pattern
    )
    return driver
