"""The safe state."""

from instruments.bench import Bench
from instruments.errors import BenchError


def make_safe(bench: Bench) -> list[str]:
    """Stimulus, relays, supply, each tried on its own. Returns what could not be confirmed."""
    unconfirmed = []
    for role, instrument in bench.instruments().items():
        try:
            try:
                instrument.make_safe()
            except (BenchError, AttributeError):  # it was never opened, or its link holds a stale reply
                instrument.open()
                instrument.make_safe()
        except BenchError as error:
            unconfirmed.append(f"COULD NOT CONFIRM that the {role} is off. Check it by hand. {error}")
    return unconfirmed
