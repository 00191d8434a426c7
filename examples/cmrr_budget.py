"""Prints CMRR at 50 Hz against source mismatch, and what limits each figure. Give a bench file, or none to simulate."""

import sys

import labbench

bench = labbench.Bench(sys.argv[1]) if len(sys.argv) > 1 else labbench.Bench(sim="dae")
run = bench.run("cmrr", frequencies=[50], rs="0,51k,800k", limits="none")
if run.verdict in ("invalid", "error"):
    sys.exit(f"The run is {run.verdict}; `labbench show {run.path}` says why.")

print("SIMULATED" if run.header.simulated else run.header.station)
for result in run.results:
    figure = result.invalid or f"{'above ' if result.bound else ''}{result.value:.2f} +- {result.uncertainty:.2f} dB"
    print(f"Rs {result.at['rs']:>8.0f} ohm: {figure}, mostly from {next(iter(result.budget), 'nothing')}")
