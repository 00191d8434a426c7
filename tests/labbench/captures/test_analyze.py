import re
from pathlib import Path

import numpy as np
import pytest

from tests.support import write_toml

RATE = 500
TIMES = np.arange(6000) / RATE
NOISE = np.random.default_rng(0).normal(0, 1, len(TIMES))
TONE = np.sin(2 * np.pi * 10.01 * TIMES) + 1e-3 * np.sin(2 * np.pi * 30.03 * TIMES) + 1e-5 * NOISE


def save(values, heading="Time (s),CH1 (mV)", keep=slice(None)):
    table = np.column_stack((TIMES, values)) if "," in heading else values
    np.savetxt("a.csv", table[keep], "%.9g", ",", header=heading, comments="")
    return "a.csv"


def limits(**limit):
    return "--limits", write_toml("limits.toml", {"limit": [limit]})


def test_inspect(labbench):
    shown = labbench("inspect", save(NOISE), "--gain", "20dB", "--json").json
    assert (shown["rate"], shown["samples"], shown["warnings"]) == (RATE, len(TIMES), [])
    assert shown["channels"][0]["std"] == pytest.approx(NOISE.std() * 1e-4)
    assert "500 S/s, from the time column" in labbench("inspect", "a.csv").out


def test_noise_is_referred_to_the_input_and_judged_in_the_limits_band(labbench):
    limit = limits(metric="noise.rms", at={"low": 1, "high": 40}, max="5 uVrms")
    done = labbench("analyze", "noise", save(NOISE), "--gain", 100, *limit, "--serial", "A1", "--json")
    assert (done.code, done.json["imported"], done.json["serial"]) == (0, True, "A1")
    assert done.result("noise.rms", high=40)["value"] == pytest.approx(1e-5 * (39 / 250) ** 0.5, rel=0.06)
    assert done.result("noise.rms", high=40)["verdict"] == "pass"
    assert labbench("reanalyze", "results", "--json").json["results"] == done.json["results"]


def test_a_tone_near_the_limits_frequency_is_judged_and_another_is_not(labbench):
    near = labbench("analyze", "thd", save(TONE), *limits(metric="thd.total", at={"frequency": 10}, max=-65), "--json")
    assert (near.code, near.result("thd.total")["value"]) == (1, pytest.approx(-60, abs=0.05))
    assert labbench("analyze", "thd", "a.csv", *limits(metric="thd.total", at={"frequency": 20}, max=-50)).code == 3


def test_settling(labbench):
    step = -np.expm1(-(TIMES - 1).clip(0) / 0.5) + 1e-5 * NOISE
    done = labbench("analyze", "settling", save(step), "--json")
    assert done.result("settling.time")["value"] == pytest.approx(0.5 * np.log(100), rel=0.01)
    broken = labbench("analyze", "settling", save(step, keep=np.r_[:2000, 2100:6000]))
    assert (broken.code, "--rows" in broken.err) == (2, True)


def test_codes_claim_neither_volts_nor_hertz(labbench):
    done = labbench("analyze", "thd", save(np.round(TONE * 3e4), "code"), "--json")
    frequency = done.result("thd.frequency")
    assert (frequency["value"], frequency["unit"]) == (pytest.approx(10.01 / RATE), "cycles/sample")
    assert done.result("thd.total")["at"] == {}
    assert "--rate" in labbench("analyze", "noise", "a.csv").err
    save(np.round(NOISE * 100), "code")
    assert labbench("analyze", "noise", "a.csv", "--rate", RATE, "--json").result("noise.rms")["unit"] == "codes rms"
    refused = labbench("analyze", "noise", "a.csv", "--rate", RATE, *limits(metric="noise.rms", max="1 kV"))
    assert (refused.code, "--unit" in refused.err) == (2, True)
    scaled = labbench("analyze", "noise", "a.csv", "--rate", RATE, "--unit", "20nV", "--json").result("noise.rms")
    assert (scaled["value"], scaled["unit"]) == (pytest.approx(2e-6 * (99.5 / 250) ** 0.5, rel=0.04), "Vrms")


def test_no_spectrum_is_taken_across_a_gap(labbench):
    done = labbench("analyze", "thd", save(TONE, keep=np.r_[:1000, 1013:6000]), "--json")
    assert done.result("thd.sinad")["value"] == pytest.approx(60, abs=0.05)
    assert any("rows 1000-5986" in warning for warning in done.json["warnings"])


def test_a_band_that_the_record_cannot_resolve_is_refused_with_one_that_it_can(labbench):
    refused = labbench("analyze", "noise", save(NOISE, keep=slice(500)))
    low = re.search(r"--low (\S+) or more", refused.err)[1]
    assert (refused.code, labbench("analyze", "noise", "a.csv", "--low", low).code) == (2, 0)


def test_an_overload_never_passes(labbench):
    values = np.where(np.arange(len(TIMES)) == 20, 9.9e37, NOISE)
    assert labbench("analyze", "noise", save(values), *limits(metric="noise.rms", max="1 V")).code == 3
    assert labbench("analyze", "noise", "a.csv", "--rows", "21:", "--limits", "limits.toml").code == 0


@pytest.mark.parametrize(
    "wrong",
    [
        ("--channel", "CH2"),
        ("--rate", "0"),
        ("--gain", "-1"),
        ("--unit", "furlong"),
        ("--rows", "9:1"),
        ("--limits", "limits.toml"),
    ],
)
def test_a_wrong_option_stores_nothing(labbench, wrong):
    limits(metric="cmrr.ratio", min=60)
    assert labbench("analyze", "noise", save(NOISE), *wrong).code == 2
    assert not Path("results").exists()
