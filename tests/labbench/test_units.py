"""A written number is read as it was meant, or refused. The same holds for a limit file."""

import contextlib
import math
from decimal import Decimal
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from instruments.errors import UsageError
from labbench.files.limit_files import load_limits
from labbench.units import format_quantity, parse_network, parse_quantity
from tests.support import write_toml

seeded = settings(derandomize=True, max_examples=35, deadline=None, database=None)
POWERS = {"p": -12, "n": -9, "u": -6, "\u00b5": -6, "\u03bc": -6, "": 0, "k": 3}
decimals = st.decimals("0.01", "999.99", places=2)


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("1,5 uV", "V", 1.5e-6),
        ("0,500 V", "V", 0.5),
        ("4k7", "ohm", 4700),
        ("1 Meg", "ohm", 1e6),
        ("1 M\u03a9", "ohm", 1e6),
        ("1 M\u2126", "ohm", 1e6),
        ("\u221270\u00a0dBc", "dB", -70),
        ("100 ppm", "%", 1e-4),
        ("1 Vrms", "Vpp", 2 * math.sqrt(2)),
        ("55 nV/\u221aHz", "V/rtHz", 55e-9),
        ("2 min", "s", 120),
        ("10 mHz", "Hz", 0.01),
    ],
)
def test_the_value_meant(text, unit, value):
    assert parse_quantity(text, unit) == pytest.approx(value, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("text", "unit", "words"),
    [
        ("1,500 uV", "V", "ambiguous"),
        ("1 mohm", "ohm", "ambiguous"),
        ("500 MS", "s", "ambiguous"),
        ("5 MV", "Vrms", "ambiguous"),
        ("10 mhz", "Hz", "ambiguous"),
        ("1.000,5", "Hz", "not in Hz"),
        ("1 000 Hz", "Hz", "not in Hz"),
        ("10\u2074", "ohm", "superscript"),
        ("1 Vpp", "Vrms", "not in Vrms"),
        ("nan", "V", "not a number"),
        ("1e999", "V", "not a finite"),
        ("9" * 10**6, "V", "too long"),
    ],
    ids=lambda value: ascii(value[:12]),
)
def test_a_refusal_names_the_doubt(text, unit, words):
    with pytest.raises(UsageError, match=words):
        parse_quantity(text, unit)


def test_a_german_locale_changes_nothing(monkeypatch):
    monkeypatch.setattr("locale.localeconv", lambda: {"decimal_point": ",", "thousands_sep": ".", "grouping": [3, 0]})
    assert (parse_quantity("1.500 V", "V"), format_quantity(1.5, "V")) == (1.5, "1.5 V")


@seeded
@given(decimals, st.sampled_from(list(POWERS)), st.sampled_from(["V", "Hz", "ohm", "F", "s"]), st.sampled_from(".,"))
def test_any_prefix_and_either_decimal_mark_give_the_exact_value(number, prefix, unit, mark):
    text = f"{number} {prefix}{unit}".replace(".", mark)
    assert parse_quantity(text, unit) == float(number * Decimal(10) ** POWERS[prefix])


@seeded
@given(st.floats(1e-16, 1e13), st.sampled_from(["V", "Vpp", "Hz", "ohm", "F", "s", "dB", "%", "V/V", "A/rtHz", ""]))
def test_what_is_written_reads_back(value, unit):
    assert math.isclose(parse_quantity(format_quantity(value, unit, 14), unit), value, rel_tol=1e-12)


@seeded
@given(st.text("0123456789.,+-eEkMmuR| VHzohF\u00b2\u0661_", max_size=9))
def test_any_text_is_a_finite_number_or_a_usage_error(text):
    with contextlib.suppress(UsageError):
        assert math.isfinite(parse_quantity(text, "V"))
    with contextlib.suppress(UsageError):
        assert 0 <= parse_network(text).resistance < math.inf


@seeded
@given(decimals, decimals, st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]), st.sampled_from(["\n", "\r\n"]))
def test_a_limit_file_gives_its_numbers_however_it_is_saved(low, high, encoding, newline):
    text = f'[[limit]]\nmetric = "noise.rms"\nmin = "{low} \u00b5V"\nmax = "{high} uVrms"\n'
    Path("limits.toml").write_text(text, encoding=encoding, newline=newline)
    if low > high:
        with pytest.raises(UsageError, match="above max"):
            load_limits("limits.toml")
    else:
        (limit,) = load_limits("limits.toml").entries
        assert (limit.min, limit.max) == (float(low / 10**6), float(high / 10**6))


ODD = ["cmrr.ratio", "cmrr.ration", "60 dB", "50 Hz", "", 60, -1, 10**400, math.nan, math.inf, True, [], [1], {}]
odd = st.sampled_from(ODD)
conditions = st.dictionaries(st.sampled_from(["frequency", "rs", "cs", "channel", "gain", "x"]), odd, max_size=2)
changes = st.dictionaries(st.sampled_from(["metric", "min", "max", "at", "bin", "mni"]), odd | conditions, max_size=2)


@seeded
@given(changes, st.dictionaries(st.sampled_from(["name", "rule", "extends", "limit"]), odd, max_size=1))
def test_any_limit_file_judges_something_or_is_refused_by_name(entry, top):
    path = write_toml("limits.toml", {"limit": [{"metric": "cmrr.ratio", "min": "60 dB"} | entry]} | top)
    try:
        (limit,) = load_limits(path).entries
    except UsageError as error:
        assert "limits.toml" in str(error) or "extends" in top
    else:
        bounds = [bound for bound in (limit.min, limit.max) if bound is not None]
        assert limit.metric == "cmrr.ratio" and bounds and all(map(math.isfinite, bounds)) and bounds == sorted(bounds)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (("gain", "--frequencies", ",".join(map(str, range(1, 1002)))), "1 to 1000 values"),
        (("noise", "--duration", "1e6 h"), "too large"),
        (("noise", "--limits", "large.toml"), "larger than 4 MiB"),
        (("noise", "--limits", "deep.toml"), "16 deep"),
        (("noise", "--limits", "deeper.toml"), "deeper.toml"),
        (("noise", "--limits", "dotted.toml"), "16 deep"),
    ],
    ids=["sweep", "duration", "size", "tables", "arrays", "keys"],
)
def test_what_is_beyond_the_stated_limits_is_refused(labbench, arguments, words):
    with Path("large.toml").open("wb") as file:
        file.truncate(5 << 20)
    Path("deep.toml").write_text("a = " + "{a = " * 17 + "1" + "}" * 17)
    Path("deeper.toml").write_text("a = " + "[" * 100_000)
    Path("dotted.toml").write_text("a." * 100_000 + "a = 1")  # tomllib needs gigabytes for this
    done = labbench("run", *arguments, "--sim", "dae")
    assert done.code == 2 and words in done.err and not Path("results").exists()
