"""Starts a run: what `labbench run` and the Python API both call."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from instruments.fixture import Operator
from labbench.engine import Watcher, execute
from labbench.jobs import Labels, choose_channels, choose_limits, prepare
from labbench.planning import Request
from labbench.runs import Progress, Run
from labbench.stations import Station
from labbench.transcript import Transcript


@dataclass(frozen=True)
class RunOptions:
    limits: str | Path | None = None  # None takes the bench's own; "none" takes none
    channels: str | Sequence[str | int] | None = None
    labels: Labels = field(default_factory=Labels)
    out: Path = Path("results")
    screening: bool = False


def run_on(
    station: Station,
    name: str,
    requests: Sequence[Request] | None,
    options: RunOptions,
    watcher: Watcher | None = None,
    operator: Operator | None = None,
) -> Run:
    """With no `requests`, everything that the bench can do. Raises UsageError before anything is switched on."""
    limits = choose_limits(options.limits, station)
    transcript = Transcript()
    bench = station.build(transcript.log, operator)
    channels = choose_channels(options.channels, bench)
    header = prepare(name, requests, station, bench, limits, channels, options.labels, options.screening)
    run = Run(header, Progress(warnings=station.warnings), transcript=transcript.exchanges)
    return execute(run, bench, options.out, watcher)
