"""Drivers by role and model. A driver's module is imported only when a bench names it."""

import importlib
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple

from instruments.clock import Clock
from instruments.drivers.identity import identify, model_field
from instruments.errors import BenchError, UsageError, nearest
from instruments.links import Link
from instruments.roles import Instrument
from instruments.spec import ROLES, InstrumentSpec

__all__ = ["DRIVERS", "Entry", "detect", "entries_for", "find_entry", "identify", "make_driver", "register"]


class Entry(NamedTuple):
    role: str
    model: str  # as `labbench list instruments` shows it
    pattern: str  # matches the model field of *IDN?, and may stand for `model` in a bench file
    driver: str | Callable[..., Instrument]  # module:class in this package, or the class itself
    description: str = ""
    serial: Mapping[str, int] = {}  # factory settings of its RS-232 port, by PyVISA's names

    def matches(self, model: str) -> bool:
        return model.casefold() == self.model.casefold() or bool(re.fullmatch(self.pattern, model, re.IGNORECASE))


_8N2 = {"baud_rate": 9600, "stop_bits": 20}  # VISA counts tenths of a bit
_XON_XOFF = {"baud_rate": 57600, "flow_control": 1}

# The first match wins, so the narrower pattern goes first.
DRIVERS = [
    Entry("generator", "33509B", r"335(09|10|19|20)B", "keysight_33500:Keysight33509", "Keysight 33500B without arb"),
    Entry("generator", "33500B", r"33[56]\d\d[AB]", "keysight_33500:Keysight33500", "Keysight 33500B, 33600A"),
    Entry("generator", "SDG1000X", r"SDG1\d{3}X", "siglent_sdg:SiglentSDG1000X", "Siglent SDG1000X"),
    Entry("generator", "SDG2000X", r"SDG2\d{3}X", "siglent_sdg:SiglentSDG2000X", "Siglent SDG2000X"),
    Entry("generator", "DG1000Z", r"DG10\d\dZ", "rigol_dg1000z:RigolDG1000Z", "Rigol DG1000Z"),
    Entry("generator", "DS360", r"DS360", "srs_ds360:SrsDS360", "Stanford Research DS360", _8N2),
    Entry("digitizer", "34465A", r"344(65|70)A", "keysight_34465:Keysight34465", "Keysight 34465A, 34470A"),
    Entry("digitizer", "DMM6500", r"(MODEL )?DMM6500", "keithley_dmm:KeithleyDMM6500", "Keithley DMM6500"),
    Entry("digitizer", "DMM7510", r"(MODEL )?DMM7510", "keithley_dmm:KeithleyDMM7510", "Keithley DMM7510"),
    Entry(
        "digitizer",
        "InfiniiVision",
        r"(DSO|MSO|EDU)-?X ?[1-46]\d{3}[AGT]",
        "keysight_infiniivision:KeysightInfiniiVision",
        "Keysight InfiniiVision X-series",
    ),
    Entry("digitizer", "DS1000Z", r"(DS|MSO)1\d{3}Z.*", "rigol_scopes:RigolDS1000Z", "Rigol DS1000Z, MSO1000Z"),
    Entry("digitizer", "DHO800", r"DHO[89]\d\dS?", "rigol_scopes:RigolDHO", "Rigol DHO800, DHO900"),
    Entry("supply", "E36312A", r"E3631[23]A", "bench_supplies:KeysightE36312", "Keysight E36312A, E36313A"),
    Entry("supply", "DP832", r"DP832A?", "bench_supplies:RigolDP832", "Rigol DP832"),
    Entry("supply", "2450", r"(MODEL )?2450", "keithley_smu:Supply2450", "Keithley 2450"),
    Entry("supply", "2400", r"(MODEL )?240[01]", "keithley_smu:Supply2400", "Keithley 2400, 2401"),
    Entry("current_source", "2450", r"(MODEL )?2450", "keithley_smu:CurrentSource2450", "Keithley 2450"),
    Entry("current_source", "2400", r"(MODEL )?240[01]", "keithley_smu:CurrentSource2400", "Keithley 2400, 2401"),
    Entry("switch", "34970A", r"3497[02]A", "keysight_34970:Keysight34970", "Keysight 34970A, 34972A", _XON_XOFF),
    Entry("switch", "DAQ970A", r"DAQ97[03]A", "keysight_34970:Keysight34970", "Keysight DAQ970A, DAQ973A"),
    Entry("chamber", "F4T", r"F4T.*", "watlow_f4t:WatlowF4T", "a chamber with a Watlow F4T controller"),
]


def register(entry: Entry) -> None:
    """Adds a user's driver. It goes before the shipped ones, and replaces one of the same role and model."""
    if entry.role not in ROLES:
        raise UsageError(f"The driver for '{entry.model}' has the role '{entry.role}'. {nearest(entry.role, ROLES)}")
    try:
        re.compile(entry.pattern)
    except re.error as error:
        raise UsageError(f"The pattern of the driver for '{entry.model}' is no regular expression: {error}.") from None
    DRIVERS[:] = [entry, *(other for other in DRIVERS if (other.role, other.model) != (entry.role, entry.model))]


def entries_for(identity: str) -> list[Entry]:
    """The driver for each role that the instrument with this *IDN? reply can take."""
    found: dict[str, Entry] = {}
    for entry in DRIVERS:
        if entry.matches(model_field(identity)):
            found.setdefault(entry.role, entry)
    return list(found.values())


def find_entry(role: str, model: str) -> Entry:
    entries = [entry for entry in DRIVERS if entry.role == role]
    if entry := next((entry for entry in entries if entry.matches(model.strip())), None):
        return entry
    roles = dict.fromkeys(f"[{entry.role}]" for entry in DRIVERS if entry.matches(model.strip()))
    remedy = f"It goes under {' or '.join(roles)}." if roles else nearest(model, [entry.model for entry in entries])
    raise UsageError(f"[{role}] model '{model}' has no driver. {remedy}")


def detect(role: str, resource: str, link: Link) -> Entry:
    identity = identify(link)
    entries = {entry.role: entry for entry in entries_for(identity)}
    if role in entries:
        return entries[role]
    remedy = (
        f"It goes under {' or '.join(f'[{other}]' for other in entries)}; correct `resource` in the bench file."
        if entries
        else "`labbench list instruments` shows the models that have one."
    )
    raise BenchError(f"The {role} at {resource} is '{identity}', which has no {role} driver. {remedy}")


def make_driver(role: str, spec: InstrumentSpec, link: Link, clock: Clock) -> Instrument:
    entry = find_entry(role, spec.model or "")
    driver = entry.driver
    if isinstance(driver, str):
        module, name = driver.split(":")
        driver = getattr(importlib.import_module(f"{__name__}.{module}"), name)
    assert not isinstance(driver, str)
    return driver(link, clock, spec, role, entry.pattern)
