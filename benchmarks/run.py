"""The benchmarks: python -m benchmarks.run [NAME ...] [--plot FILE]

Each runs in a fresh process, with its imports done before the clock starts. Only ratios within
one run mean anything. The name `study` stands for those that bear on a plant-wide study.
"""

import argparse
import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import pyomo.environ as pyo

import pyomo_resilience as pr
from benchmarks import parts, peers, study
from benchmarks.in_time import FLOWSHEETS, beside_immrax, one_flowsheet, timed
from pyomo_resilience.flowsheets import two_cstr
from pyomo_resilience.reading.extraction.reduction import values
from pyomo_resilience.search import cache
from testbed.plants import trains

TIME_CAP, MEMORY_CAP = 120, 12 * 2**30  # for the monolithic program
_BEGIN = "import pyomo_resilience as pr; from pyomo_resilience.flowsheets import "
STARTS = {
    "Pyomo and Pyomo.DAE alone": "import pyomo.environ, pyomo.dae",
    "analyze by bands": _BEGIN + "two_cstr; pr.analyze(two_cstr.paper())",
    "assess": _BEGIN + "cooled_reactor as plant; "
    "pr.assess(plant.annotated(), [pr.Scenario('A', causes={'reactor.valve': 0})], horizon=9e3)",
    "every kernel": "import pyomo_resilience.search.reach.compilation as c; c.compile_engine()",
}


def from_scratch(m, **options):
    pr.clear_cache()
    values._converted.cache_clear()
    seconds, report = timed(pr.analyze, m, **options)
    assert report.verdict is pr.Verdict.CERTIFIED
    return seconds, report


def beside_scip(count=30):
    data = trains.reactors(count)
    inflows = [sum(r.feed for r in data[:n]) for n in range(count)]
    ours, theirs = [], []
    for _ in range(7):
        seconds, report = from_scratch(trains.train(count))
        ours.append(seconds)
        seconds, rates = timed(lambda: list(map(peers.scip_rates, data, inflows)))
        theirs.append(seconds)
    gap = max(
        abs(barrier.standalone.tau * a / 30 - 1) + abs(barrier.standalone.phi * b / 30 - 1)
        for unit, found in zip(report.values(), rates, strict=True)
        for barrier, (a, b, _) in zip(unit.barriers.values(), found, strict=True)
    )
    return {
        "analyze, ms a unit": 1e3 * min(ours) / count,
        "SCIP, ms a unit": 1e3 * min(theirs) / count,
        "SCIP / analyze": min(theirs) / min(ours),
        "largest difference in a and b": gap,
    }


def beside_the_grid():
    first, report = from_scratch(two_cstr.paper())
    again = min(from_scratch(two_cstr.paper())[0] for _ in range(7))
    grid_first, grid_time = timed(peers.grid_safety_time)
    grid_again = min(timed(peers.grid_safety_time)[0] for _ in range(7))
    proved = min(unit.safety_time for unit in report.values())
    return {
        "analyze, first call, s": first,
        "grid, first call, s": grid_first,
        "grid / analyze, first call": grid_first / first,
        "analyze, second call, s": again,
        "grid, second call (compiled), s": grid_again,
        "grid / analyze, second call": grid_again / again,
        "proved / grid safety time": proved / grid_time,
    }


def monolith(count):
    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    seconds, status = timed(peers.monolithic_barrier, trains.reactors(count))
    return {"s": seconds, "status": status}


def real_flowsheets():
    """The best of three, each in a process of its own, which has to load the compiled code."""
    return {
        f"{name}, s": min(in_fresh_process(one_flowsheet.__name__, name) for _ in range(3))
        for name in FLOWSHEETS
    }


def starting():
    """Processor times of whole processes: the first after an installation, and later ones."""

    def seconds(script):
        before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
        environment = os.environ | {"NUMBA_CACHE_DIR": empty}
        subprocess.run([sys.executable, "-c", script], env=environment, check=True)
        return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before

    found = {}
    with tempfile.TemporaryDirectory() as empty:
        for name, script in STARTS.items():
            found[f"{name}, first, s"] = seconds(script)
            found[f"{name}, later, s"] = min(seconds(script) for _ in range(2))
    return found


def beside_the_monolith():
    found = {}
    for count in (1, 2, 3, 4):
        found[f"{count} reactors, analyze, s"] = from_scratch(trains.train(count))[0]
        try:
            result = in_fresh_process("monolith", count, timeout=TIME_CAP)
        except subprocess.TimeoutExpired:
            result = {"s": None, "status": f"stopped at {TIME_CAP} s"}
        except subprocess.CalledProcessError as error:
            ran_out = "memory" in error.stderr.lower()
            result = {"s": None, "status": f"over {MEMORY_CAP >> 30} GiB" if ran_out else "failed"}
        found |= {f"{count} reactors, monolith, {key}": value for key, value in result.items()}
    return found


def one_size(count, recycles, repeats=1):
    pr.analyze(trains.train(2))
    m = trains.train(count, recycles)
    seconds = min(from_scratch(m)[0] for _ in range(repeats))
    return {"s": seconds, "MiB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024}


def scaling():
    found = {}
    for recycles, shape in ((False, "chain"), (True, "recycles")):
        sizes = {n: in_fresh_process("one_size", n, recycles, 3) for n in (10, 100, 1000)}
        found |= {f"{shape} of {count}, s": result["s"] for count, result in sizes.items()}
        found[f"{shape}, 1000 / 100"] = sizes[1000]["s"] / sizes[100]["s"]
        found[f"{shape} of 1000, peak MiB"] = sizes[1000]["MiB"]
    return found


def ten_thousand():
    """The small plant is analysed again and again meanwhile, since the machine's speed drifts."""
    with ThreadPoolExecutor(1) as beside:
        running, small = beside.submit(in_fresh_process, "one_size", 10_000, True), []
        while not running.done():
            small.append(in_fresh_process("one_size", 1000, True)["s"])
    large, usual = running.result(), sum(small) / len(small)
    return {
        "1,000, s": usual,
        "10,000, s": large["s"],
        "10,000 / 1,000": large["s"] / usual,
        "peak MiB": large["MiB"],
    }


def after_a_change(count=1000):
    m = trains.train(count)
    first, _ = from_scratch(m)
    found = {"first analysis, s": first}
    middle, last = trains.units(m, count)[count // 2], trains.units(m, count)[-1]

    def rewire():
        m.component(f"to_{last.name}").set_value(
            {"source": middle.outlet, "destination": last.inlet}
        )

    for name, change in (
        ("a volume changed", lambda: middle.V.fix(2.345)),
        ("a stream rewired", rewire),
    ):
        known = len(cache.proofs)
        change()
        seconds, _ = timed(pr.analyze, m)
        found[f"{name}, s"], found[f"{name}, times faster"] = seconds, first / seconds
        found[f"{name}, units proved again"] = len(cache.proofs) - known
    return found


def the_block(count=1000):
    m = trains.train(count, fault_time=1 / 3600)
    analysis, _ = from_scratch(m)

    def build_and_solve():
        m.resilience = pr.ResilienceBlock(keep_normal=False)
        m.resilience.longest = pyo.Objective(
            expr=sum(m.resilience.tau.values()), sense=pyo.maximize
        )
        pyo.assert_optimal_termination(pyo.SolverFactory("highs").solve(m.resilience))

    seconds, _ = timed(build_and_solve)
    return {
        "analyze, s": analysis,
        "then the block and HiGHS, s": seconds,
        "block / analyze": seconds / analysis,
    }


def optimizing(count=50):
    analysis, _ = from_scratch(trains.train(count))
    pr.clear_cache()
    m = trains.design(count)  # as for `analyze`, the time to build the model is left out

    def attach_and_optimize():
        volumes = [unit.V for unit in trains.units(m, count)]
        m.resilience = pr.ResilienceBlock(design=volumes, keep_normal=False)
        return pr.optimize(m)

    seconds, result = timed(attach_and_optimize)
    return {
        "analyze, s": analysis,
        "the block and optimize, s": seconds,
        "optimize / analyze": seconds / analysis,
        "verdict": result.report.verdict.name,
    }


def verifying(count=100):
    with tempfile.TemporaryDirectory() as folder:
        path, analyses, checks = Path(folder) / "proof.json", [], []
        for _ in range(3):
            seconds, report = from_scratch(trains.train(count, recycles=True))
            report.save(path)
            analyses.append(seconds)
            pr.clear_cache()
            checks.append(timed(pr.verify, path)[0])
        return {
            "analyze, s": min(analyses),
            "verify, s": min(checks),
            "verify / analyze": min(checks) / min(analyses),
            "file, KiB a unit": path.stat().st_size / 1024 / count,
        }


def two_processes(count=200):
    m = trains.train(count)
    serial, _ = from_scratch(m)
    with ProcessPoolExecutor(2) as pool:
        parallel, _ = from_scratch(m, executor=pool)
    return {"serial, s": serial, "two processes, s": parallel, "times faster": serial / parallel}


def by_sos(count=10):
    m = trains.train(count)
    auto, sos = (from_scratch(m, method=method)[0] for method in ("auto", "sos"))
    return {"auto, ms a unit": 1e3 * auto / count, "sos, ms a unit": 1e3 * sos / count}


def the_audit():
    """Its share of the processor time of `analyze`."""
    from pyomo_resilience.flowsheets import saponification
    from pyomo_resilience.reading.extraction import reader

    audit, spent = reader.audit, []

    def counted(claimed):
        started = time.process_time()
        unchecked = audit(claimed)
        spent.append(time.process_time() - started)
        return unchecked

    reader.audit = counted
    finely = trains.train(10)
    pyo.TransformationFactory("dae.finite_difference").apply_to(finely, nfe=100)
    plants = {
        "30 reactors": trains.train(30),
        "300 reactors": trains.train(300),
        "10 reactors, 101 time points": finely,
        "IDAES, dynamic": saponification.annotated(),
        "IDAES, steady": saponification.annotated(dynamic=False),
    }
    found = {}
    for name, m in plants.items():
        shares = []
        for _ in range(7 if name.startswith("IDAES") else 1):
            started = time.process_time()
            from_scratch(m)
            shares.append(spent[-1] / (time.process_time() - started))
        found[f"{name}, audit / analyze"] = sorted(shares)[len(shares) // 2]
    return found


STUDY = [*parts.ROWS, *study.ROWS, beside_scip]
BENCHMARKS = [
    *STUDY,
    beside_the_grid,
    beside_immrax,
    real_flowsheets,
    starting,
    beside_the_monolith,
    scaling,
    ten_thousand,
    after_a_change,
    the_block,
    optimizing,
    verifying,
    the_audit,
    two_processes,
    by_sos,
]
IMPORTS = {
    "beside_scip": ["pyscipopt"],
    "beside_the_grid": ["hj_reachability", "scipy.interpolate"],
    "beside_immrax": ["immrax", "scipy.integrate"],
    "monolith": ["cvxpy", "sympy"],
    "the_block": ["highspy"],
    "by_sos": ["cvxpy"],
}


def in_fresh_process(name, *args, timeout=None):
    command = [sys.executable, "-m", "benchmarks.run", "--one", json.dumps([name, *args])]
    options = {"capture_output": True, "text": True, "check": True, "timeout": timeout}
    done = subprocess.run(command, **options)
    return json.loads(done.stdout.splitlines()[-1])


def plot(results, path):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 4), layout="constrained")
    axes = figure.subplots(subplot_kw={"xscale": "log", "yscale": "log"})
    sizes, small, scale = (10, 100, 1000), results["beside_the_monolith"], results["scaling"]
    chain = [small[f"{n} reactors, analyze, s"] for n in (2, 3, 4)]
    axes.plot(
        (2, 3, 4, *sizes),
        chain + [scale[f"chain of {n}, s"] for n in sizes],
        "o-",
        label="analyze, chain",
    )
    axes.plot(
        sizes, [scale[f"recycles of {n}, s"] for n in sizes], "s--", label="analyze, with recycles"
    )
    monoliths = {n: small[f"{n} reactors, monolith, s"] for n in (1, 2, 3, 4)}
    done = {n: seconds for n, seconds in monoliths.items() if seconds is not None}
    axes.plot(list(done), list(done.values()), "^-", color="C3", label="one SOS program")
    unfinished = [n for n in monoliths if n not in done]
    axes.plot(
        unfinished,
        [TIME_CAP] * len(unfinished),
        "x",
        color="C3",
        label="one SOS program, unfinished",
    )
    axes.set(xlabel="reactors", ylabel="seconds")
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=110)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    known = [benchmark.__name__ for benchmark in BENCHMARKS]
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"study, {', '.join(known)}")
    parser.add_argument("--plot", metavar="FILE", help="needs scaling and beside_the_monolith")
    parser.add_argument("--one", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.one:
        name, *arguments = json.loads(args.one)
        for module in ["scipy.sparse.csgraph", *IMPORTS.get(name, [])]:
            __import__(module)
        print(json.dumps((vars(parts) | vars(study) | globals())[name](*arguments)))
        return
    if "study" in args.names:
        args.names = [each.__name__ for each in STUDY] + [n for n in args.names if n != "study"]
    if unknown := set(args.names) - set(known):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    print(f"{os.cpu_count()} cores, Python {sys.version.split()[0]}")
    subprocess.run([sys.executable, "-c", STARTS["every kernel"]], check=True)
    results = {}
    for name in args.names or known:
        try:
            results[name] = in_fresh_process(name)
        except subprocess.CalledProcessError as error:
            sys.exit(f"{name} failed:\n{error.stderr}")
        print(f"\n{name}")
        for label, value in results[name].items():
            print(
                f"  {label:52} {f'{value:.4g}' if isinstance(value, float) else value}", flush=True
            )
    if args.plot:
        plot(results, args.plot)


if __name__ == "__main__":
    main()
