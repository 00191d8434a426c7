"""PyMeasure's drivers, which were written against real units, operate the twins over loopback."""

import contextlib
import importlib

import numpy as np
import pytest
from pytest import approx

from instruments.simulated.server import BenchServer
from tests.instruments.drivers.benches import DRAWN, buffer_chip, feed

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


@contextlib.contextmanager
def client(name, role, model):
    maker, kind = name.split(".")
    driver = getattr(importlib.import_module(f"pymeasure.instruments.{maker}"), kind)
    with BenchServer(buffer_chip(**{role: model}), speed=20) as server:
        resource = getattr(server.spec, role).resource
        instrument = driver(resource, visa_library="@py", read_termination="\n", write_termination="\n")
        try:
            yield instrument, server.bench.circuit
            assert instrument.ask("SYST:ERR?").lstrip("+").startswith("0,")
        finally:
            instrument.adapter.close()


def test_33500():
    with client("agilent.Agilent33500", "generator", "33500B") as (generator, circuit):
        generator.shape, generator.frequency, generator.amplitude, generator.output = "SIN", 17, 0.5, True
        assert (generator.frequency, generator.amplitude, generator.output) == (17, 0.5, True)
        assert abs(circuit.environment.source.phasors[0]) == approx(0.5)  # twice, at the default load
        generator.data_volatile_clear()
        generator.data_arb("wave", np.round(32767 * np.sin(np.arange(64) * np.pi / 32)).astype(int))
        generator.arb_file, generator.shape, generator.arb_srate = "wave", "ARB", 640
        assert generator.shape == "ARB"
        assert circuit.environment.source.frequencies[0] == approx(10)


def test_dmm6500():
    with client("keithley.KeithleyDMM6500", "digitizer", "DMM6500") as (meter, circuit):
        feed(circuit, level=0.25)
        meter.measure_voltage(1)
        meter.voltage_nplc = 2
        assert (meter.mode, meter.voltage_range, meter.voltage_nplc) == ("voltage", 1, 2)
        assert meter.voltage == approx(0.25, abs=1e-4)


def test_2400():
    with client("keithley.Keithley2400", "supply", "2400") as (supply, circuit):
        supply.source_mode, supply.compliance_current, supply.source_voltage = "voltage", 0.01, 3.3
        supply.enable_source()
        assert supply.current == approx(DRAWN, rel=1e-3)
        assert circuit.environment.supply == 3.3


def test_2450():
    with client("keithley.Keithley2450", "supply", "2450") as (supply, circuit):
        supply.apply_voltage(compliance_current=0.01)
        supply.source_voltage = 3.3
        supply.measure_current()
        supply.enable_source()
        assert supply.current == approx(DRAWN, rel=1e-3)
        assert circuit.environment.supply == 3.3


def test_e36312():
    with client("keysight.KeysightE36312A", "supply", "E36312A") as (supply, circuit):
        output = supply.ch_1
        output.current_limit, output.voltage_setpoint, output.output_enabled = 0.01, 3.3, True
        assert (output.voltage, output.current) == (3.3, approx(DRAWN, abs=1e-5))
        assert (circuit.environment.supply, supply.ch_2.output_enabled) == (3.3, False)


def test_infiniivision():
    with client("keysight.KeysightDSOX1102G", "digitizer", "InfiniiVision") as (scope, circuit):
        feed(circuit, frequencies=np.array([100.0]), phasors=np.array([0.3 + 0j]), level=0.5)
        scope.ch1.probe_attenuation, scope.ch1.scale, scope.ch1.offset = 1, 0.1, 0.5
        scope.timebase_scale, scope.acquisition_type = 0.01, "hresolution"
        scope.digitize("channel1")
        volts, preamble = scope.download_data("channel1", points=500)
        assert (preamble["type"], preamble["xincrement"] * len(volts)) == ("HRES", approx(0.1))
        assert (volts.mean(), volts.std()) == approx((0.5, 0.3 / np.sqrt(2)), rel=0.01)
