"""Small plants whose best safe design has a closed form."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_resilience as pr


def add_states(block, time, rates):
    """At rest at the first time point, which is where the design is judged."""
    for name in rates:
        block.add_component(name, pyo.Var(time, initialize=1.0))
        block.add_component(f"d{name}", DerivativeVar(block.component(name)))
    for name, rate in rates.items():
        slope = block.component(f"d{name}")
        slope[0].fix(0.0)
        balance = pyo.Constraint(time, rule=lambda b, t, s=slope, r=rate: s[t] == r(b, t))
        block.add_component(f"{name}_balance", balance)


def tank(timed_size=False, source=None, **rates):
    """Minimises `size`, with the level x at no more than 3. By default size·dx/dt = u."""
    m = pyo.ConcreteModel("plant")
    m.t = ContinuousSet(bounds=(0, 1))
    m.size = pyo.Var(*[m.t] * timed_size, bounds=(0.5, 40), initialize=10)
    m.k = pyo.Var(bounds=(0.5, 5), initialize=1)
    m.source, m.tank = pyo.Block(), pyo.Block()
    add_states(m.source, m.t, source or {})
    m.tank.leak = pyo.Param(initialize=0.0, mutable=True)
    m.tank.drain = pyo.Expression(expr=0.0)
    m.tank.y = pyo.Var(m.t, initialize=1.0)
    m.tank.u = pyo.Var(m.t, initialize=0.0)
    add_states(m.tank, m.t, {"x": lambda b, t: b.u[t] / m.size} | rates)
    m.low = pyo.Constraint(expr=m.tank.x[0] <= 3)
    m.cost = pyo.Objective(expr=m.size[0] if timed_size else m.size)
    return m


def finish(m, design=None, regime="union", **changes):
    if not m.t.get_discretization_info():
        pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    annotate(m, **changes)
    m.safety = pr.ResilienceBlock([m.size] if design is None else design, regime, keep_normal=False)
    return m


def annotate(m, **changes):
    usual = {
        "limits": {"x": (0, 10)},
        "normal": {"x": (2, 8)},
        "inputs": {"u": (-1, 1)},
        "controller": {"u": lambda b, t: 5 - b.x[t]},
        "fault_time": 30.0,
        "synthesize": True,
    }
    pr.annotate(m.tank, **usual | changes)


def values(m):
    return {v.name: (v.value, v.fixed, v.bounds) for v in m.component_data_objects(pyo.Var)}
