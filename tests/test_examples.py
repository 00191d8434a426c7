"""Every example, and the code in the docs, as a user would run it."""

import json
import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import junitparser
import pytest

from labbench.files.benches import parse_bench
from labbench.files.limit_files import load_limits
from tests.support import ROOT, write_toml

EXAMPLES = ROOT / "examples"


def first_block(page, language):
    return re.search(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(encoding="utf-8"), re.S)[1]


@pytest.mark.skipif(not shutil.which("sh"), reason="there is no POSIX shell")
def test_production_script(tmp_path):
    Path("labbench").write_text(
        f'#!/bin/sh\nPYTHONPATH={shlex.quote(str(ROOT))} exec {shlex.quote(sys.executable)} -P -m labbench "$@"\n'
    )
    Path("labbench").chmod(0o755)
    plan = write_toml("plan.toml", {"measure": [{"procedure": "eti"}]})
    environment = os.environ | {"PATH": f"{tmp_path}{os.pathsep}{os.environ['PATH']}", "PLAN": str(plan)}
    done = subprocess.run(
        ["sh", EXAMPLES / "production.sh", "L7", "A1"], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0 and "A1: ship" in done.stdout, done.stderr
    assert json.loads(Path("log.jsonl").read_text())["lot"] == "L7"
    assert Path("lot.stdf").read_bytes().startswith(bytes.fromhex("0200000a0204"))


def test_python_script(capsys, monkeypatch):
    monkeypatch.setattr("sys.argv", ["cmrr_budget.py"])
    runpy.run_path(str(EXAMPLES / "cmrr_budget.py"))
    assert re.fullmatch(r"SIMULATED\n(Rs +\d+ ohm: [\d.]+ \+- [\d.]+ dB, mostly from .+\n){3}", capsys.readouterr().out)


def test_ci_workflow(labbench, pytester, monkeypatch):
    """Each step but the install, which the project's own CI does."""
    shutil.copy(EXAMPLES / "test_front_end.py", ".")
    monkeypatch.setenv("PYTEST_DISABLE_PLUGIN_AUTOLOAD", "1")
    steps = [shlex.split(line) for line in re.findall(r"^ +run: (.+)", (EXAMPLES / "ci.yml").read_text(), re.M)]
    assert [step[0] for step in steps] == ["pip", "labbench", "pytest", "labbench"]
    assert labbench(*steps[1][1:]).code == 0
    tests = pytester.runpytest_inprocess("-p", "labbench.pytest_plugin", *steps[2][1:])
    tests.assert_outcomes(passed=2)
    tests.stdout.fnmatch_lines(["labbench: the bench was dae, SIMULATED"])
    assert labbench(*steps[3][1:]).code == 0
    (suite,) = junitparser.JUnitXml.fromfile("junit.xml")
    assert suite.tests >= 7 and suite.failures == suite.errors == 0


def test_the_python_page(capsys):
    exec(first_block("python.md", "python"), {})
    assert capsys.readouterr().out.endswith("pass\n")


def test_the_bench_and_limit_pages():
    assert (
        parse_bench(first_block("bench-file.md", "toml"), Path("bench.toml")).fixture.series[1].value.capacitance
        == 47e-9
    )
    Path("limits.toml").write_text(first_block("limits.md", "toml"))
    assert load_limits("limits.toml").entries[-1].bin == 6
