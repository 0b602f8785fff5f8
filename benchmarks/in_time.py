"""The benchmarks of `run.py` that follow a plant in time, and those of real flowsheets."""

import tempfile
import time
from functools import partial
from pathlib import Path

import pyomo_resilience as pr
from benchmarks import peers
from pyomo_resilience.flowsheets import cooled_reactor, recycle_plant


def timed(work, *args, **options):
    started = time.perf_counter()
    result = work(*args, **options)
    return time.perf_counter() - started, result


def beside_immrax():
    m, lost = cooled_reactor.annotated(), pr.Scenario("lost", causes={"reactor.valve": 0})
    ours, study = timed(pr.assess, m, [lost], horizon=20_000)
    theirs, reached = timed(peers.immrax_time)
    true = study["lost"].witness.exit_time
    with tempfile.TemporaryDirectory() as folder:
        study.save(path := Path(folder) / "proof.json")
        checked = timed(pr.verify, path)[0]
    return {
        "assess, first call, s": ours,
        "its share of the real time": study["lost"].time_to_limit / true,
        "immrax, first call, s": theirs,
        "immrax's share": reached / true,
        "immrax / assess": theirs / ours,
        "verify / assess": checked / ours,
    }


def _three_liquids():
    from testbed.plants import mixtures

    m = mixtures.reactor(3)
    pr.annotate(m.fs.tank, **mixtures.BAND)
    return partial(pr.analyze, m)


def _glycol_tube():
    from testbed.plants import published

    return partial(published.without_cooling, published.glycol_tube())


def _sludge_plant():
    from testbed.plants import published

    m = published.bsm1()
    pr.annotate(m.fs.R5, limits={"outlet.conc_mass_comp[S_NH]": (None, 4e-3)}, start={})
    no_air = pr.Scenario("No air", causes={"fs.R3.KLa": 0, "fs.R4.KLa": 0}, required=1800)
    return partial(pr.assess, m, [no_air], horizon=20_000)


FLOWSHEETS = {
    "the recycle plant, analyze": lambda: partial(pr.analyze, recycle_plant.annotated()),
    "the cooled reactor, analyze": lambda: partial(pr.analyze, cooled_reactor.annotated()),
    "three of Perry's liquids, analyze": _three_liquids,
    "the glycol PFR, assess": _glycol_tube,
    "BSM1, assess": _sludge_plant,
}


def one_flowsheet(name):
    return timed(FLOWSHEETS[name]())[0]
