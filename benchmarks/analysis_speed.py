"""THD of a long record against adctoolbox, and how noise scales with the length of its record.

python -m benchmarks.analysis_speed [--peer PYTHON]

PYTHON is an interpreter that has adctoolbox, if this one does not.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parent.parent
THD = -70.0

_TIMED = """
import json, time
import numpy as np
{imports}
phase = 2 * np.pi * 0.0123456 * np.arange(2**20)
samples = np.sin(phase) + 10 ** ({thd} / 20) * np.sin(3 * phase) + np.random.default_rng(0).normal(0, 1e-4, 2**20)
seconds = []
for _ in range({repeats}):
    start = time.process_time()
    thd = {call}
    seconds.append(time.process_time() - start)
print(json.dumps({{"seconds": min(seconds), "error_db": float(thd) - {thd}}}))
"""

_NOISE = """
import json, resource, sys, time
from tests.support import measure, result
chip = {{
    "channels": 16,
    "amplifier": {{"gain": 500, "highpass": 0.5, "lowpass": 300, "noise_density": 60e-9, "flicker_corner": 3}},
    "converter": {{"bits": 16, "span": 2.0, "rates": [2000.0]}},
}}
start = time.process_time()
run = measure(chip, "noise", channels="all", duration={duration}, out={out!r})
assert result(run, "noise.rms", channel="16").value
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
print(json.dumps({{"seconds": time.process_time() - start, "mebibytes": peak / 2**20}}))
"""


def _run(python, program):
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1", "MPLBACKEND": "Agg"}
    done = subprocess.run([python, "-c", program], cwd=ROOT, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr.strip().splitlines()[-1])
    return json.loads(done.stdout.splitlines()[-1])


def thd_speed(peer=sys.executable, repeats=7):
    """CPU seconds for 2^20 samples, the best of `repeats`, and each answer's error. `ratio` should be under 1."""

    def timed(python, imports, call):
        return _run(python, _TIMED.format(imports=imports, call=call, repeats=repeats, thd=THD))

    ours = timed(
        sys.executable,
        "from procedures.analysis.harmonics import measure_distortion",
        "measure_distortion(samples, 1e6).total.decibels().value",
    )
    theirs = timed(
        peer,
        "from adctoolbox import analyze_spectrum",
        'analyze_spectrum(samples, fs=1e6, create_plot=False)["thd_dbc"]',
    )
    return {"labbench": ours, "adctoolbox": theirs, "ratio": ours["seconds"] / theirs["seconds"]}


def noise_scaling(duration=3600.0):
    """A whole noise run of 16 channels at 2 kS/s, simulator and store included, against one a tenth as long.

    `time_ratio` should be at most 12 and `memory_ratio` at most 1.3. Peak memory is not available on Windows.
    """

    def run(seconds):
        with tempfile.TemporaryDirectory() as out:
            return _run(sys.executable, _NOISE.format(duration=seconds, out=out))

    short, long = run(duration / 10), run(duration)
    ratios = {"time_ratio": long["seconds"] / short["seconds"], "memory_ratio": long["mebibytes"] / short["mebibytes"]}
    return {"short": short, "long": long} | ratios


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--peer", default=sys.executable, help="a Python that has adctoolbox")
    parser.add_argument("--duration", type=float, default=3600.0, help="seconds of the long noise record")
    options = parser.parse_args()
    print(json.dumps({"thd": thd_speed(options.peer), "noise": noise_scaling(options.duration)}, indent=2))


if __name__ == "__main__":
    main()
