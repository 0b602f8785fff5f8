"""The benchmarks of `run.py` on what a failure costs in a large plant, which is proved by parts."""

import tempfile
import time

import pyomo_resilience as pr
from testbed.plants import cooled_train
from testbed.plants.pi_loops import heated_tanks
from testbed.truth import heated_tanks as truth


def _timed(work, *args, **options):
    started = time.process_time()
    result = work(*args, **options)
    return time.process_time() - started, result


def _failures(m, units):
    """The single failures of these units, but for freezing, which SciPy's twins do not have."""
    return [
        s
        for s in pr.sweep(m)
        if s.name.partition(".")[0] in units
        and pr.Stuck not in map(type, (s.causes | s.sensors).values())
    ]


def _beside_scipy(m, count, scenarios, twin):
    """Seconds for the first scenario alone, for each of them all, and for each by SciPy.

    The first two include reading the model and proving normal operation.
    """
    pr.assess(m, scenarios[:1], horizon=twin.HORIZON)  # to load the engine
    pr.clear_cache()
    alone, _ = _timed(pr.assess, m, scenarios[:1], horizon=twin.HORIZON)
    pr.clear_cache()
    ours, study = _timed(pr.assess, m, scenarios, horizon=twin.HORIZON)
    theirs, ends = _timed(lambda: [twin.simulated(count, s) for s in scenarios])
    shares = [study[s.name].time_to_limit / end for s, end in zip(scenarios, ends, strict=True)]
    assert max(shares) <= 1
    return alone, ours / len(scenarios), theirs / len(scenarios), min(shares)


def a_train_of_tanks():
    found = {}
    for count in (10, 60):
        m = heated_tanks(count)
        scenarios = _failures(m, [f"tank{at}" for at in range(count // 10, count, count // 5)])
        found[count] = _beside_scipy(m, count, scenarios, truth)
    alone, each, scipy, share = found[60]
    return {
        "60 tanks, s a scenario": each,
        "SciPy, s a scenario": scipy,
        "60 tanks / SciPy": each / scipy,
        "60 tanks / 10 tanks": each / found[10][1],
        "one scenario alone / SciPy": alone / scipy,
        "one scenario alone, 60 tanks / 10 tanks": alone / found[10][0],
        "least share of the simulated time": share,
    }


def a_train_of_reactors(count=50):
    m = cooled_train.train(count)
    alone, each, scipy, share = _beside_scipy(m, count, _failures(m, ("r10", "r30")), cooled_train)
    return {
        "assess, s a scenario": each,
        "SciPy, s a scenario": scipy,
        "assess / SciPy": each / scipy,
        "one scenario alone / SciPy": alone / scipy,
        "least share of the simulated time": share,
    }


def _again(count, scenarios):
    """The first study's time, over that with one jacket fouled: from the folder, and in memory."""

    def seconds(fouled, folder):
        m = cooled_train.train(count, fouled)
        return _timed(pr.assess, m, scenarios, horizon=cooled_train.HORIZON, cache=folder)[0]

    with tempfile.TemporaryDirectory() as folder:
        pr.clear_cache()
        first = seconds(None, folder)
        pr.clear_cache()  # as in a new process
        return first / seconds(count // 2, folder), first / seconds(count // 4, folder)


def a_study_again(count=50):
    """The scenarios are the failures of two other reactors, one upstream and one downstream."""
    m, units = cooled_train.train(count), ("r5", "r31")
    pr.assess(cooled_train.train(1), _failures(m, ("r0",))[:3], horizon=cooled_train.HORIZON)
    every = [s for s in pr.sweep(m) if s.name.partition(".")[0] in units]
    found = {}
    for label, scenarios in (("every failure", every), ("no frozen sensor", _failures(m, units))):
        labels = f"{label}: first / again from the folder", f"{label}: first / again in one process"
        found |= zip(labels, _again(count, scenarios), strict=True)
    return found


ROWS = [a_train_of_tanks, a_train_of_reactors, a_study_again]
