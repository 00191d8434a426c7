"""The twins refuse what an instrument refuses, and have its traps."""

import numpy as np
import pytest
from pytest import approx

from instruments.simulated.twins.scpi_syntax import split
from tests.instruments.drivers.benches import OnTwin, feed


@pytest.mark.parametrize(
    ("message", "reply", "error"),
    [
        ("source1:frequency 5;FREQ?", "+5.000000000000000E+00\n", 0),
        ("VOLT:OFFS 1;UNIT?;*OPC?;UNIT?;:OUTP?", "VPP;1;VPP;0\n", 0),
        ("FREQ? MAX", "+3.000000000000000E+07\n", 0),
        ("OUTP:LOAD INFINITY;LOAD?", "+9.900000000000000E+37\n", 0),
        ("FREQU?", "", -113),
        ("VOLT:OFFS 1;FREQ?", "", -113),
        ("FREQ5?", "", -113),
        ("BAD;*IDN?", "", -113),
        ("SOUR3:FREQ?", "", -114),
        ("FREQ", "", -109),
        ("FREQ 1,2", "", -108),
        ("FREQ fast", "", -104),
        ("FUNC SINU", "", -224),
        ("OUTP 2", "", -224),
        ("DATA:ARB:DAC a,#13abc", "", -161),
    ],
)
def test_syntax(message, reply, error):
    bench = OnTwin("generator", "33500B")
    assert (bench.send(message), bench.error(), bench.error()) == (reply, error, 0)


def test_separators_inside_strings_lists_and_blocks_do_not_count():
    assert split(b'A "x;y";B (@1;2);C #13;\n;;D', b";") == [b'A "x;y"', b"B (@1;2)", b"C #13;\n;", b"D"]


def test_the_error_queue_overflows_and_survives_a_reset():
    bench = OnTwin("generator", "33500B", left=["*CLS"] + ["BAD"] * 30 + ["*RST"])
    assert bench.send("*ESR?;*ESR?") == "+32;+0\n"
    assert [bench.error() for _ in range(21)] == [-113] * 19 + [-350, 0]


EIGHT_POINTS = "DATA:ARB a,0,0,0,1,0,0,0,1"


@pytest.mark.parametrize(
    ("role", "model", "messages", "error"),
    [
        ("generator", "33500B", ["VOLT 11"], -222),
        ("generator", "33500B", [EIGHT_POINTS, EIGHT_POINTS], 786),
        ("generator", "33500B", ["FUNC:ARB absent"], 785),
        ("generator", "DG1000Z", [":DATA:DAC16 VOLATILE,END,#216" + "\x00\x40" * 8], -222),
        ("generator", "DG1000Z", [":FUNC ARB"], -224),
        ("digitizer", "34465A", ["SAMP:SOUR TIM", "SAMP:TIM 0.2"], -221),
        ("digitizer", "34465A", ["DATA:REM? 1"], -222),
        ("digitizer", "DMM6500", [":DIG:FUNC VOLT"], -104),
        ("digitizer", "DMM6500", [":DIG:VOLT:SRAT 500"], -222),
        ("digitizer", "DMM7510", [':TRAC:DATA? 1,1,"defbuffer1"'], -222),
        ("digitizer", "DMM7510", [":TRAC:TRIG:DIG"], -221),
        ("digitizer", "InfiniiVision", [":WAV:DATA?"], 109),
        ("digitizer", "DS1000Z", [":ACQ:MDEP 120000"], -222),
        ("digitizer", "DHO800", [":ACQ:TYPE HRES"], -224),
        ("supply", "2450", [":SENS:CURR:PROT 0.01"], -113),
        ("supply", "2400", [":SOUR:VOLT:ILIM 0.01"], -113),
        ("supply", "2400", [":READ?"], 803),
        ("supply", "E36312A", ["VOLT 7,(@1)"], -222),
        ("supply", "DP832", [":OUTP CH4,ON"], -224),
        ("switch", "34970A", ["ROUT:CLOS (@119)"], 112),
        ("switch", "DAQ970A", ["SYST:CTYP? 100"], -224),
    ],
)
def test_refusals(role, model, messages, error):
    bench = OnTwin(role, model, left=messages[:-1])
    assert (bench.send(messages[-1]), bench.error()) == ("", error)


@pytest.mark.parametrize(
    ("model", "messages"),
    [
        ("33500B", ["VOLT 1", "OUTP ON"]),
        ("DG1000Z", [":OUTP:IMP 50", ":VOLT 1", ":OUTP ON"]),
        ("SDG1000X", ["C1:OUTP ON,LOAD,50", "C1:BSWV AMP,1"]),
        ("DS360", ["TERM0;AMPL1VP;OUTE1"]),
    ],
)
def test_a_50_ohm_setting_gives_twice_the_amplitude(model, messages):
    assert 2 * abs(OnTwin("generator", model, left=messages).source.phasors[0]) == approx(2)


def test_siglent_is_silent_about_errors_and_echoes_its_header():
    bench = OnTwin("generator", "SDG2000X", left=["C1:BSWV AMP,much", "C1:BSWV FRQ,100"])
    assert bench.send("SYST:ERR?") == ""
    assert bench.send("C1:BSWV?").startswith("C1:BSWV WVTP,SINE,FRQ,100HZ,PERI,0.01S,AMP,4V,AMPVRMS,1.41421Vrms,")


def test_ds360_ends_each_reply_with_cr_and_keeps_errors_in_its_status():
    bench = OnTwin("generator", "DS360", left=["*CLS"])
    assert bench.send("FREQ?;OUTE?") == "1000\r0\r"
    assert bench.send("AMPL?;*ESR?;FREQ 1e6;*ESR?") == "32\r16\r"


def test_34465_drops_the_oldest_readings_without_an_error():
    setup = "VOLT:ZERO:AUTO OFF;:VOLT:APER 20e-6;:SAMP:TIM 22e-6;SOUR TIM;COUN 60000;:INIT;*WAI"
    bench = OnTwin("digitizer", "34465A", left=[setup])
    assert (bench.send("DATA:POIN?;:STAT:QUES:COND?"), bench.error()) == ("+50000;+16384\n", 0)


def test_dmm6500_sends_binary_with_no_length():
    bench = OnTwin("digitizer", "DMM6500", left=[':DIG:FUNC "VOLT";COUN 10;:FORM SRE'])
    feed(bench.circuit, level=1.0)
    bench.clock.sleep(0.1)
    bench.send(":TRAC:TRIG:DIG")
    reply = bench.send(":TRAC:DATA? 1,3").encode("latin-1")
    assert (reply[:2], reply[-1:]) == (b"#0", b"\n")
    assert np.frombuffer(reply[2:-1], "<f4") == approx([1, 1, 1], abs=0.01)


def test_rigol_scope_has_no_deep_data_while_running_and_a_stale_status():
    bench = OnTwin("digitizer", "DS1000Z", left=[":WAV:MODE RAW"])
    assert bench.send(":WAV:DATA?") == "#9000000000\n"
    assert bench.send(":STOP;:ACQ:MDEP 3000;MDEP?;:SING;:TRIG:STAT?") == "AUTO;STOP\n"
    bench.clock.sleep(0.2)
    assert bench.send(":TRIG:STAT?") == "WAIT\n"


def test_2400_reads_five_values_and_measuring_switches_it_on():
    bench = OnTwin("supply", "2400", left=[":SENS:CURR:PROT 0.01;:SOUR:VOLT 3.3"])
    volts, _, ohms, _, _ = map(float, bench.send(":MEAS:CURR?").split(","))
    assert (volts, ohms, bench.circuit.environment.supply) == (3.3, 9.91e37, 3.3)


def test_dp832_reads_late():
    bench = OnTwin("supply", "DP832", left=[":VOLT 3.3", ":OUTP ON"])
    assert bench.send(":OUTP?;:MEAS:VOLT?") == "ON;0.0000\n"
    bench.clock.sleep(1)
    assert bench.send(":MEAS:VOLT?") == "3.3000\n"


def test_f4t_starts_in_fahrenheit_and_takes_no_short_forms():
    bench = OnTwin("chamber", "F4T")
    assert bench.send(":SOURCE:CLOOP1:PVALUE?") == "77.00\n"
    assert bench.send(":SOUR:CLO1:PVAL?") == ""
    assert bench.send(":SOURCE:CLOOP1:SPOINT 50") + bench.send(":SOURCE:CLOOP1:SPOINT?") == "\n77.00\n"
