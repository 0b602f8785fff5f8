"""Surge drums in series, no two alike, each with a level controller. In metres and minutes."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_resilience as pr

HORIZON = 60
PASSED = 0.2  # of a drum's outflow goes on to the next
LIMITS = "Tag,Variable,Safe low,Safe high,Trip high,Response time,Action"
CAUSES = "Scenario,Kind,Variable,Value"


def build(count):
    m = pyo.ConcreteModel("Drums")
    m.t = ContinuousSet(bounds=(0, HORIZON))
    m.drum = pyo.Block(range(count))
    for at, b in m.drum.items():
        b.area = pyo.Var(initialize=8 + at * 0.618 % 4, bounds=(1, 50))
        b.area.fix()
        b.inlet = pyo.Param(initialize=1.0, mutable=True)
        b.level, b.valve = pyo.Var(m.t, initialize=2), pyo.Var(m.t, initialize=0.5)
        b.rise = DerivativeVar(b.level)
        b.outflow = pyo.Expression(m.t, rule=lambda b, t: b.valve[t] * pyo.sqrt(b.level[t]))

        @b.Constraint(m.t)
        def balance(b, t):
            passed = PASSED * m.drum[b.index() - 1].outflow[t] if b.index() else 0
            return b.area * b.rise[t] == b.inlet * (0.55 + passed) - b.outflow[t]

    return m


def _annotated(count, **stated):
    m = build(count)
    for b in m.drum.values():
        pr.annotate(
            b,
            limits={"level": (0.3, 4)},
            inputs={"valve": (0, 1)},
            controller={"valve": lambda b, t: 0.5 + (b.level[t] - 2)},
            time_units="min",
            **stated,
        )
    return m


def with_bands(count):
    return _annotated(count, normal={"level": (1.6, 2.6)}, fault_time=5)


def with_starts(count):
    return _annotated(count, start={"level": (1.85, 2.1)})


def design(count):
    """The least area that rides out the faults."""
    m = with_bands(count)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=1)
    m.rest = pyo.ConstraintList()
    for b in m.drum.values():
        b.area.unfix()
        b.rise[0].fix(0)
        m.rest.add(b.level[0] == 2)
        m.rest.add(b.valve[0] == b.valve[HORIZON])
    m.cost = pyo.Objective(expr=sum(b.area for b in m.drum.values()))
    m.resilience = pr.ResilienceBlock(design=[b.area for b in m.drum.values()])
    return m


def limits_table(count):
    """Each drum has a trip that shuts its inlet."""
    rows = (f"LT-{n},drum[{n}].level,0.3,4,3,1,drum[{n}].inlet = 0" for n in range(count))
    return "\n".join([LIMITS, *rows])


def causes_table(count, drums):
    """The valves stick in turn, each time at another opening."""
    rows = (f"Stuck {n},cause,drum[{n % drums}].valve,{n / count / 10}" for n in range(count))
    return "\n".join([CAUSES, *rows])
