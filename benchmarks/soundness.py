"""The soundness campaigns: python -m benchmarks.soundness [--networks N] [--scenarios N] ...

Exits with status 1 if a certified unit leaves its limits or recovers late, if a trajectory
contradicts what is claimed of a scenario, or if a planted mistake is not caught.
"""

import argparse
import math
import statistics
import sys
import time
from collections import Counter

import pyomo_resilience as pr
from testbed.campaigns import cells, harmless, loops, parts, tubes, zonotopes
from testbed.campaigns.networks import trial

SCENARIOS = {
    "zonotopes": zonotopes,
    "faces": tubes,
    "cells": cells,
    "harmless trips": harmless,
    "parts": parts,
}


def scenarios(name: str, seeds: range) -> bool:
    """Whether no claim is contradicted, and each planted mistake is."""
    campaign = SCENARIOS[name]
    results = {seed: campaign.trial(seed) for seed in seeds}
    wrong = {seed: found[0] for seed, (_, found) in results.items() if found}
    proved = sum(claims.time_to_limit > 0 for claims, _ in results.values())
    print(f"{name}: {proved} of {len(seeds)} proved for some time; contradicted: {wrong or 'none'}")
    is_sound = not wrong
    for mistake, family in campaign.MISTAKES.items():
        with mistake():
            seed = next((s for s in range(40) if campaign.trial(s, family=family)[1]), None)
        print(f"  {mistake.__name__}: first caught at seed {seed}", flush=True)
        is_sound &= seed is not None
    return is_sound


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=1000)
    parser.add_argument("--loops", type=int, default=100, help="closed loops with a start")
    parser.add_argument("--scenarios", type=int, default=70, help="for each method of tubes")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument(
        "--witnesses", action="store_true", help="also run worst_fault on each unit"
    )
    args = parser.parse_args()

    started = time.process_time()
    counts: Counter[str] = Counter()
    nearest, ratios = math.inf, []
    for seed in range(args.first_seed, args.first_seed + args.networks):
        outcome = trial(seed)
        counts.update(f"units {result.verdict}" for result in outcome.report.values())
        counts.update(faults=outcome.faults, escapes=len(outcome.escapes), late=len(outcome.late))
        nearest = min(nearest, outcome.nearest)
        for failure in (*outcome.escapes, *outcome.late):
            print("FAILED", failure, flush=True)
        for name, result in outcome.report.items() if args.witnesses else ():
            if result.verdict is pr.Verdict.CERTIFIED and result.safety_time < math.inf:
                ratios.append(result.safety_time / pr.worst_fault(outcome.report, name).exit_time)

    for seed in range(args.first_seed, args.first_seed + args.loops):
        result, rooms = loops.trial(seed)
        counts.update([f"loops {result.verdict}"])
        for kind, room in zip(("escapes", "late"), rooms or (), strict=False):
            if room < -1e-6:
                counts.update([kind])
                print(f"FAILED loop {seed}: {kind}", flush=True)

    seeds = range(args.first_seed, args.first_seed + args.scenarios)
    are_sound = [scenarios(name, seeds) for name in SCENARIOS if seeds]

    print(f"networks: {args.networks}")
    for name, count in sorted(counts.items()):
        print(f"{name}: {count}")
    if nearest < math.inf:
        print(f"nearest approach to a limit in a fault: {nearest:.2g} of the margin")
    if found := [ratio for ratio in ratios if ratio]:
        print(f"witnesses: {len(found)} for {len(ratios)} units with a finite proved time")
        print(
            f"proved time over witness: least {min(found):.3f}, "
            f"median {statistics.median(found):.3f}, most {max(found):.6f}"
        )
    print(f"processor time: {time.process_time() - started:.0f} s")
    return int(bool(counts["escapes"] or counts["late"] or not all(are_sound)))


if __name__ == "__main__":
    sys.exit(main())
