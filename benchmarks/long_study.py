"""A sweep that is killed halfway, resumed, saved and verified, beside one that ran through.

    python -m benchmarks.long_study [--units 100] [--scenarios 1000] [--plant tanks] [--jobs N]

Each step is the real command, in a process of its own. Exits with status 1 if the two differ.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import pyomo_resilience as pr
from testbed.plants import cooled_train, pi_loops
from testbed.truth import heated_tanks

ROOT = Path(__file__).parents[1]
_TANKS = partial(pi_loops.heated_tanks, controller_states=["integral"])
# How each is built, the name of a unit's input, and the horizon.
PLANTS = {
    "tanks": (_TANKS, "tank{}.power", heated_tanks.HORIZON),
    "reactors": (cooled_train.train, "r{}.valve", cooled_train.HORIZON),
}
_MODEL = """\
from benchmarks.long_study import PLANTS, failures

make, name, horizon = PLANTS[{plant!r}]
model = make({units})
scenarios = failures(model, [name.format(at) for at in range({units})], {scenarios})
"""


def failures(model, inputs, count):
    """So many, evenly spread over the plant's sweep and four more positions of each input."""
    every = pr.sweep(model) + [
        pr.Scenario(f"{name} stuck at {position}", causes={name: position})
        for position in (0.05, 0.1, 0.25, 0.5)
        for name in inputs
    ]
    if not 0 < count <= len(every):
        raise ValueError(f"{len(inputs)} units have {len(every)} scenarios, and not {count}")
    return [every[at * len(every) // count] for at in range(count)]


def _command(folder, *arguments, stop=lambda: False):
    """Its status, what it printed, its seconds and its peak MiB. It is killed once `stop` holds."""
    started, paths = time.perf_counter(), [str(ROOT), *filter(None, [os.getenv("PYTHONPATH")])]
    with tempfile.TemporaryFile() as printed:
        process = subprocess.Popen(
            [sys.executable, "-m", "pyomo_resilience", *arguments],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(paths)},
            stdout=printed,
            start_new_session=True,  # so that its workers are killed with it
        )
        ended = 0, 0, None
        try:
            while not (ended := os.wait4(process.pid, os.WNOHANG))[0] and not stop():
                time.sleep(0.01 + (time.perf_counter() - started) / 1000)
        finally:
            if not ended[0]:
                os.killpg(process.pid, signal.SIGKILL)
                ended = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(ended[1])
        printed.seek(0)
        seconds = time.perf_counter() - started
        return process.returncode, printed.read(), seconds, ended[2].ru_maxrss / 1024


def _kept(cache):
    return {path.name: path.stat().st_mtime_ns for path in cache.glob("*.json")}


def killed_and_resumed(folder, units, scenarios, jobs=None, plant="tanks"):
    """The figures by label, and whether all went as it must."""
    sizes = {"units": units, "scenarios": scenarios, "plant": plant}
    (folder / "plant.py").write_text(_MODEL.format(**sizes))
    workers = ["--jobs", str(jobs)] if jobs else []

    def assess(name, **options):
        given = ["plant.py", "--cache", name, "--save", f"{name}.json", *workers]
        return _command(folder, "assess", *given, **options)

    runs = {"run through": assess("through")}
    total, cache = len(_kept(folder / "through")), folder / "resumed"
    runs["killed"] = assess("resumed", stop=lambda: 2 * len([*cache.glob("*.json")]) >= total)
    at_the_kill = _kept(cache)
    runs["resumed"] = assess("resumed")
    runs["verified"] = _command(folder, "verify", "resumed.json", "--model", "plant.py")
    through, resumed = ((folder / f"{name}.json").read_bytes() for name in ("through", "resumed"))
    reused = len(at_the_kill.items() & _kept(cache).items())
    status = {name: run[0] for name, run in runs.items()}
    checks = {
        "it was killed before its end": status["killed"] == -signal.SIGKILL
        and len(at_the_kill) < total,
        # Each process may have been writing one.
        "it kept what was finished": reused >= len(at_the_kill) - (jobs or 1) and reused > 0,
        "it prints the same": runs["resumed"][:2] == runs["run through"][:2],
        "it saves the same file": resumed == through,
        "that verifies, to the same verdict": status["verified"] == status["run through"]
        and bool(runs["verified"][1]),
    }
    figures = {}
    for name, (_, _, seconds, memory) in runs.items():
        figures |= {f"{name}, s": seconds, f"{name}, peak MiB of one process": memory}
    figures |= {
        "proofs in the cache": total,
        "of those, reused after the kill": reused,
        "file, kB a scenario": len(resumed) / 1000 / scenarios,
    }
    return figures | checks, all(checks.values())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--units", type=int, default=100)
    parser.add_argument("--scenarios", type=int, default=1000, help="at most ten for each unit")
    parser.add_argument("--jobs", type=int)
    parser.add_argument("--plant", choices=PLANTS, default="tanks")
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="a new one, for its files")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if args.keep:
            args.keep.mkdir()
        sizes = args.units, args.scenarios, args.jobs, args.plant
        figures, holds = killed_and_resumed(args.keep or Path(scratch), *sizes)
    for label, value in figures.items():
        print(f"  {label:52} {f'{value:.4g}' if isinstance(value, float) else value}")
    return int(not holds)


if __name__ == "__main__":
    sys.exit(main())
