"""Twins by role and model. A twin's module is imported only when a bench uses it."""

import importlib

from instruments.errors import UsageError, nearest
from instruments.simulated.circuit import Circuit
from instruments.simulated.wire import Twin

_SOURCE_METERS = {"2450": "keithley_smu:Keithley2450Twin", "2400": "keithley_smu:Keithley2400Twin"}
TWINS = {
    "generator": {"33500B": "keysight_33500:Keysight33500Twin"},
    "digitizer": {"34465A": "keysight_34465:Keysight34465Twin"},
    "supply": {**_SOURCE_METERS},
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
