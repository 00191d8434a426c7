"""Keysight 33500B and 33600A waveform generators."""

import math

import numpy as np
from msgspec.structs import replace

from instruments.drivers import replies
from instruments.drivers.scpi import ScpiInstrument
from instruments.roles import Generator, GeneratorRange
from instruments.spec import Accuracy
from instruments.waveforms import Dc, Multisine, Sine, Square, Waveform

FUNCTIONS = {Dc: "DC", Sine: "SIN", Square: "SQU", Multisine: "ARB"}


def multisine_samples(waveform: Multisine) -> np.ndarray[tuple[int, ...], np.dtype[np.float64]]:
    """One period, within -1 to 1."""
    spectrum = np.zeros(waveform.points // 2 + 1, complex)
    spectrum[list(waveform.multiples)] = np.multiply(waveform.shares, np.exp(1j * np.array(waveform.phases)))
    return np.fft.irfft(spectrum, waveform.points) * waveform.points / 2


class Keysight33500(ScpiInstrument, Generator):
    accuracy = Accuracy(gain=0.01, linearity=0.002, floor=2e-3, offset=4e-3, clock=2e-6, distortion=-68.0)
    range = GeneratorRange(
        min_amplitude=2e-3, max_amplitude=20.0, min_frequency=1e-6, max_frequency=20e6, arbitrary_points=1_000_000
    )

    def prepare(self) -> None:
        self._source = f"SOUR{self.spec.channel}"
        self._output = f"OUTP{self.spec.channel}"
        self._function = ""
        self._uploaded: Multisine | None = None
        self.make_safe()
        # The load setting rescales every level, so it goes first. At 50 ohm a chip would get twice the amplitude.
        self.write(f"{self._output}:LOAD INF")
        self.write(f"{self._output}:POL NORM")
        self.write(f"{self._source}:VOLT:UNIT VPP")
        self.write(f"{self._source}:VOLT:RANG:AUTO ON")
        self.write(f"{self._source}:BURS:STAT OFF")
        self.write(f"{self._source}:VOLT:OFFS 0")
        self.confirm_number(f"{self._output}:LOAD", math.inf)
        self.confirm_word(f"{self._source}:VOLT:UNIT", "VPP")
        self._offset = 0.0

    def make_safe(self) -> None:
        self.set_state(f"OUTP{self.spec.channel}", False)
        self._on = False

    def play(self, waveform: Waveform) -> Waveform:
        source, function = self._source, FUNCTIONS[type(waveform)]
        # With the output on, a level left from another shape could reach the chip.
        if self._on and (function != self._function or function == "ARB"):
            self.make_safe()
        if isinstance(waveform, Multisine):
            self._upload(waveform)
        if function != self._function:
            self.write(f"{source}:FUNC {function}")
            self.confirm_word(f"{source}:FUNC", function)
            self._function = function
        actual = Dc(level=self._set_offset(waveform.level)) if isinstance(waveform, Dc) else self._shape(waveform)
        self.check_errors()
        self.set_state(self._output, True)
        self._on = True
        return actual

    def _shape(self, waveform: Sine | Square | Multisine) -> Waveform:
        source = self._source
        if self._offset:  # amplitude and offset limit each other
            self._set_offset(0.0)
        self.set_number(f"{source}:VOLT", waveform.amplitude)
        offset = self._set_offset(waveform.offset) if waveform.offset else 0.0
        if isinstance(waveform, Multisine):
            rate = waveform.fundamental * waveform.points
            self.set_number(f"{source}:FUNC:ARB:SRAT", rate)
            self.write(f"{source}:FUNC:ARB:FILT OFF")
            self.confirm_number(f"{source}:FUNC:ARB:SRAT", rate, relative=1e-7)
        else:
            self.set_number(f"{source}:FREQ", waveform.frequency)
            if isinstance(waveform, Square):
                self.set_number(f"{source}:FUNC:SQU:DCYC", 100 * waveform.duty)
                self.confirm_number(f"{source}:FUNC:SQU:DCYC", 100 * waveform.duty)
            frequency = self.confirm_number(f"{source}:FREQ", waveform.frequency, 1e-7, absolute=1e-6)
            waveform = replace(waveform, frequency=frequency)
        return replace(waveform, amplitude=self.confirm_number(f"{source}:VOLT", waveform.amplitude), offset=offset)

    def _set_offset(self, level: float) -> float:
        self.set_number(f"{self._source}:VOLT:OFFS", level)
        self._offset = self.confirm_number(f"{self._source}:VOLT:OFFS", level, absolute=1e-5)
        return self._offset

    def _upload(self, waveform: Multisine) -> None:
        shape = replace(waveform, amplitude=1.0, offset=0.0)
        if shape == self._uploaded:
            return
        codes = np.round(multisine_samples(waveform) * 32767).clip(-32767, 32767).astype("<i2")
        self.write(f"{self._source}:DATA:VOL:CLE")
        self.write("FORM:BORD SWAP")
        self.link.write(f"{self._source}:DATA:ARB:DAC tones,".encode() + replies.format_block(codes.tobytes()) + b"\n")
        self.number("*OPC?", wait=len(codes) * 1e-5)
        self.write(f"{self._source}:FUNC:ARB tones")
        self._uploaded = shape
