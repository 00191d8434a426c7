import wave
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.io import wavfile

from instruments.errors import UsageError
from labbench.captures.capture import Hints
from labbench.captures.reading import read_capture
from tests.labbench.captures.layouts import RATE, TIMES, VOLTS


def check(name, rate, unit, tolerance=1e-12, **hints):
    capture = read_capture(Path(name), Hints(**hints))
    assert (capture.rate, capture.channels[0].unit) == (rate, unit)
    np.testing.assert_allclose(capture.channels[0].samples, VOLTS, atol=tolerance)
    return [channel.name for channel in capture.channels]


def test_wav():
    both = np.column_stack((VOLTS, -VOLTS))
    for data, tolerance in (
        (both.astype("f4"), 1e-7),
        ((both * 2**15).astype("i2"), 4e-5),
        ((both * 128 + 128).astype("u1"), 0.01),
    ):
        wavfile.write("a.wav", 500, data)
        assert check("a.wav", RATE, None, tolerance) == ["1", "2"]
    with wave.open("a.wav", "wb") as file:
        file.setparams((1, 3, 500, 0, "NONE", ""))
        file.writeframes(b"".join(round(-v * -(2**23)).to_bytes(3, "little", signed=True) for v in VOLTS))
    check("a.wav", RATE, None, 2e-7)


def test_numpy_either_way_round():
    for array in (VOLTS, np.array([VOLTS, -VOLTS]), np.array([VOLTS, -VOLTS]).T):
        np.save("a.npy", array)
        check("a.npy", None, None)
    np.savez("a.npz", ecg_mV=VOLTS * 1e3, fs=500)
    assert check("a.npz", RATE, "V") == ["ecg"]


def test_a_pickle_is_never_loaded():
    np.save("a.npy", np.array([{}, {}], object))
    with pytest.raises(UsageError, match="does not read"):
        read_capture(Path("a.npy"))


def test_hdf5():
    with h5py.File("a.h5", "w") as file:
        file.attrs["sample_rate"] = 500
        file.create_dataset("run/ecg", data=VOLTS * 1e6).attrs["units"] = "uV"
        file["run/temperature"] = [20.0, 21.5, 20.5]
    assert check("a.h5", RATE, "V") == ["ecg"]
    assert read_capture(Path("a.h5"), Hints(channels=["temperature"])).count == 3
    with h5py.File("a.h5", "w") as file:
        file["time_s"], file["out"] = TIMES, VOLTS
    assert check("a.h5", RATE, None) == ["out"]


def test_edf():
    edfio = pytest.importorskip("edfio")
    signal = edfio.EdfSignal(VOLTS * 1e3, 60, label="Fp1", physical_dimension="mV")
    edfio.Edf([signal, edfio.EdfSignal(VOLTS[:6], 6, label="SpO2")]).write("a.edf")
    assert check("a.edf", 60, "V", 2e-5) == ["Fp1"]


@pytest.mark.parametrize("start", [b"RIFF\0\0\0\0WAVEfmt ", b"\x93NUMPY\1\0", b"\x89HDF\r\n\x1a\n", b"\xffBIOSEMI"])
def test_a_damaged_file_is_named(start):
    Path("a.bin").write_bytes(start + b"\7" * 40)
    with pytest.raises(UsageError, match=r"a\.bin"):
        read_capture(Path("a.bin"))


@pytest.mark.parametrize(("key", "unit", "top"), [("conversion", "V", 0.5), ("lsb_size", "codes", 500)])
def test_hdf5_codes_are_scaled_or_stay_codes(key, unit, top):
    with h5py.File("a.h5", "w") as file:
        file["data"] = np.array([0, 500, -200], "i2")
        file["data"].attrs.update({key: 1e-3, "unit": "volts"})
    (channel,) = read_capture(Path("a.h5")).channels
    assert (channel.unit, channel.samples.max()) == (unit, top)
