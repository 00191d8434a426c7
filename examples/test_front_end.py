"""A team's own tests. `pytest` runs them on the simulator, and `pytest --labbench-bench bench.toml` on the bench."""


def test_mains_rejection(bench):
    run = bench.run("cmrr", frequencies=[50], rs=[0], limits="none")
    ratio = run.result("cmrr.ratio", frequency=50)
    assert ratio.value - ratio.uncertainty > 95


def test_gain_is_within_the_limits(bench):
    assert bench.run("gain", limits="dae", screen=True).verdict == "pass"
