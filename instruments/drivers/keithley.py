"""What Keithley's touch-screen instruments share."""

from instruments.drivers.scpi import ScpiInstrument
from instruments.errors import BenchError


def require_scpi(instrument: ScpiInstrument) -> None:
    """Changing the command set takes a restart, so that is left to the user."""
    if (language := instrument.query("*LANG?")) != "SCPI":
        raise BenchError(f"The {instrument.name} speaks {language}. Set its command set to SCPI and restart it.")
