"""How `labbench lot` scales: 1,000 against 10,000 runs, its memory, and a second look after a few new runs.

python -m benchmarks.lot_speed
"""

import os
import subprocess
import sys
import tempfile
import time
import uuid
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

import labbench
from labbench.runs import Run
from labbench.store.hdf5 import write_run


class Cost(NamedTuple):
    wall: float
    cpu: float
    memory: float  # peak, in MiB


def fill(folder: Path, template: Run, serials: range) -> None:
    """With the results of a real simulated run, and no waveforms: `lot` does not read those."""
    folder.mkdir(exist_ok=True)
    for serial in serials:
        header = replace(template.header, id=uuid.uuid4().hex, serial=f"P{serial}")
        outcomes = [replace(outcome, records=()) for outcome in template.outcomes]
        write_run(folder / f"{serial:06d}.h5", Run(header, template.progress, outcomes=outcomes))


def timed_lot(folder: Path) -> Cost:
    """Of the whole process."""
    environment = os.environ | {"LABBENCH_CACHE": str(folder.parent / "cache")}
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "labbench", "lot", str(folder), "--json"], stdout=subprocess.DEVNULL, env=environment
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"labbench lot ended with status {status}")
    memory = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Cost(time.perf_counter() - started, usage.ru_utime + usage.ru_stime, memory)


def measure(few: int = 1000) -> tuple[Cost, Cost, Cost]:
    """For `few` runs, for ten times as many, and for those again after 5 more."""
    with tempfile.TemporaryDirectory() as scratch:
        small, large = Path(scratch) / "small", Path(scratch) / "large"
        template = labbench.run_plan("core", sim="dae", out=Path(scratch) / "template")
        print(f"Runs of {len(template.results)} results each")
        fill(small, template, range(few))
        fill(large, template, range(10 * few))
        first = timed_lot(small), timed_lot(large)
        fill(large, template, range(10 * few, 10 * few + 5))
        return *first, timed_lot(large)


if __name__ == "__main__":
    few, many, again = costs = measure()
    print("| Runs | Wall | CPU | Memory |\n|---|---|---|---|")
    for name, cost in zip(("1,000", "10,000", "again, after 5 more"), costs, strict=True):
        print(f"| {name} | {cost.wall:.1f} s | {cost.cpu:.1f} s | {cost.memory:.0f} MiB |")
    growth, gain = many.cpu / few.cpu, many.cpu / again.cpu
    print(f"\nIn CPU time, ten times the runs take {growth:.1f} times as long; again is {gain:.0f} times faster.")
    sys.exit(growth > 12 or many.memory >= 300 or gain < 5)
