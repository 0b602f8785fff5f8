"""Seeded plants for the block: each is solved in random units, then simulated in its own.

A plant is one vessel, or two in series. Every rate is monotone in each input, disturbance and
neighbour, so the worst fault takes the worst corner at each instant.
"""

import math
import warnings
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np
import pyomo.environ as pyo
import pyomo_pounce  # noqa: F401
from pyomo.dae import ContinuousSet, DerivativeVar
from scipy.integrate import solve_ivp

import pyomo_resilience as pr

KINDS = ("pump", "valve", "cone", "heater", "lag", "ratio")
LIMITS = 1.0, 5.0
FEED = 0.8, 1.2
SHARES = 0.8, 1.25  # of its first value, between which a parameter varies
ROUNDING = 1e-6  # of a range: what a solver may leave over


@dataclass(frozen=True)
class Vessel:
    """`area` is its holdup and `pump` the top of its input's range."""

    name: str
    kind: str
    area: float
    pump: float
    shape: float
    gain: float | None  # of its law. With none, one is synthesised
    normal: tuple[float, float] | None
    fault_time: float
    recovery_time: float | None

    def rate(self, x, u, follower, lagged, feed, upstream, maths=math):
        inflow = feed + 0.05 * upstream
        if self.kind == "valve":
            return (inflow - u * x**0.5) / self.area
        if self.kind == "cone":
            return (inflow - u) / (self.area + self.shape * x)
        if self.kind == "heater":
            return (inflow * (6 - x) / 4 - u) / self.area + 0.02 * maths.exp(-self.shape / x)
        if self.kind == "lag":
            return (inflow - lagged) / self.area
        if self.kind == "ratio":
            return (inflow - 1.5 * u + follower) / self.area
        return (inflow - u) / self.area

    def law(self, x):
        return self.pump * (0.5 + self.gain * (x - 3))


@dataclass(frozen=True)
class Units:
    """A number in the model is the plant's own times one of these."""

    level: float = 1.0
    time: float = 1.0
    flow: float = 1.0
    area: float = 1.0
    cost: float = 1.0


@dataclass(frozen=True)
class Plant:
    vessels: tuple[Vessel, ...]
    designed: tuple[tuple[str, str], ...]
    largest_area: float
    regime: str
    fixed_at_first: bool
    units: Units
    seed: int
    has_parameters: bool = False  # what is not designed, and the required times, then vary


def draw(seed):
    rng, vessels, designed = np.random.default_rng(seed), [], []
    for name in ("first", "second")[: rng.choice([1, 1, 2])]:
        kind = KINDS[seed % len(KINDS)] if name == "first" else str(rng.choice(KINDS))
        fault_time = round(rng.uniform(1, 6), 2)
        vessels.append(
            Vessel(
                name,
                kind,
                area=round(rng.uniform(10, 25), 2),
                pump=round(rng.uniform(2.2, 3), 2),
                shape=round(rng.uniform(0.3, 2), 2),
                gain=round(rng.uniform(1, 5), 2) if kind != "lag" and rng.random() < 0.7 else None,
                normal=(2.2, 3.8) if rng.random() < 0.7 else None,
                fault_time=fault_time,
                recovery_time=fault_time * 20 if kind != "lag" and rng.random() < 0.5 else None,
            )
        )
        designed += [(name, "area")] * (rng.random() < 0.8)
        designed += [(name, "pump")] * (kind != "lag" and rng.random() < 0.4)
    powers = rng.choice([-9, -6, -3, 3, 6, 9], 5) * (rng.random(5) < 0.35)
    return Plant(
        tuple(vessels),
        tuple(designed),
        largest_area=float(rng.choice([40, 400, 4000])),
        regime=str(rng.choice(["union", "union", "union", "R1", "R2"])),
        fixed_at_first=rng.random() < 0.4,
        units=Units(*(10.0 ** int(power) for power in powers)),
        seed=seed,
        has_parameters=seed % 2 == 1,
    )


def build(plant):
    """The model at rest, with its block attached and no objective yet."""
    m, units = pyo.ConcreteModel("plant"), plant.units
    m.t = ContinuousSet(bounds=(0, units.time))
    blocks = []
    for vessel in plant.vessels:
        m.add_component(vessel.name, block := pyo.Block(concrete=True))
        _write(block, vessel, blocks[-1] if blocks else None, plant)
        blocks.append(block)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=1)
    for block, vessel in zip(blocks, plant.vessels, strict=True):
        for slope in block.component_data_objects(pyo.Var):
            if isinstance(slope.parent_component(), DerivativeVar):
                slope.fix(0.0)
        _annotate(block, vessel, plant)
    at_first = [part for b in blocks for part in (b.u, b.feed) if plant.fixed_at_first]
    for part in at_first:
        part.fix()
    design = [m.component(name).component(what) for name, what in plant.designed]
    parameters = [(x, (x.value * SHARES[0], x.value * SHARES[1])) for x in _varied(m, plant)]
    m.safety = pr.ResilienceBlock(design, plant.regime, keep_normal=False, parameters=parameters)
    for part in at_first:
        part.unfix()
    return m


def _varied(m, plant):
    """The envelope of a lagging flow is a number, so its pump cannot vary."""
    return [
        m.component(vessel.name).component(what)
        for vessel in plant.vessels
        for what in ("area", "pump", "outage")
        if plant.has_parameters and (vessel.name, what) not in plant.designed
        if (vessel.kind, what) != ("lag", "pump")
    ]


def _write(b, vessel, upstream, plant):
    time, units = b.model().t, plant.units
    b.area = pyo.Var(
        bounds=(0.5 * units.area, plant.largest_area * units.area),
        initialize=vessel.area * units.area,
    )
    b.pump = pyo.Var(bounds=(units.flow, 6 * units.flow), initialize=vessel.pump * units.flow)
    for what in ("area", "pump"):
        if (vessel.name, what) not in plant.designed:
            b.component(what).fix()
    b.outage = pyo.Param(initialize=1.0, mutable=True)  # it multiplies both required times
    b.x = pyo.Var(time, initialize=3 * units.level)
    b.dx = DerivativeVar(b.x, initialize=0.0)
    b.feed = pyo.Var(bounds=(0, 3 * units.flow), initialize=units.flow)
    b.u, b.follower, b.lagged = (pyo.Var(time, initialize=units.flow) for _ in range(3))

    def balance(b, t):
        flows = (flow / units.flow for flow in (b.u[t], b.follower[t], b.lagged[t], b.feed))
        above = 0.0 if upstream is None else upstream.x[t] / units.level
        sized = replace(vessel, area=b.area / units.area)
        rate = sized.rate(b.x[t] / units.level, *flows, above, pyo)
        return b.dx[t] == rate * (units.level / units.time)

    b.balance = pyo.Constraint(time, rule=balance)
    if vessel.kind == "lag":
        b.dlagged = DerivativeVar(b.lagged, initialize=0.0)
        b.lag = pyo.Constraint(
            time, rule=lambda b, t: b.dlagged[t] == (b.u[t] - b.lagged[t]) * (5 / units.time)
        )


def _annotate(b, vessel, plant):
    units = plant.units
    inputs, laws = {"u": (0, b.pump)}, {}
    if vessel.gain is not None:
        laws["u"] = lambda b, t: replace(vessel, pump=b.pump).law(b.x[t] / units.level)
    if vessel.kind == "ratio":
        inputs["follower"] = 0, b.pump / 2
        laws["follower"] = lambda b, t: b.u[t] / 2

    def times(ends, unit):
        return tuple(end * unit for end in ends)

    pr.annotate(
        b,
        limits={"x": times(LIMITS, units.level)},
        normal=vessel.normal and {"x": times(vessel.normal, units.level)},
        inputs=inputs,
        faults=["u"],
        controller=laws,
        synthesize=True,
        envelope={"lagged": (0, b.pump.value)} if vessel.kind == "lag" else None,
        disturbances={"feed": times(FEED, units.flow)},
        fault_time=vessel.fault_time * units.time * b.outage,
        recovery_time=vessel.recovery_time and vessel.recovery_time * units.time * b.outage,
    )


def objective(m, plant, rng, is_sensible):
    """A sensible one pays for equipment. Any other pulls at whatever can move, the index too."""
    units, pulls = plant.units, []
    for vessel in plant.vessels:
        b = m.component(vessel.name)
        pulls += [(b.area / units.area, 1.0), (b.pump / units.flow, 1.0)]
        pulls += [(b.x[0] / units.level, 0.0), (b.feed / units.flow, 0.0)]
    for key in () if is_sensible else m.safety.barriers:
        pulls += [(m.safety.d[key] / units.level, 0.0), (m.safety.tau[key] / units.time / 5, 0.0)]
    spread = 0.3 if is_sensible else 1.0
    return units.cost * (10 + sum(x * round(rng.normal(mean, spread), 2) for x, mean in pulls))


@dataclass
class Outcome:
    solved: list[str] = field(default_factory=list)  # the routes that gave a design
    unsolved: list[str] = field(default_factory=list)
    assumed: list[str] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    nearest: float = math.inf  # the least simulated exit time over the time that was promised
    optimum: float | None = None  # of `optimize`, in the plant's own units


def trial(plant):
    """Solve directly, then by `optimize`, then directly again in the form that it leaves.

    Any parameters take new values before each.
    """
    outcome, rng = Outcome(), np.random.default_rng([plant.seed, 1])
    shares = np.random.default_rng([plant.seed, 2])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        m = build(plant)
        m.cost = pyo.Objective(expr=0.0)
        for route in ("direct", "optimize", "direct, after optimize"):
            for each in m.safety.parameters:
                each.data[0].set_value(each.lo + shares.random() * (each.hi - each.lo))
            m.cost.expr = objective(m, plant, rng, route == "optimize")
            if not (_optimized if route == "optimize" else _solved)(m, outcome):
                outcome.unsolved.append(route)
            elif m.safety.assumptions:
                outcome.assumed.append(route)
            else:
                outcome.solved.append(route)
                outcome.failures += [
                    f"seed {plant.seed}, {route}: {what}"
                    for what in broken_promises(m, plant, outcome)
                ]
    if outcome.optimum is not None:
        outcome.optimum /= plant.units.cost
    return outcome


def _solved(m, outcome):
    results = pyo.SolverFactory("pounce").solve(m, load_solutions=False, options={"max_iter": 500})
    if pyo.check_optimal_termination(results):
        m.solutions.load_from(results)
        return True
    return False


def _optimized(m, outcome):
    try:
        outcome.optimum = pr.optimize(m).objective
    except pr.DesignError:
        return False
    return True


def broken_promises(m, plant, outcome):
    """What the design in the model promises, and the plant's own equations do not keep."""
    units = plant.units
    for at, drawn in enumerate(plant.vessels):
        b, name = m.component(drawn.name), drawn.name
        vessel = replace(drawn, area=b.area.value / units.area, pump=b.pump.value / units.flow)
        margins = [m.safety.d[name, f"x:{side}"].value / units.level for side in ("lower", "upper")]
        band = LIMITS[0] + margins[0], LIMITS[1] - margins[1]
        held = [(x.value / units.level, band, "x") for x in b.x.values()]
        held += [(u.value / units.flow, (0, vessel.pump), "u") for u in b.u.values()]
        for number, (lo, hi), what in [*held, (b.feed.value / units.flow, FEED, "feed")]:
            if not lo - ROUNDING * hi <= number <= hi * (1 + ROUNDING):
                yield f"{name}.{what} runs at {number}, outside {lo} to {hi}"
        upstream = LIMITS if at else (0.0,)
        for k, (side, outward) in enumerate((("lower", -1), ("upper", 1))):
            required = vessel.fault_time * b.outage.value
            tau = max(m.safety.tau[name, f"x:{side}"].value / units.time, required)
            time = _time_between(vessel, band[k], LIMITS[k], outward, upstream, 2 * tau, True)
            outcome.nearest = min(outcome.nearest, time / tau)
            if time < tau:
                yield f"{name} reaches its {side} limit in {time}, before {tau}"
            if vessel.gain is not None:
                phi = m.safety.phi[name, f"x:{side}"].value / units.time
                phi = min(phi, (vessel.recovery_time or math.inf) * b.outage.value)
                if _time_between(vessel, LIMITS[k], band[k], outward, upstream, phi, False) > phi:
                    yield f"{name} is not back from its {side} limit within {phi}"


def _time_between(vessel, start, end, outward, upstream, horizon, in_fault):
    """With all that is not under a law pushing outward. A lagging flow starts at its worst."""

    def slope(t, x):
        level = max(x[0], 1e-3)
        inputs = (0.0, vessel.pump) if in_fault else [np.clip(vessel.law(level), 0, vessel.pump)]
        corners = product(inputs, FEED, upstream)
        rates = (vessel.rate(level, u, u / 2, u, feed, above) for u, feed, above in corners)
        return [outward * max(outward * rate for rate in rates)]

    def arrives(t, x):
        return x[0] - end

    arrives.terminal = True
    if (end - start) * outward * (1 if in_fault else -1) <= 0:
        return 0.0
    run = solve_ivp(slope, (0, horizon), [start], "LSODA", events=arrives, rtol=1e-9, atol=1e-11)
    return min(run.t_events[0], default=math.inf)
