"""Trains of reactors of the paper's kind, no two alike."""

from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet
from pyomo.network import Arc, Port

import pyomo_resilience as pr
from pyomo_resilience.flowsheets import two_cstr

LOOP = 10  # reactors to each recycle
MEMBERS = ("flow", "T", "c")


@dataclass(frozen=True)
class Reactor:
    volume: float
    feed: float
    feed_conc: float
    duty: float


def reactors(count):
    """The side feeds are small, so that the last of a long train can still be controlled."""
    rng = np.random.default_rng(0)
    return [
        Reactor(
            round(rng.uniform(1, 3), 4),
            round(rng.uniform(0.005, 0.02) * min(1, 1000 / count), 5) if n else 5.0,
            round(rng.uniform(2, 4), 3),
            round(rng.uniform(2.7e6, 3.2e6)),
        )
        for n in range(count)
    ]


def _junction(time, *ports):
    b = pyo.Block(concrete=True)
    for port in ports:
        for member in MEMBERS:
            b.add_component(f"{port}_{member}", pyo.Var(time, initialize=1.0))
        b.add_component(port, Port(initialize={m: b.component(f"{port}_{m}") for m in MEMBERS}))
    return b


def _mixer(time):
    b = _junction(time, "inlet", "back", "outlet")

    @b.Constraint(time, MEMBERS)
    def balance(b, t, member):
        def carried(port):
            return port.flow[t] * (1 if member == "flow" else port.vars[member][t])

        return carried(b.outlet) == carried(b.inlet) + carried(b.back)

    return b


def _splitter(time, share):
    b = _junction(time, "inlet", "back", "outlet")

    @b.Constraint(time, ["back", "outlet"], MEMBERS)
    def balance(b, t, port, member):
        part = 1 if member != "flow" else share if port == "back" else 1 - share
        return b.component(port).vars[member][t] == part * b.inlet.vars[member][t]

    return b


def train(count, recycles=False, **requirements):
    """With `recycles`, a quarter of the flow goes back round nine reactors in every ten."""
    m = pyo.ConcreteModel()
    m.time = ContinuousSet(bounds=(0, 1))
    last = mixer = None

    def append(name, block):
        nonlocal last
        m.add_component(name, block)
        if last is not None:
            m.add_component(f"to_{name}", Arc(source=last.outlet, destination=block.inlet))
        last = block
        return block

    for n, data in enumerate(reactors(count)):
        if recycles and n % LOOP == 1 and n + LOOP - 2 < count:
            mixer = append(f"mixer{n}", _mixer(m.time))
        unit = two_cstr.reactor(m.time, data.volume, data.feed, data.feed_conc, has_inlet=n > 0)
        append(f"r{n}", unit)
        pr.annotate(unit, **two_cstr.roles(data.duty), **two_cstr.LIMITS, **requirements)
        if recycles and n % LOOP == LOOP - 1:
            splitter = append(f"splitter{n}", _splitter(m.time, 0.25))
            m.add_component(f"back{n}", Arc(source=splitter.back, destination=mixer.back))
    return m


def units(m, count):
    return [m.component(f"r{n}") for n in range(count)]


def design(count):
    """The least total volume that converts a third of the reactant, at steady state."""
    m = train(count, **two_cstr.REQUIREMENTS)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=1)
    m.hold = pyo.ConstraintList()
    train_ = units(m, count)
    for unit in train_:
        unit.V.unfix()
        unit.dT[0].fix(0.0)
        unit.dc[0].fix(0.0)
        m.hold.add(unit.Q[1] == unit.Q[0])
    fed = sum(data.feed * data.feed_conc for data in reactors(count))
    m.production = pyo.Constraint(expr=train_[-1].flow[0] * train_[-1].c[0] <= fed * 2 / 3)
    m.volume = pyo.Objective(expr=sum(unit.V for unit in train_))
    return m
