"""Turns a waveform that something else captured into a run like any other."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from labbench.analysis import analyze_task
from labbench.captures.capture import Channel
from labbench.jobs import Labels, new_header, now
from labbench.limits import Limits
from labbench.planning import Request
from labbench.runs import Progress, Run
from labbench.store import folder
from procedures.records import RecordInfo, Step

PURPOSES = {"noise": "noise", "thd": "thd", "settling": "step"}


def import_run(
    source: Path,
    channels: Sequence[Channel],
    rate: float,
    gain: float,
    request: Request,
    limits: Limits | None,
    out: Path,
    warnings: Sequence[str] = (),
) -> Run:
    name, names = request.procedure.name, tuple(channel.name for channel in channels)
    header = new_header(name, Labels(), imported=source.name, channels=names, tasks=(request.task(),), limits=limits)
    run = Run(header, Progress(warnings=tuple(warnings)))
    journal = folder.begin(out, run)
    samples = np.array([channel.samples for channel in channels])
    step = Step(purpose=PURPOSES[name], duration=samples.shape[1] / rate, rate=rate)
    info = RecordInfo(name=f"0001_{step.purpose}", step=step, channels=names, rate=rate, nominal_gain=gain)
    journal.add_record(info, samples)
    journal.add_outcome(*analyze_task(run, 0, [info.name]))
    run.progress = Progress(status="complete", finished=now(), warnings=tuple(warnings))
    folder.finish(journal)
    return run
