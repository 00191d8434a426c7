"""Twins by role and model. A twin's module is imported only when a bench uses it."""

import importlib

from instruments.errors import UsageError, nearest
from instruments.simulated.circuit import Circuit
from instruments.simulated.wire import Twin

TWINS = {
    "generator": {"33500B": "keysight_33500:Keysight33500Twin"},
    "digitizer": {"34465A": "keysight_34465:Keysight34465Twin"},
    "supply": {"2450": "keithley_2450:Keithley2450Twin"},
    "switch": {"34970A": "keysight_34970:Keysight34970Twin"},
}


def make_twin(circuit: Circuit, role: str, model: str) -> Twin:
    models = TWINS.get(role, {})
    if model not in models:
        raise UsageError(f"There is no simulated {role} '{model}'. {nearest(model, models)}")
    module, name = models[model].split(":")
    twin: Twin = getattr(importlib.import_module(f"{__name__}.{module}"), name)(circuit, role, model)
    return twin
