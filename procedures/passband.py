"""Finds the pass band and its corners. Other procedures divide by it to refer their figures to the input."""

from procedures import transfer
from procedures.analysis.response import Response, fit_response
from procedures.analysis.uncertain import Uncertain, Unmeasurable
from procedures.level import DIFFERENTIAL, FREQUENCY, Level, find_level
from procedures.records import Records
from procedures.session import Session

PURPOSE = "response"
DOWNWARD = (4.1, 1.3, 0.41, 0.13, 0.041)
UPWARD = (41.0, 130.0, 410.0, 1300.0, 4100.0, 13000.0)


def measure_passband(session: Session) -> Level:
    """Walks away from the middle in both directions until the gain has dropped, then adds points at the low-pass."""
    level = find_level(session)
    highest = transfer.highest_frequency(session.bench)

    def gain_at(frequency: float) -> float:
        """Over the most that any frequency has given, for the channel that has dropped least."""
        transfer.measure(session, transfer.tone_step(PURPOSE, DIFFERENTIAL, frequency, level.amplitude, level.peak))
        shares = []
        for channel in session.channels:
            try:
                most = max(point.gain.value for point in transfer.transfers(session.records, PURPOSE, channel))
                shares.append(transfer.transfer(session.records, PURPOSE, channel, frequency).gain.value / most)
            except (Unmeasurable, ZeroDivisionError):
                continue
        return max(shares, default=0.0)

    gain_at(FREQUENCY)
    for frequency in UPWARD:
        if gain_at(_clear_of_mains(session, min(frequency, 0.9 * highest))) < 0.7 or frequency >= 0.9 * highest:
            break
    for frequency in DOWNWARD:
        if gain_at(frequency) < 0.85:
            break
    for channel in session.channels:
        try:
            corner = passband(session.records, channel).lowpass()
        except Unmeasurable:
            continue
        for factor in (0.55, 0.8, 1.1):
            gain_at(_clear_of_mains(session, float(f"{min(factor * corner.frequency.value, 0.8 * highest):.2g}")))
        break
    return level


def passband(records: Records, channel: str) -> Response:
    """As measured or, on a bench with no generator, as stated."""
    if not records.of("level"):
        stated = next((record.info.nominal_gain for record in records if record.info.nominal_gain), None)
        if stated is None:
            raise Unmeasurable("the gain is unknown: the bench has no generator, and the board states none")
        return Response.flat(Uncertain(stated))
    points = [point for point in transfer.transfers(records, PURPOSE, channel) if point.resolved]
    most = max((point.gain.value for point in points), default=0.0)
    # Deep in the stop band a real chip leaves the model, and says nothing of the corners.
    near = [point for point in points if point.gain.value > 0.1 * most]
    points = near if len(near) >= 4 else points
    return fit_response([point.frequency for point in points], [point.gain for point in points])


def _clear_of_mains(session: Session, frequency: float) -> float:
    return frequency - 5.0 if transfer.near_mains(session.records, frequency) else frequency
