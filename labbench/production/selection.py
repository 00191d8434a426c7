"""Which runs of a folder belong together."""

from instruments.errors import UsageError
from labbench.production.index import Entry, Index
from procedures.calibration import PROCEDURE as CALIBRATION


def select(index: Index, simulated: bool = False) -> tuple[list[Entry], list[str]]:
    """The real runs, or the simulated ones if those are asked for or are all there is; and warnings."""
    entries = [entry for entry in index.entries if entry.name != CALIBRATION.name]
    simulated = simulated or all(entry.simulated for entry in entries)
    chosen = [entry for entry in entries if entry.simulated == simulated]
    if not chosen:
        raise UsageError(" ".join(["There is no readable run of that kind here.", *index.damaged[:3]]))
    warnings = list(index.damaged)
    if others := len(entries) - len(chosen):
        kind, remedy = ("real", "Leave out --simulated") if simulated else ("simulated", "Give --simulated")
        warnings.append(f"{others} {kind} runs are left out: the two kinds never mix. {remedy} to see those.")
    return chosen, warnings
