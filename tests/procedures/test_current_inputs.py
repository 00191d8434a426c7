"""Current inputs on a chip with other values than the shipped ones, against circuit theory."""

import math

import pytest
from pytest import approx

from instruments.quantities import merged
from tests.support import measure, result, write_toml

OHMS, RAIL = 470e3, 1.2
SWITCHES = {
    mode: {"default": "off", "settings": {"off": {}, "on": {table: {"enabled": True}}}}
    for mode, table in (("compensation", "compensation"), ("ambient_cancelling", "ambient"))
}
CHIP = {
    "amplifier": {"output_swing": 2 * RAIL, "output_offset": 0.3},
    "transimpedance": {"resistance": OHMS, "bias": 0.12, "leakage": 2e-9, "noise_density": 15e-12, "flicker_corner": 2},
    "compensation": {"enabled": False, "range": 14e-6, "bits": 6},
    "ambient": {"enabled": False, "mismatch": "2 %"},
    "modes": SWITCHES,
    "board": {"max_current": 40e-6, "inputs": {"ppg": {}}},
    "bench": {"current_source": "2450"},
}


def agrees(found, expected, share):
    assert found.bound is None and found.uncertainty < share * abs(expected)
    assert abs(found.value - expected) < 1.5 * found.uncertainty


def test_figures_follow_circuit_theory():
    run = measure(CHIP, "compensation", "ambient", "transimpedance", seed=5, loads="100k,10k", duration=120)
    agrees(result(run, "transimpedance.gain"), OHMS, 0.01)
    agrees(result(run, "transimpedance.range"), (RAIL / OHMS - 2e-9) / 0.98, 0.015)
    assert result(run, "transimpedance.nonlinearity").bound == "upper"
    agrees(result(run, "transimpedance.density"), 15e-12 * math.sqrt(1 + 2 / 1), 0.1)
    agrees(result(run, "transimpedance.noise"), 15e-12 * math.sqrt(9.5 + 2 * math.log(10 / 0.5)), 0.05)
    agrees(result(run, "transimpedance.bias", load=100e3), 0.12, 0.01)
    assert "beyond the range" in result(run, "transimpedance.bias", load=10e3).invalid
    agrees(result(run, "compensation.range"), 14e-6 + RAIL / OHMS, 0.015)
    agrees(result(run, "ambient.rejection"), -20 * math.log10(0.02), 0.003)


def test_compression_ends_the_range_and_bends_the_line_in_either_direction():
    chip = merged(CHIP, {"transimpedance": {"compression": "20 %", "leakage": 0}})
    run = measure(chip, "transimpedance", sink=True, span=1.2e-6, duration=10)
    agrees(result(run, "transimpedance.range"), RAIL / OHMS * math.sqrt(0.02 / 0.2), 0.2)
    # From 0 to 1, x^3 strays 1 / sqrt(27) to each side of its best line.
    droop = 0.2 * (1.2e-6 * OHMS / RAIL) ** 2
    assert result(run, "transimpedance.nonlinearity").value == approx(droop / math.sqrt(27) / (1 - droop), rel=0.15)


def test_each_channel_takes_the_source_in_turn():
    converter = {"bits": 14, "span": 2.0, "rates": [500], "noise_density": 5e-6}
    chip = CHIP | {"channels": 2, "converter": converter, "amplifier": {}}
    run = measure(chip, "transimpedance", channels="all", duration=10)
    assert {record.step.wiring.only_channel for record in run.records.values()} == {"1", "2"}
    for channel in "12":  # the converter's rail comes first
        agrees(result(run, "transimpedance.range", channel=channel), 1.0 / OHMS, 0.015)


@pytest.mark.parametrize(
    ("procedure", "limit", "defect", "code"),
    [
        ("transimpedance", {"metric": "transimpedance.range", "min": "2 uA"}, {"amplifier": {"output_swing": 1.5}}, 1),
        ("compensation", {"metric": "compensation.range", "min": "14 uA"}, {"compensation": {"range": 7e-6}}, 1),
        ("ambient", {"metric": "ambient.rejection", "min": "30 dB"}, {"ambient": {"mismatch": "10 %"}}, 1),
        ("ambient", {"metric": "ambient.rejection", "min": "30 dB"}, {"transimpedance": {"enabled": False}}, 3),
    ],
)
def test_a_defective_chip_does_not_pass(labbench, procedure, limit, defect, code):
    chip, limits = write_toml("chip.toml", merged(CHIP, defect)), write_toml("limits.toml", {"limit": [limit]})
    assert labbench("run", procedure, "--sim", chip, "--limits", limits).code == code


def test_an_output_that_sticks_during_the_search_gives_no_range(labbench):
    arguments = ("--sim", write_toml("chip.toml", CHIP), "--fault", "railed,at=11s", "--duration", 10, "--json")
    assert labbench("run", "transimpedance", *arguments).result("transimpedance.range")["invalid"]


def test_an_input_that_the_first_rung_saturates_gives_no_gain():
    run = measure(merged(CHIP, {"transimpedance": {"resistance": 3e8, "leakage": 0}}), "transimpedance")
    assert "max_current" in result(run, "transimpedance.gain").invalid


def test_saturation_is_not_taken_for_rejection():
    assert "beyond the range" in result(measure(CHIP, "ambient", current=5e-6), "ambient.rejection").invalid


@pytest.mark.parametrize(
    ("arguments", "change", "named"),
    [
        (("transimpedance", "--span", "41uA"), {}, "max_current"),
        (("ambient", "--current", "1mA"), {}, "max_current"),
        (("transimpedance", "--inputs", "gsr"), {}, "ppg"),
        (("transimpedance",), {"board": {"max_current": 0}}, "max_current"),
        (("compensation",), {"board": {"inputs": {"ppg": {"function": "ppg"}}}}, "no mode of the board"),
    ],
)
def test_what_cannot_be_measured_is_refused(labbench, arguments, change, named):
    done = labbench("run", *arguments, "--sim", write_toml("chip.toml", merged(CHIP, change)))
    assert done.code == 2 and named in done.err
