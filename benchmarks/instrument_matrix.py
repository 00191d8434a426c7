"""Every generator with every digitizer runs gain, cmrr and thd on one chip, against circuit theory.

python -m benchmarks.instrument_matrix [--seed N] [--generators A,B] [--digitizers A,B]
"""

import argparse
import itertools
import sys
import time

from instruments.simulated.twins import TWINS
from tests.instruments.drivers.pairs import compare


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--generators", default=",".join(TWINS["generator"]))
    parser.add_argument("--digitizers", default=",".join(TWINS["digitizer"]))
    options = parser.parse_args()
    everything = []
    print(f"{'generator':10}{'digitizer':15}results  bounds  outside  invalid  worst  bench s  CPU s")
    for generator, digitizer in itertools.product(options.generators.split(","), options.digitizers.split(",")):
        started = time.process_time()
        found, bench_time = compare(generator, digitizer, options.seed)
        outside = [one for one in found if one.miss > 1]
        invalid = [one for one in found if one.result.invalid]
        print(
            f"{generator:10}{digitizer:15}{len(found):7}{sum(bool(one.result.bound) for one in found):8}"
            f"{len(outside):9}{len(invalid):9}{max(one.miss for one in found):7.2f}"
            f"{bench_time:9.0f}{time.process_time() - started:7.1f}",
            flush=True,
        )
        for one in outside:
            print(f"    {one}")
        everything += found
    inside = sum(one.miss <= 1 for one in everything) / len(everything)
    worst = max(one.miss for one in everything)
    print(f"{inside:.1%} of {len(everything)} results agree; the worst is off by {worst:.2f} of its uncertainty.")
    return int(inside < 0.95 or worst > 2)  # the stated uncertainty covers about 95 %


if __name__ == "__main__":
    sys.exit(main())
