"""One known waveform, written the way that each tool lays out its exports."""

# ruff: noqa: RUF001

import numpy as np

COUNT, RATE = 60, 500.0
TIMES = np.arange(COUNT) / RATE
VOLTS = np.round(0.25 + 0.5 * np.sin(2 * np.pi * 23 * TIMES), 4)


def rows(pattern, beside=()):
    """Fields: n, t (s), ms, v (V), mv, uv, w (another channel), and side, from `beside`, whose last repeats."""
    return "".join(
        pattern.format(
            n=n,
            t=t,
            ms=1e3 * t,
            v=v,
            mv=1e3 * v,
            uv=1e6 * v,
            w=-2 * v,
            side=beside[min(n, len(beside) - 1)] if beside else "",
        )
        + "\n"
        for n, (t, v) in enumerate(zip(TIMES, VOLTS, strict=True))
    )


_TDS = ["Record Length,6.0e+01,", "Sample Interval,2.0e-03,", ",,", "Source,CH2,", "Vertical Units,V,", ",,"]
_DPO = ['"Record Length",60,"Points"', '"Sample Interval",2e-003,s', '"Trigger Point",30,"Samples"', '"",,']
_LVM = (
    "LabVIEW Measurement\t\nSeparator\tTab\nDecimal_Separator\t,\nTime\t09:18:09,7\n***End_of_Header***\t\n\t\n"
    "Channels\t1\t\nSamples\t60\t\nY_Unit_Label\tVolts\t\nX0\t0,0E+0\t\nDelta_X\t0,002000\t\n***End_of_Header***\t\t\n"
    "X_Value\tVoltage\tComment\n"
)

# Each with the names of its channels and their unit.
LAYOUTS = {
    "rigol ds1000z": ("X,CH1,Start,Increment,\nSequence,Volt,-6e-02,2.0e-03\n" + rows("{n},{v:.3e},"), ["CH1"], "V"),
    "rigol ds1000e": ("X,CH1,CH2,\nSecond,Volt,Volt,\n" + rows("{t:.5e},{v:.3e},{w:.3e},"), ["CH1", "CH2"], "V"),
    "rigol mso5000": ("Time(s),CH1V,CH2V\n" + rows("{t:+.6E},{v:+.6E},{w:+.6E}"), ["CH1", "CH2"], "V"),
    "rigol dho memory": ("CH1V,t0 =-6.0e-02, tInc = 2.000000e-03,\n" + rows("{v:.6e},,"), ["CH1"], "V"),
    "siglent hd": (
        "Record Length,Analog:60\nSample Interval,Analog:2.0E-03\nVertical Units,CH1:V CH2:V\nHorizontal Units,us\n"
        "Source,CH1,CH2\nSecond,Value,Value\n" + rows("{t:.6E},{v},{w}"),
        ["CH1", "CH2"],
        "V",
    ),
    "tektronix tds": (rows("{side},{t:16.12f},{v:10.5f},", _TDS), ["CH2"], "V"),
    "tektronix two": (rows("{side},{t:.6f},{v},,{side},{t:.6f},{w},", _TDS), ["CH2", "CH2 #2"], "V"),
    "tektronix dpo": (rows("{side},{t:.8e},{v:.8e}", _DPO), ["1"], None),
    "tektronix mso": (
        "Model,MSO54\nFirmware Version,1.30\n\nWaveform Type,ANALOG\nHorizontal Units,s\nSample Interval,2e-03\n"
        "Record Length,60\nVertical Units,V\n,\nLabel,\nTIME,CH3\n" + rows("{t:.4e},{v}"),
        ["CH3"],
        "V",
    ),
    "keysight": ("x-axis,1,2\nsecond,Volt,Volt\n" + rows("{t:+.5E},{v:+.5E},{w:+.5E}"), ["1", "2"], "V"),
    "keysight infiniium": (
        "Revision:,0\nPoints:,60\nXInc:,2.0E-03\nXOrg:,0.0\nXUnits:,second\nYInc:,1e-5\nYUnits:,Volt\nData:,\n"
        + rows("{t:.6E},{v:.6E}"),
        ["1"],
        "V",
    ),
    "keysight meter": (
        "Start date:,03/01/2026,Start time:,10:00:00.000\nSample interval:,0.002000\nReading #,Reading\n"
        + rows("{n},{v:+.8E}"),
        ["Reading"],
        None,
    ),
    "lecroy": (
        "LECROYHDO4034,1,Waveform\nSegments,1,SegmentSize,60\nSegment,TrigTime,TimeSinceSegment1\n"
        "#1,01-Mar-2026 10:00:00,0\nTime,Ampl\n" + rows("{t:.7g},{v}"),
        ["Ampl"],
        None,
    ),
    "picoscope german": ("Zeit;Kanal A\n(ms);(mV)\n\n" + rows("{ms:.8f};{mv:.8f}").replace(".", ","), ["Kanal A"], "V"),
    "picoscope russian": (
        "Время\tКанал 1\n(мс)\t(мВ)\n\n" + rows("{ms:.2f}\t{mv:.2f}").replace(".", ","),
        ["Канал 1"],
        "V",
    ),
    "digilent": (
        "#WaveForms\n#Sample rate: 500Hz\n#Phase: 0 °\n\nTime (s),Channel 1 (µV)\n" + rows("{t},{uv:.0f}"),
        ["Channel 1"],
        "V",
    ),
    "saleae": ("Time [s],Channel 0\n" + rows("{t:.9f},{v:.4f}"), ["Channel 0"], None),
    "saleae iso": ("Time [s],Channel 0\n" + rows("2026-03-01T10:00:{t:012.9f}+00:00,{v:.4f}"), ["Channel 0"], None),
    "keithley buffer": (
        "Style,Standard\nCount,60\nReading,Unit,Range Digits,Disp Digits,Math,Date,Time,Fractional Seconds\n"
        + rows("{v},Volt DC,10,5.5,F,03/01/2026,10:00:07,{t:.6f}"),
        ["Reading"],
        "V",
    ),
    "keithley relative": ("Index,Reading,Unit,Relative Time\n" + rows("{n},{v},V DC,{t:.6f}"), ["Reading"], "V"),
    "keithley 2700": (rows("{v:+.8E}VDC,{t:+.3f}SECS,+{n:05d}RDNG#"), ["1"], "V"),
    "ltspice": ("time\tV(out)\n" + rows("{t:.15e}\t{v:.6e}"), ["V(out)"], "V"),
    "ltspice stepped": (
        "time\tV(out)\nStep Information: R=1K  (Run: 1/1)\n" + rows("{t:.15e}\t{v:.6e}"),
        ["V(out)"],
        "V",
    ),
    "ngspice wrdata": (rows(" {t:.8e} {v: .8e}  {t:.8e} {w: .8e} "), ["1", "2"], None),
    "ngspice print": (
        "   Transient Analysis  Sun Mar  1 10:00:00  2026\n"
        + "-" * 40
        + "\nIndex   time            v(out)\n"
        + "-" * 40
        + "\n"
        + rows("{n}\t{t:.6e}\t{v:.6e}\t"),
        ["v(out)"],
        "V",
    ),
    "labview": (_LVM + rows("{t:.6f}\t{v:.6f}").replace(".", ","), ["Voltage"], "V"),
    "labview no x": (_LVM + rows("\t{v:.6f}").replace(".", ","), ["Voltage"], "V"),
    "openbci v4": (
        "%OpenBCI Raw EEG Data\n%Number of channels = 2\n%Sample Rate = 500.0 Hz\n%Last Column = Timestamp \n"
        + rows("{n}, {uv:.2f}, {w:.2f}, 0.012, 0.400, 0.900, 10:00:{t:06.3f}, 1772359200{ms:03.0f}"),
        ["1", "2"],
        "V",
    ),
    "logger": (
        "Date;Heure;Tension [mV]\n" + rows("01/03/2026;23:59:{t:06.3f};{mv:.1f}").replace(".", ","),
        ["Tension"],
        "V",
    ),
    "pandas": (",time_ms,ecg_uV\n" + rows("{n},{ms:.0f},{uv:.1f}"), ["ecg"], "V"),
    "quoted": ('"t/s","U/V"\n' + rows('"{t:.3f}","{v:.4f}"').replace(".", ","), ["U"], "V"),
    "spaces": ("Time (ms)   Channel 1 (mV)\n" + rows("{ms:8.2f} {mv:10.2f}"), ["Channel 1"], "V"),
    "one column": ("Abtastrate: 0,5 kHz\nSpannung in mV\n" + rows("{mv:.2f}").replace(".", ","), ["Spannung"], "V"),
    "units in cells": ("t,u\n" + rows("{ms:.0f} ms,{mv:.1f} mV"), ["u"], "V"),
    "rigol no index": ("CH1,Start,Increment,\nVolt,-6e-02,2.0e-03\n" + rows("{v:.3e},"), ["CH1"], "V"),
    "rohde & schwarz": ("in s,C1 in V\n" + rows("{t:.5E},{v:.5E}"), ["C1"], "V"),
    "benchlink": (
        "Scan,Time,101 (VDC),Alarm 101\n" + rows("{n},3/1/2026 10:00:00:{ms:03.0f},{v},0"),
        ["101"],
        "V",
    ),
    "cadence": ("/a X,/a Y,/b X,/b Y\n" + rows("{t},{v},{t},{w}"), ["/a Y", "/b Y"], None),
    "physionet": ("'Elapsed time','II'\n'hh:mm:ss.mmm','mV'\n" + rows("'0:{t:06.3f}',{mv:.1f}"), ["II"], "V"),
    "openbci with decimal commas": (
        "%OpenBCI Raw EEG Data\n%Number of channels = 2\n%Sample Rate = 500.0 Hz\n"
        + rows("{n}, {uv:.2f}, {w:.2f}, 0.01, 0.40, 0.90").replace(".", ","),
        ["1", "2"],
        "V",
    ),
    "spice rawfile": (
        "Title: x\nPlotname: Transient Analysis\nFlags: real\nNo. Variables: 2\nNo. Points: 60\nVariables:\n"
        "\t0\ttime\ttime\n\t1\tv(out)\tvoltage\nValues:\n" + rows(" {n}\t{t:.15e}\n\t{v:.15e}\n"),
        ["v(out)"],
        "V",
    ),
    "savetxt": ("# fs = 500\n# a_V b_V\n" + rows("{v:.18e} {w:.18e}"), ["a", "b"], "V"),
}
