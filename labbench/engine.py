"""Runs the tasks of a run on a bench, journalling each record as it is taken."""

from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from instruments.bench import Bench
from instruments.errors import BenchError, LabbenchError
from labbench.analysis import analyze_task
from labbench.jobs import now
from labbench.parameters import stored_parameters
from labbench.runs import Run
from labbench.safety import make_safe
from labbench.store import folder
from labbench.store.journal import Journal
from procedures import catalog
from procedures.analysis.uncertain import Unmeasurable
from procedures.records import Record, Step
from procedures.rig import Rig
from procedures.session import Session


class Watcher:
    """Follows a run. This one does nothing."""

    def task_started(self, run: Run, index: int) -> None: ...

    def step_started(self, run: Run, step: Step) -> None: ...

    def wants_more(self, run: Run) -> bool:
        """Asked after each task. If not, the run ends there."""
        return True


def execute(run: Run, bench: Bench, out: Path, watcher: Watcher | None = None) -> Run:
    """Measures what `run` still lacks, and stores it whatever happens. How it ended is in `run.progress`."""
    journal = folder.begin(out, run)
    execution = _Execution(journal, bench, watcher or Watcher())
    try:
        execution.measure()
        execution.note(status="complete")
    except KeyboardInterrupt:
        execution.note(status="aborted")
    except LabbenchError as error:
        execution.note(status="error", error=str(error))
    except OSError as error:
        execution.note(status="error", error=f"Cannot write {journal.path}: {error}. Free some space.")
    finally:
        unconfirmed = make_safe(bench)
        for instrument in bench.instruments().values():
            instrument.close()
    execution.note(finished=now(), warnings=(*run.progress.warnings, *unconfirmed))
    if unconfirmed and run.progress.status == "complete":
        execution.note(status="error", error=unconfirmed[0])
    try:
        folder.finish(journal)
    except BenchError as error:
        execution.note(status="error", error=str(error))
    return run


class _Execution:
    def __init__(self, journal: Journal, bench: Bench, watcher: Watcher) -> None:
        self._journal = journal
        self._run = run = journal.run
        self._bench = bench
        self._watcher = watcher
        self._rig = Rig(bench, run.header.channels)
        self._taken = {_key(record.step): record for record in run.records.values()}
        self._clock_zero = bench.clock.now() - run.progress.bench_time

    def note(self, **changes: Any) -> None:
        self._run.progress = replace(
            self._run.progress, bench_time=self._bench.clock.now() - self._clock_zero, **changes
        )

    def measure(self) -> None:
        run, bench = self._run, self._bench
        for instrument in bench.instruments().values():
            instrument.open()
            instrument.make_safe()
        self.note(identities=bench.identities())
        for index in range(len(run.outcomes), len(run.header.tasks)):
            self._watcher.task_started(run, index)
            self._measure_task(index)
            if not self._watcher.wants_more(run):
                break

    def _measure_task(self, index: int) -> None:
        header = self._run.header
        task = header.tasks[index]
        procedure = catalog.find(task.procedure)
        session = Session(self._bench, header.channels, task.corner, self._take)
        failure = None
        try:
            procedure.acquire(session, stored_parameters(procedure, task.parameters))
        except Unmeasurable as reason:
            failure = str(reason)
        names = [record.info.name for record in session.records]
        self._journal.add_outcome(*analyze_task(self._run, index, names, failure))

    def _take(self, step: Step) -> Record:
        key = _key(step)
        if key not in self._taken:
            self._watcher.step_started(self._run, step)
            info, samples = self._rig.perform(step, f"{len(self._taken) + 1:04d}_{step.purpose}")
            self.note()
            self._taken[key] = self._journal.add_record(info, samples)
        return self._taken[key]


def _key(step: Step) -> bytes:
    """Decoded and encoded again, so that 1 and 1.0 are the same step before and after a resume."""
    return msgspec.json.encode(
        msgspec.json.decode(msgspec.json.encode(step, enc_hook=float), type=Step), order="sorted"
    )
