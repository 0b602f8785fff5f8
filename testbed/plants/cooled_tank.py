"""A heated tank whose cooling can be lost, to be sized for scenarios. The data are illustrative.

V dT/dt = F (20 - T) + Q - UA w (T - 20). With no water, T rises toward 20 + Q/F, which is 80.
"""

import math

import pyomo.environ as pyo

import pyomo_resilience as pr
from testbed.plants.sizing import at_rest, plant

LIMIT, HALF_WIDTH = 60, 1


def cooled_tank(annotation=lambda m: {}):
    """It rests at 40 for UA = 2. `annotation` gives changes to the usual one."""
    m = plant(T=40, w=1, Q=60)
    m.V, m.UA = pyo.Var(bounds=(2, 200), initialize=60), pyo.Var(bounds=(1, 6), initialize=2)
    m.F, m.time = pyo.Param(initialize=1, mutable=True), pyo.Param(initialize=20, mutable=True)
    m.spare = pyo.Var(bounds=(0.5, 2), initialize=1)
    m.spare.fix()
    at_rest(m, T=lambda t: (m.Q[t] - (m.F + m.UA * m.w[t]) * (m.T[t] - 20)) / m.V)
    m.dT[1].unfix()  # or else an equation would be repeated
    m.w.fix(), m.Q.fix()
    m.cost = pyo.Objective(expr=m.V + 3 * m.UA)
    usual = {
        "limits": {"T": (None, LIMIT)},
        "inputs": {"w": (0, 2)},
        "start": {"T": (40 - HALF_WIDTH, 40 + HALF_WIDTH)},
    }
    pr.annotate(m, **usual | annotation(m))
    return m


def no_water(**more):
    return pr.Scenario("No water", causes={"w": 0}, **more)


def heat_trip(above=55, delay=5):
    return pr.Trip("T", above=above, delay=delay, actions={"Q": 0})


def time_to_the_limit(m, start=None, heat=60):
    """With no water. By default, from the top of a start around the model's operating point."""
    start = m.T[0].value + HALF_WIDTH if start is None else start
    last = 20 + heat / m.F.value
    if last <= LIMIT:
        return math.inf
    return m.V.value / m.F.value * math.log((last - start) / (last - LIMIT))
