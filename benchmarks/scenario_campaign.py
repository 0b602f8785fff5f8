"""The campaign for a block's scenarios: python -m benchmarks.scenario_campaign [--plants N]

Exits with status 1 if a design passes its limit in simulation, or a planted mistake goes unseen.
"""

import argparse
import logging
import math
import sys
import time
from collections import Counter

from testbed.campaigns.scenario_designs import MISTAKES, draw, trial


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    args = parser.parse_args()
    logging.getLogger("pyomo").setLevel(logging.ERROR)

    started, nearest = time.process_time(), math.inf
    counts: Counter[str] = Counter()
    for seed in range(args.first_seed, args.first_seed + args.plants):
        outcome = trial(tank := draw(seed))
        rows = "careless" if tank.rows else "fitted"
        for route, count in outcome.designs.items():
            counts[f"{rows} rows, {route}: designs"] += count
            counts[f"{rows} rows, {route}: plants"] += 1
        counts[f"{rows} rows: plants"] += 1
        counts[f"{rows} rows: plants held at one design"] += outcome.is_held
        counts.update(failures=len(outcome.failures), assumed=outcome.is_assumed)
        nearest = min(nearest, outcome.nearest)
        print(f"seed {seed}: {outcome.designs}, {time.process_time() - started:.0f} s", flush=True)
        for failure in outcome.failures:
            print("FAILED", tank, failure, flush=True)
    for mistake, tank in MISTAKES.items():
        with mistake():
            is_caught = bool(trial(tank, optimizes=False).failures)
        counts.update(uncaught=not is_caught, failures=len(trial(tank, False).failures))
        print(f"{mistake.__name__}: {'caught' if is_caught else 'NOT CAUGHT'}")

    for name, count in sorted(counts.items()):
        print(f"{name}: {count:d}")
    print(f"least simulated distance to the limit: {nearest:.4f}")
    print(f"processor time: {time.process_time() - started:.0f} s")
    return int(bool(counts["failures"] or counts["uncaught"]))


if __name__ == "__main__":
    sys.exit(main())
