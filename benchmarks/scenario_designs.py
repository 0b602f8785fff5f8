"""Designs for scenarios, beside the truth and the time of `assess`.

Run as `python -m benchmarks.scenario_designs [NAME ...]`. It uses Ipopt if one is on PATH, and
otherwise POUNCE. The seconds are those of the process and of its solvers.
"""

import os
import sys
import warnings
from functools import partial

import numpy as np

import pyomo_resilience as pr
from testbed.plants import published_designs, sized_for_trips
from testbed.plants.recycles import Hda, contents_of, methanol_reactor
from testbed.plants.vessels import time_until
from testbed.truth.sludge import SLUDGE, sludge_rates


def seconds():
    return sum(os.times()[:4])


def _methanols_time(m):
    return time_until(methanol_reactor(m, 0), contents_of(m.fs.R101, "Vap"), 550) * m.holdup() / 150


def _hdas_time(m):
    return time_until(Hda(m).reactor_alone(2e4), contents_of(m.fs.R101, "Vap"), 820) * m.holdup()


def _sludges_time(m):
    tanks = [m.fs.component(f"R{n}").outlet.conc_mass_comp for n in range(1, 6)]
    start = np.array([tank[0, j].value for j in SLUDGE for tank in tanks])
    ammonia = 5 * SLUDGE.index("S_NH") + 4
    return time_until(sludge_rates(m.fs, 0), start, lambda x: 4e-3 - x[ammonia])


def _reactor(**trip):
    def truth(_):
        return f"the least volume is {sized_for_trips.reactors_least_volume(**trip):.4g}"

    return partial(sized_for_trips.reactor, **trip), truth


def _lasts(time):
    return lambda m: f"by SciPy it lasts {time(m):.4g} s"


DESIGNS = {
    "reactor": _reactor(),
    "reactor at 342 K": _reactor(set_point=342),
    "reactor at 346 K in 60 s": _reactor(set_point=346, delay=60),
    "cooler": (sized_for_trips.tripped_cooler, lambda m: "it reaches its trip at 3.724"),
    "hda": (published_designs.hda, _lasts(_hdas_time)),
    "bsm1": (published_designs.bsm1, _lasts(_sludges_time)),
    "methanol": (published_designs.methanol, _lasts(_methanols_time)),
}


def designed(build, truth):
    m, design, scenarios = build()
    pr.clear_cache()
    began = seconds()
    m.safety = pr.ResilienceBlock(design, scenarios=scenarios)
    attached = seconds()
    result = pr.optimize(m)
    optimised = seconds()
    pr.clear_cache()
    pr.assess(m, scenarios, horizon=scenarios[0].required)
    assessing = seconds() - optimised
    sizes = ", ".join(f"{size:.4g}" for size in result.design.values())
    return (
        f"{result.verdict} by {result.solver} at {sizes}, for {scenarios[0].required} s; "
        f"{truth(m)}. Attaching takes {attached - began:.1f} s and optimize "
        f"{optimised - attached:.1f} s: {(attached - began) / assessing:.0f} and "
        f"{(optimised - attached) / assessing:.0f} times assess."
    )


def main():
    warnings.simplefilter("ignore")
    m, _, scenarios = sized_for_trips.reactor()
    m.reactor.V.fix()
    pr.assess(m, scenarios, horizon=100_000)  # loads the kernels
    for name in sys.argv[1:] or DESIGNS:
        print(f"{name}: {designed(*DESIGNS[name])}", flush=True)


if __name__ == "__main__":
    main()
