import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from distributed import LocalCluster
from pytest import approx

import labbench as api
from tests.support import ROOT, write_toml

CHIP = {"amplifier": {"gain": 100, "highpass": "1 Hz", "cmrr": "80 dB", "noise_density": "50 nV/rtHz"}}


def quick_run(**options):
    return api.run("cmrr", sim=write_toml("chip.toml", CHIP), frequencies=[10], rs="0", **options)


def test_run_open_and_judge():
    run = quick_run(serial="A17")
    stored = api.open_run("results")
    assert (stored.header.serial, stored.verdict) == ("A17", "unjudged")
    assert stored.result("cmrr.ratio", frequency=10) == run.result("cmrr.ratio") == api.reanalyze(run).results[0]
    assert stored.results[0].value == approx(80, abs=0.1)
    record = next(record for record in stored.records.values() if record.step.purpose == "level")
    assert np.ptp(record.array()) == approx(100 * record.step.stimulus.amplitude, rel=0.15)
    limits = write_toml("limits.toml", {"limit": [{"metric": "cmrr.ratio", "min": 90}]})
    assert api.judge(run.path, limits).verdict == "fail"
    with pytest.raises(LookupError, match="frequency"):
        stored.result("cmrr.ratio", frequency=11)
    with pytest.raises(api.UsageError, match="'frequencies'"):
        api.run("cmrr", frequncies=[10])


def test_importing_has_no_side_effects():
    code = """
import os, signal, sys, threading
def state():
    return dict(os.environ), *map(signal.getsignal, (signal.SIGINT, signal.SIGTERM)), threading.active_count()
before = state()
import labbench, labbench.version
assert not {"numpy", "pyvisa", "h5py"} & set(sys.modules)
from labbench import *
assert run and Procedure and state() == before
"""
    done = subprocess.run(
        [sys.executable, "-c", f"import sys; sys.path.insert(0, {str(ROOT)!r})\n{code}"], capture_output=True
    )
    assert (done.returncode, done.stdout, done.stderr) == (0, b"", b"")
    assert not list(Path().iterdir())


def test_reanalyze_on_all_cores_and_on_a_cluster(labbench):
    runs = [quick_run(seed=seed) for seed in (1, 2)]
    Path("results/zz.h5").write_text("not a run")
    before = {path: path.read_bytes() for path in Path("results").iterdir()}
    with LocalCluster(
        host="127.0.0.1",
        n_workers=1,
        processes=False,
        protocol="tcp",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        on_cluster = labbench("reanalyze", "results", "--scheduler", cluster.scheduler_address, "--json")
    on_cores = labbench("reanalyze", "results", "--out", "again", "--json")
    for done in (on_cluster, on_cores):
        assert done.code == 3 and "zz.h5" in done.err
        values = {run["results"][0]["value"] for run in done.json["runs"][:2]}
        assert values == {run.results[0].value for run in runs}
    assert len(list(Path("again").glob("*.h5"))) == 2
    assert before == {path: path.read_bytes() for path in Path("results").iterdir()}


def test_the_plugin_loads_nothing_for_a_suite_that_does_not_use_it(pytester, monkeypatch):
    pytester.makepyfile(
        "import sys\ndef test(): assert not {'numpy', 'labbench.api', 'instruments'} & set(sys.modules)"
    )
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    outcome = pytester.runpytest_subprocess("-p", "labbench.pytest_plugin")
    outcome.assert_outcomes(passed=1)
    outcome.stdout.no_fnmatch_line("labbench:*")


def test_numpy_seeds_channel_ranges_and_faults():
    chip = write_toml("four.toml", CHIP | {"channels": 4, "converter": {"bits": 16, "span": 4, "rates": [1000]}})
    run = api.run("cmrr", sim=chip, seed=np.int64(2), channels="4,1-2", faults=["short"])
    assert (run.verdict, run.header.channels, run.header.bench.simulation.seed) == ("error", ("4", "1", "2"), 2)
    with pytest.raises(api.UsageError, match="no channel '2-1'"):
        api.run("cmrr", sim=chip, channels="2-1")
