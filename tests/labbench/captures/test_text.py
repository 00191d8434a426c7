import re
from pathlib import Path

import numpy as np
import pytest

from instruments.errors import UsageError
from labbench.captures import body
from labbench.captures.capture import Hints
from labbench.captures.reading import read_capture
from tests.labbench.captures.layouts import LAYOUTS, RATE, VOLTS, rows


def read(text, encoding="utf-8", **hints):
    Path("capture.csv").write_bytes(text.encode(encoding))
    return read_capture(Path("capture.csv"), Hints(**hints))


def check(capture, names, unit):
    assert [(channel.name, channel.unit) for channel in capture.channels] == [(name, unit) for name in names]
    assert capture.rate == pytest.approx(RATE, rel=1e-6)
    np.testing.assert_allclose(capture.channels[0].samples, VOLTS, atol=1e-9)
    assert not len(capture.breaks)


@pytest.mark.parametrize("name", LAYOUTS)
def test_each_tools_layout_however_it_is_saved_again(name):
    text, names, unit = LAYOUTS[name]
    capture = read(text)
    check(capture, names, unit)
    assert [warning for warning in capture.warnings if "taken as the time in seconds" not in warning] == []
    check(read("Bench 3, second try\n\n" + text.replace("\n", "\r\n\r\n"), "utf-16"), names, unit)
    check(read(text.replace("\n", "\r").rstrip(), "utf-8-sig"), names, unit)


@pytest.mark.parametrize(
    ("heading", "encoding"),
    [("Zeit (ms),U (µV)", "cp1252"), ("Время (мс),U (мкВ)", "cp1251"), ("時間 (ms),U (μV)", "cp932")],
)
def test_code_pages(heading, encoding):
    check(read(f"{heading}\n" + rows("{ms:.1f},{uv:.1f}"), encoding), ["U"], "V")


@pytest.mark.parametrize("heading", ["U (?V)", "U (MV)", "U / 10 mV", "Channel A"])
def test_a_unit_that_cannot_be_read_is_unknown(heading):
    assert read(f"Time (s),{heading}\n" + rows("{t},{uv:.1f}")).channels[0].unit is None


@pytest.mark.parametrize(
    "text",
    [
        "time,value\n" + rows("{ms:.0f},{v}"),
        "time (?s),value\n" + rows("{t},{v}"),
        "time,value\n" + "".join(f"{46082.4 + n / 86400:.9f},{v}\n" for n, v in enumerate(VOLTS)),
    ],
    ids=["whole numbers", "unknown unit", "a spreadsheet's days"],
)
def test_a_time_that_may_not_be_seconds_gives_no_rate(text):
    capture = read(text)
    assert capture.rate is None
    assert "--rate" in capture.warnings[0]


@pytest.mark.parametrize("setting", ["Vertical Units,V,,Vertical Units,A", "Vertical Units,V,A", "Units,CH1:V,CH2:A"])
def test_each_channel_takes_its_own_setting_of_the_unit(setting):
    capture = read(f"{setting}\nTIME,CH1,CH2\n" + rows("{t},{v},{w}"))
    assert [channel.unit for channel in capture.channels] == ["V", "A"]


def test_a_title_is_no_unit_and_ticks_do_not_override_a_stated_rate():
    capture = read("Supply 5 volts\nSample rate: 500 Hz\ntime,value\n" + rows("{n},{v}"))
    assert (capture.rate, capture.channels[0].unit) == (RATE, None)


def test_a_rate_that_reads_in_two_ways_is_not_taken():
    assert read("Sample rate: 1,000 Hz\na,b\n" + rows("{v},{w}")).rate is None
    assert read("Sample rate: 1.000 Hz\na;b\n" + rows("{v};{w}").replace(".", ",")).rate is None


@pytest.mark.parametrize(
    ("text", "with_comma", "with_point"),
    [
        ("12,5\n17,25\n11,75\n14,5\n", 12.5, 12),
        ("11.528\n961\n9.961\n512\n8.100\n", 11528, 11.528),
        ('"11,528"\n"961"\n"9,961"\n"512"\n', 11.528, 11528),
    ],
)
def test_an_ambiguous_mark_is_asked_about(text, with_comma, with_point):
    with pytest.raises(UsageError, match=r"ambiguous.*--decimal"):
        read(text)
    assert read(text, decimal=",").channels[0].samples[0] == with_comma
    assert read(text, decimal=".").channels[0].samples[0] == with_point


def test_commas_for_both_jobs_are_refused():
    with pytest.raises(UsageError, match="both the separator and the decimal mark"):
        read("t,v\n" + rows("{t:.3f},{v:.4f}").replace(".", ","))


def test_thousands_are_read_where_the_decimal_mark_shows():
    assert read("a;b\n1.234,5;2\n-12,25;1.000\n3,5;7\n").channels[1].samples.tolist() == [2, 1000, 7]


def long_table(count=4000):
    return ["Time (s),CH1 (V)"] + [f"{n / 1000:.3f},{np.sin(n / 7):+.5f}" for n in range(count)]


@pytest.mark.parametrize(
    ("cell", "said"),
    [("9.9E+37", "Over-range"), ("-∞", "Over-range"), ("OVLD", "Over-range"), ("", "Missing"), ("0.1x2", "no number")],
)
def test_marks_are_kept_and_named_by_row(cell, said, monkeypatch):
    monkeypatch.setattr(body, "BLOCK", 4096)
    lines = long_table()
    lines[3001] = f"3.000,{cell}"
    lines.insert(10, "")
    capture = read("\n".join(lines))
    assert np.flatnonzero(~np.isfinite(capture.channels[0].samples)).tolist() == [3000]
    assert any(said in warning and "row 3000 (line 3003)" in warning for warning in capture.warnings)


@pytest.mark.parametrize("lost", [1, 2, 500])
def test_a_gap_in_time_breaks_the_record(lost):
    lines = long_table()
    del lines[1001 : 1001 + lost]
    capture = read("\n".join(lines))
    assert (capture.rate, capture.longest_stretch()) == (1000, slice(1000, 4000 - lost))
    assert "row 1000 (line 1002)" in capture.warnings[0]


def test_rounded_times_are_neither_gaps_nor_uneven():
    for rate, form in ((800, ".3f"), (1024, ".4f"), (3000, ".4e"), (250, ".1f")):
        capture = read("t (s),v\n" + "".join(f"{n / rate:{form}},{n % 7}.5\n" for n in range(5000)))
        assert capture.rate == pytest.approx(rate, rel=3e-3)
        assert capture.channels[0].samples.tolist() == [n % 7 + 0.5 for n in range(5000)]
        assert not len(capture.breaks)


def test_a_counter_may_wrap_but_not_jump():
    counts = [n % 256 for n in range(900) if n != 600]
    capture = read("Sample Index,a\n" + "".join(f"{n},{n % 5}.5\n" for n in counts))
    assert capture.breaks.tolist() == [600]
    assert "from 87 to 89" in capture.warnings[0]


def test_text_among_the_rows_breaks_a_record_that_has_no_time():
    capture = read("\n".join(["1.5", "2.5"] * 10 + ["buffer overrun"] + ["1.5", "2.5"] * 20))
    assert (capture.count, capture.breaks.tolist()) == (60, [20])
    assert "Line 21 ('buffer overrun')" in capture.warnings[0]


@pytest.mark.parametrize("heading", ["", "U (V)\n"])
@pytest.mark.parametrize(("row", "cell"), [(0, "0.2x4"), (0, "\ufffd512"), (1, "ERR"), (3, "ERR")])
def test_a_damaged_cell_at_the_top_is_no_title(heading, row, cell):
    cells = [str(volts) for volts in VOLTS]
    capture = read(heading + "\n".join([*cells[:row], cell, *cells[row:]]))
    assert capture.channels[0].samples.tolist() == VOLTS.tolist()
    assert capture.channels[0].unit == ("V" if heading else None)
    assert cell in capture.warnings[0]


@pytest.mark.parametrize(
    "above", ["ADS1299\n", "500 Hz\n", "Length\n120\nCH1\n", "120\n2e-3\n60\n0.25\n"], ids=lambda text: text.split()[0]
)
def test_numbers_above_a_bare_column_are_no_samples(above):
    assert read(above + 2 * rows("{v}")).channels[0].samples.tolist() == 2 * VOLTS.tolist()


def test_one_line_of_readings_is_a_column():
    assert read(",".join(f"{v:+.8E}" for v in VOLTS)).channels[0].samples.tolist() == VOLTS.tolist()


def test_codes_under_a_setting_of_volts_have_no_unit():
    capture = read("Vertical Units,V,\nWaveform Data,\n" + rows("{mv:.0f},"))
    assert capture.channels[0].unit is None
    assert "whole numbers" in capture.warnings[0]


def test_uneven_steps_are_resampled_with_a_note():
    times = np.cumsum(np.random.default_rng(1).uniform(1e-5, 1e-3, 500))
    capture = read("time\tV(a)\n" + "".join(f"{t:.15e}\t{3 * t:.9e}\n" for t in times))
    np.testing.assert_allclose(capture.channels[0].samples, 3 * (times[0] + np.arange(500) / capture.rate), rtol=1e-6)
    assert "resampled" in capture.warnings[0]


def test_midnight_is_no_gap():
    lines = [f"2026-02-28 23:59:{s},1.{s}" for s in range(50, 60)] + [f"2026-03-01 00:00:0{s},1.5" for s in range(9)]
    capture = read("\n".join(["when,level", *lines]))
    assert (capture.rate, capture.warnings) == (1.0, [])


def test_glitches_are_named_and_edges_are_not():
    noise = np.random.default_rng(2).normal(0, 1e-3, 3000)
    tone = np.sin(np.arange(3000) * 0.6) + noise
    tone[[0, 1200, 2999]] += 0.1
    square = np.sign(np.sin(np.arange(3000) * 0.004 + 1)) + noise
    capture = read(
        "tone,square,noise\n" + "".join(f"{a},{b},{c}\n" for a, b, c in zip(tone, square, noise, strict=True))
    )
    (warning,) = capture.warnings
    assert re.match(r"Glitches.* in tone: rows 0, 1200, 2999 ", warning)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("", "no table"),
        ("a,b\nc,d\n", "no table"),
        ("Freq.,V(out)\n1,2\n2,3\n4,5\n", "frequency"),
        ("\1\2" * 50, "binary"),
        ("".join(f"{0x200 + n % 13:04X}\n" for n in range(200)), "hexadecimal"),
        (rows("{ms:.0f}m\t{v}"), "prefix"),
        ("t,channel,v\n" + rows("{t},1,{v}\n{t},2,{w}"), "take turns"),
        ("n,v\n" + rows("{n},{v:.4f}").replace(".", ","), "both the separator"),
    ],
)
def test_what_is_no_waveform_is_refused(text, said):
    with pytest.raises(UsageError, match=f"capture.csv: .*{said}"):
        read(text)
