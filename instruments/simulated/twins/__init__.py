"""Twins by role and model. A twin's module is imported only when a bench uses it."""

import importlib

from instruments.errors import UsageError, nearest
from instruments.simulated.circuit import Circuit
from instruments.simulated.wire import Twin

_SOURCE_METERS = {"2450": "keithley_smu:Keithley2450Twin", "2400": "keithley_smu:Keithley2400Twin"}
TWINS = {
    "generator": {
        "33500B": "keysight_33500:Keysight33500Twin",
        "SDG1000X": "siglent_sdg:SiglentSDG1000XTwin",
        "SDG2000X": "siglent_sdg:SiglentSDG2000XTwin",
        "DG1000Z": "rigol_dg1000z:RigolDG1000ZTwin",
        "DS360": "srs_ds360:SrsDS360Twin",
    },
    "digitizer": {
        "34465A": "keysight_34465:Keysight34465Twin",
        "DMM6500": "keithley_dmm:KeithleyDMM6500Twin",
        "DMM7510": "keithley_dmm:KeithleyDMM7510Twin",
        "InfiniiVision": "keysight_infiniivision:KeysightInfiniiVisionTwin",
        "DS1000Z": "rigol_scopes:RigolDS1000ZTwin",
        "DHO800": "rigol_scopes:RigolDHOTwin",
    },
    "supply": {
        **_SOURCE_METERS,
        "E36312A": "bench_supplies:KeysightE36312Twin",
        "DP832": "bench_supplies:RigolDP832Twin",
    },
    "current_source": _SOURCE_METERS,
    "switch": {"34970A": "keysight_34970:Keysight34970Twin", "DAQ970A": "keysight_34970:KeysightDaq970Twin"},
    "chamber": {"F4T": "watlow_f4t:WatlowF4TTwin"},
}


def make_twin(circuit: Circuit, role: str, model: str) -> Twin:
    models = TWINS.get(role, {})
    if model not in models:
        raise UsageError(f"There is no simulated {role} '{model}'. {nearest(model, models)}")
    module, name = models[model].split(":")
    twin: Twin = getattr(importlib.import_module(f"{__name__}.{module}"), name)(circuit, role, model)
    return twin
