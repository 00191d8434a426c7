"""An oscilloscope as a digitizer. It has few bits, so it zooms in on the signal, and many samples are averaged."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from instruments.drivers import replies
from instruments.drivers.sampling import averaged, perform
from instruments.drivers.scpi import ScpiInstrument
from instruments.errors import PassingFault, UsageError
from instruments.roles import Action, Converter, Digitizer, Request, Trace

STEPS = tuple(float(f"{mantissa}e{exponent}") for exponent in range(-6, 2) for mantissa in (1, 2, 5))
HALF_SCREEN = 4  # divisions
COARSEST_SCALE = 10.0
UNKNOWN_PEAK = 10.0
HEADROOM = 2.0  # over what a glance saw
WORTH_ZOOMING = 4.5  # each range has a gain error of its own, so a range is kept while it will do
LONGEST_GLANCE, MOST_GLANCES = 2.0, 4
POLL = 0.01


class Vertical(NamedTuple):
    scale: float  # volts a division
    centre: float


class Preamble(NamedTuple):
    format: float
    type: float
    points: float
    averages: float
    x_increment: float
    x_origin: float
    x_reference: float
    y_increment: float
    y_origin: float
    y_reference: float


class Sweep(NamedTuple):
    volts: NDArray[np.float64]
    rate: float
    step: float


class Oscilloscope(ScpiInstrument, Digitizer):
    """A driver supplies the commands. The input is taken to be a plain cable, not a 10:1 probe."""

    max_rate = 1e6
    divisions = 10
    finest_scale: float
    integrates = False  # whether a sample is the mean over its period

    @abstractmethod
    def set_up(self) -> None:
        """A single sweep of this channel alone that waits for its trigger, and binary data."""

    @abstractmethod
    def largest_offset(self, scale: float) -> float: ...

    @abstractmethod
    def set_offset(self, centre: float) -> None: ...

    @abstractmethod
    def set_horizontal(self, scale: float, points: float) -> None:
        """With the trigger at the left edge, and at least so many points if it can."""

    @abstractmethod
    def start(self, window: float) -> None:
        """Returns as the sweep begins."""

    @abstractmethod
    def is_stopped(self) -> bool: ...

    @abstractmethod
    def fetch(self, duration: float) -> Sweep:
        """From the trigger on."""

    @property
    def channel(self) -> str:
        return f":CHAN{self.spec.channel}"

    def prepare(self) -> None:
        self._vertical: Vertical | None = None
        self._horizontal: tuple[float, float] | None = None
        self.write(f"{self.channel}:PROB 1")  # it rescales the others, so it goes first
        self.write(f"{self.channel}:DISP ON")
        self.write(f"{self.channel}:COUP DC")
        self.write(f"{self.channel}:INV OFF")
        self.write(":TIM:MODE MAIN")
        self.write(":TRIG:SWE NORM")
        self.set_up()
        self.confirm_number(f"{self.channel}:PROB", 1.0)
        self.confirm_word(f"{self.channel}:COUP", "DC")

    def make_safe(self) -> None:
        self.write(":STOP")

    def acquire(self, request: Request, actions: Sequence[Action] = ()) -> Trace:
        peak = request.peak or UNKNOWN_PEAK
        widest = self._fitting(0.0, 1.05 * peak)
        # What an action will do cannot be seen beforehand, and it must not be done twice.
        vertical = widest if actions else self._zoomed(widest, min(request.duration / 3, LONGEST_GLANCE))
        sweep, marks = self._sweep(vertical, request.duration, request.rate, actions)
        if vertical != widest and not np.isfinite(sweep.volts).all():
            vertical = widest
            sweep, marks = self._sweep(vertical, request.duration, request.rate)
        factor = max(min(math.floor(sweep.rate / request.rate + 1e-6), len(sweep.volts) // 2), 1)
        converter = Converter(
            low=-HALF_SCREEN * widest.scale,
            high=HALF_SCREEN * widest.scale,
            range=vertical.scale,
            step=sweep.step / math.sqrt(factor),  # its own noise dithers the codes that are averaged
            aperture=(factor if self.integrates else math.sqrt(factor**2 - 1)) / sweep.rate,
            noise_density=self.accuracy.noise_density,
            distortion=self.accuracy.distortion,
        )
        samples = averaged(sweep.volts, factor)
        samples = np.where(np.abs(samples) < converter.high, samples, np.copysign(np.inf, samples))
        return Trace(samples[None], sweep.rate / factor, converter, marks=marks)

    def preamble(self) -> Preamble:
        def parse(reply: str) -> Preamble:
            numbers = [replies.parse_number(field) for field in reply.split(",")]
            if len(numbers) != len(Preamble._fields) or not all(map(math.isfinite, numbers)) or numbers[7] <= 0:
                raise ValueError("not a preamble")
            return Preamble(*numbers)

        return self.ask(":WAV:PRE?", parse)

    def wait_until(self, condition: Callable[[], bool], longest: float) -> bool:
        deadline = self.clock.now() + longest
        while True:
            overdue = self.clock.now() > deadline  # before asking, since the reply may be what is slow
            if (met := condition()) or overdue:
                return met
            self.clock.sleep(max(POLL, longest / 1000))

    def stalled(self, what: str) -> PassingFault:
        return PassingFault(f"The {self.name} {what}. Press its Default key, and check that no one else is using it.")

    def _fitting(self, centre: float, reach: float) -> Vertical:
        """The finest that shows `reach` either side of `centre`."""
        for scale in (step for step in STEPS if self.finest_scale <= step <= COARSEST_SCALE):
            limit = self.largest_offset(scale)
            offset = min(max(round(centre / scale) * scale, -limit), limit)
            if abs(centre - offset) + reach <= HALF_SCREEN * scale:
                return Vertical(scale, offset)
        return Vertical(COARSEST_SCALE, 0.0)

    def _zoomed(self, widest: Vertical, glance: float) -> Vertical:
        vertical = self._vertical if self._vertical and self._vertical.scale < widest.scale else widest
        for _ in range(MOST_GLANCES):
            volts = self._sweep(vertical, glance, 0.0)[0].volts
            if not np.isfinite(volts).all():
                if vertical == widest:
                    break
                vertical = widest
                continue
            closer = self._fitting(float(volts.max() + volts.min()) / 2, HEADROOM * float(np.ptp(volts)) / 2)
            if closer.scale * WORTH_ZOOMING > vertical.scale:
                break
            vertical = closer
        return vertical

    def _sweep(
        self, vertical: Vertical, duration: float, rate: float, actions: Sequence[Action] = ()
    ) -> tuple[Sweep, tuple[float, ...]]:
        scale = next((step for step in STEPS if step * self.divisions >= duration * (1 - 1e-9)), None)
        if scale is None:
            longest = STEPS[-1] * self.divisions
            raise UsageError(f"The {self.name} records at most {longest:g} s at a time. Shorten the duration.")
        window = scale * self.divisions
        self._configure(vertical, (scale, window * rate))
        self.start(window)
        started = self.clock.now()
        marks = perform(actions, self.clock, started)
        self.clock.sleep(started + window - self.clock.now())
        if not self.wait_until(self.is_stopped, window + self.spec.timeout):
            raise self.stalled("does not finish its sweep")
        sweep = self.fetch(duration)
        self.check_errors()
        if len(sweep.volts) < max(0.98 * duration * sweep.rate - 1, 2):
            raise self.stalled(f"sent {len(sweep.volts) / sweep.rate:.3g} s of a {duration:.3g} s record")
        off_centre = sweep.volts - vertical.centre
        on_screen = np.abs(off_centre) < HALF_SCREEN * vertical.scale
        return sweep._replace(volts=np.where(on_screen, sweep.volts, np.copysign(np.inf, off_centre))), marks

    def _configure(self, vertical: Vertical, horizontal: tuple[float, float]) -> None:
        if vertical != self._vertical:
            self._vertical = None
            self.set_offset(0.0)  # the scale limits it
            self.set_number(f"{self.channel}:SCAL", vertical.scale)
            self.confirm_number(f"{self.channel}:SCAL", vertical.scale)
            if vertical.centre:
                self.set_offset(vertical.centre)
            self._vertical = vertical
        if horizontal != self._horizontal:
            self._horizontal = None
            self.set_horizontal(*horizontal)
            self._horizontal = horizontal
        self.check_errors()
