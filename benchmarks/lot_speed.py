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

from msgspec.structs import replace

import labbench
from labbench.runs import Run
from labbench.store.hdf5 import write_run


def fill(folder: Path, template: Run, serials: range) -> None:
    """With the results of a real simulated run, and no waveforms: `lot` does not read those."""
    folder.mkdir(exist_ok=True)
    for serial in serials:
        header = replace(template.header, id=uuid.uuid4().hex, serial=f"P{serial}")
        outcomes = [replace(outcome, records=()) for outcome in template.outcomes]
        write_run(folder / f"{serial:06d}.h5", Run(header, template.progress, outcomes=outcomes))


def timed_lot(folder: Path) -> tuple[float, float]:
    """Seconds and peak MiB of the whole process."""
    environment = os.environ | {"LABBENCH_CACHE": str(folder.parent / "cache")}
    started = time.perf_counter()
    process = subprocess.Popen(
        [sys.executable, "-m", "labbench", "lot", str(folder), "--json"], stdout=subprocess.DEVNULL, env=environment
    )
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"labbench lot ended with status {status}")
    return time.perf_counter() - started, usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def measure(few: int = 1000) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as scratch:
        small, large = Path(scratch) / "small", Path(scratch) / "large"
        template = labbench.run_plan("core", sim="dae", out=Path(scratch) / "template")
        fill(small, template, range(few))
        fill(large, template, range(10 * few))
        (small_time, _), (large_time, memory) = timed_lot(small), timed_lot(large)
        fill(large, template, range(10 * few, 10 * few + 5))
        again, _ = timed_lot(large)
    return {"results": len(template.results), "few": small_time, "many": large_time, "again": again, "memory": memory}


if __name__ == "__main__":
    found = measure()
    print(f"Runs of {found['results']} results each")
    print(f"1,000 runs:  {found['few']:.1f} s")
    print(
        f"10,000 runs: {found['many']:.1f} s, {found['many'] / found['few']:.1f} times that, {found['memory']:.0f} MiB"
    )
    print(f"After 5 more: {found['again']:.2f} s, {found['many'] / found['again']:.0f} times faster")
