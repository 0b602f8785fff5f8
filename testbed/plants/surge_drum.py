"""A surge drum with a high-level trip, whose least volume has a closed form. Units are s, m³ and %.

With the pump stopped or the feed lost, the level moves at 2/V per second. The trip leaves 10% for
its delay of 25 s, so it needs V = 5. From the start, either limit is 39% away.
"""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_resilience as pr

TRIP = pr.Trip("drum.level", above=80, delay=25, actions={"drum.feed": 0})
PUMP_STOPS = pr.Scenario("Pump stops", causes={"drum.pump": 0}, trips=[TRIP])
FEED_LOST = pr.Scenario("Feed lost", causes={"drum.feed": 0}, required="1 min")

scenarios = [PUMP_STOPS, FEED_LOST]
horizon = "1 h"


def untripped_volume(seconds):
    return 2 * seconds / 39


def annotated(**changes):
    m = pyo.ConcreteModel("Surge drum")
    m.t = ContinuousSet(bounds=(0, 60))
    drum = m.drum = pyo.Block()
    drum.volume = pyo.Var(bounds=(1, 50), initialize=20)
    drum.volume.fix()
    drum.feed, drum.pump = (pyo.Param(initialize=0.02, mutable=True) for _ in range(2))
    drum.level = pyo.Var(m.t, initialize=50)
    drum.rise = DerivativeVar(drum.level)
    drum.balance = pyo.Constraint(
        m.t, rule=lambda d, t: d.volume * d.rise[t] == 100 * (d.feed - d.pump)
    )
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=1)
    drum.level[0].fix(50)
    usual = {
        "limits": {"level": (10, 90)},
        "start": {"level": (49, 51)},
        "model_units": {"level": "%", "volume": "m³"},
        "time_units": "s",
    }
    pr.annotate(drum, **usual | changes)
    return m


def sized(scenarios=(PUMP_STOPS, FEED_LOST), horizon="1 h", **changes):
    m = annotated(**changes)
    m.drum.volume.unfix()
    m.cost = pyo.Objective(expr=m.drum.volume)
    m.safety = pr.ResilienceBlock([m.drum.volume], scenarios=scenarios, horizon=horizon)
    return m
