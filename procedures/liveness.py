"""A chip that dies or rails during a record goes quiet, which looks like low noise or like having settled.

So such records are followed by a short tone, and count only if it comes through.
"""

from instruments.waveforms import Sine
from procedures.analysis.tones import fit_tones
from procedures.analysis.uncertain import Unmeasurable
from procedures.level import DIFFERENTIAL, FREQUENCY, Level
from procedures.records import Record, Records, Step
from procedures.session import Session

PURPOSE = "alive"
CYCLES = 5


def record_sign_of_life(session: Session, level: Level) -> None:
    """Tagged with the record before it, so that no earlier one of the run stands in."""
    *_, last = session.records
    step = Step(
        purpose=PURPOSE,
        wiring=DIFFERENTIAL,
        stimulus=Sine(frequency=FREQUENCY, amplitude=min(level.amplitude, session.largest_amplitude)),
        duration=CYCLES / FREQUENCY,
        rate=500.0,
        tags={"after": last.info.name},
    )
    session.record(step)


def check_still_alive(records: Records, channel: str) -> None:
    for record in records.of(PURPOSE)[-1:]:
        if not (record.clipped(channel) or _holds_tone(record, channel)):
            raise Unmeasurable("no tone passes after the record, so the chip railed or died, or the generator came off")


def _holds_tone(record: Record, channel: str) -> bool:
    samples, info = record.raw(channel), record.info
    if samples.min() == samples.max():
        return False
    fit = fit_tones(samples, info.rate, [FREQUENCY], clock_tolerance=info.clock + 1e-4, degree=3)
    return bool(fit.amplitudes[0] > 6 * fit.sigmas[0])
