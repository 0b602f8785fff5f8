"""Random scenarios, each proved and then simulated. No trajectory may contradict a claim."""

import math
from dataclasses import replace
from types import SimpleNamespace
from unittest import mock

import numpy as np
from scipy.optimize import brentq

from pyomo_resilience.check.reach.claims import check
from pyomo_resilience.check.tubes.steps import TubeSystem
from pyomo_resilience.check.tubes.switches import Equations
from pyomo_resilience.model.plant import Implicit
from pyomo_resilience.model.problem import Interlock, Problem
from pyomo_resilience.numerics.algebra.expression import constant, exact, symbol
from pyomo_resilience.numerics.algebra.functions import call, substitute
from pyomo_resilience.numerics.compiled import mean_value
from pyomo_resilience.search.reach.proving import prove
from testbed.plants import problems
from testbed.plants.problems import caused, posed, ranges
from testbed.truth import scenarios

EXACT = SimpleNamespace(
    exp=lambda x: call("exp", x),
    tanh=lambda x: call("tanh", x),
    clip=lambda x, lo, hi: call("clip", x, lo, hi),
    where=lambda x, a, b: call("if", x, a, b),
)
FLOAT = SimpleNamespace(
    exp=math.exp,
    tanh=math.tanh,
    clip=lambda x, lo, hi: min(max(x, lo), hi),
    where=lambda x, a, b: a if x > 0 else b,
)


def _draw(rng, lo, hi):
    return round(float(rng.uniform(lo, hi)), 3)


def _pick(rng, *options):
    return options[rng.integers(len(options))]


def _with_actions(problem, model, name, actions):
    trip = replace(problem.trips[name], actions={u: exact(v) for u, v in actions.items()})
    events = model.events | {name: (*model.events[name][:2], actions)}
    return replace(problem, trips=problem.trips | {name: trip}), replace(model, events=events)


def reactor(rng):
    causes = _pick(
        rng,
        {"valve": _draw(rng, 0, 0.03)},
        {"valve": (0.0, _draw(rng, 0.05, 1))},
        {"feed_conc": _draw(rng, 2.5, 6)},
        {"feed_conc": (2.0, _draw(rng, 2.2, 5)), "valve": 0.02},
        {"error": _draw(rng, -35, -5)},
        {"error": (-1.5, _draw(rng, -1, 1)), "valve": 0.0},
    )
    sizes = {
        "volume": _draw(rng, 3, 8),
        "UA": _draw(rng, 8, 20),
        "heat": _draw(rng, 1.0, 1.4) * 1e5,
    }
    sizes["alarm"] = _pick(rng, None, _draw(rng, 333, 345))
    sizes["trip"] = _pick(rng, None, _draw(rng, 333.2, 350), _draw(rng, 336, 346))
    pair = (
        problems.reactor(horizon=5000.0, **sizes, **causes),
        scenarios.reactor(**sizes, **causes),
    )
    if sizes["trip"]:
        pair = _with_actions(*pair, "trip", _pick(rng, {"feed": 0.0}, {"feed": 0.0, "valve": 1.0}))
    return pair


def stuck_valve(rng):
    """The trip would open it."""
    sizes = {"trip": _draw(rng, 335, 345), "valve": 0.0}
    pair = problems.reactor(horizon=5000.0, **sizes), scenarios.reactor(**sizes)
    return _with_actions(*pair, "trip", {"valve": 1.0})


def pulse(rng):
    """Nothing happens at either end of a long step."""
    at, width, height = _draw(rng, 0.4, 0.9), _draw(rng, 0.002, 0.004), _draw(rng, 50, 300)

    def rates(x, m):
        return [x[0] * 0 + 1, height * m.exp(-(((x[0] - at) / width) ** 2))]

    x, y = map(symbol, "xy")
    problem = posed(
        dict(zip("xy", rates([x, y], EXACT), strict=True)),
        ranges(x=0, y=(0, 0.1)),
        {"y": 1 - y},
        1.0,
    )
    return problem, scenarios.Model(lambda x, u: rates(x, FLOAT), lambda x, u: 1 - x[1], {})


def network(rng):
    """Units in a ring. Each has a loop, a fast or slow lag, and an outflow that is implicit."""
    count = int(rng.integers(1, 4))
    names = [f"{x}{k}" for k in range(count) for x in "xyi"]
    numbers = [
        SimpleNamespace(
            lag=_pick(rng, 1.0, 3.0, 2000.0),
            gain=_draw(rng, 0.3, 2),
            heat=_draw(rng, 0, 0.3),
            link=_draw(rng, -0.4, 0.4),
            is_implicit=rng.random() < 0.4,
            relief=_pick(rng, 0, 0, 0.5),
        )
        for _ in range(count)
    ]

    def law(x, u, k, m):
        return m.clip(-numbers[k].gain * (x[3 * k] + u["error"]) - x[3 * k + 2], -1, 1)

    def rates(x, u, outflows, m):
        found = []
        for k, p in enumerate(numbers):
            own, lagged = x[3 * k], x[3 * k + 1]
            rate = lagged - outflows[k] + p.heat * (m.exp(own / 2) - 1) + u["load"]
            rate += p.link * m.tanh(x[3 * k - 3]) - m.where(own - 0.7, p.relief * (own - 0.7), 0)
            found += [rate, p.lag * (u[f"u{k}"] - lagged), (own + u["error"]) / 5]
        return found

    def true_rates(x, u):
        laws = {f"u{k}": law(x, u, k, FLOAT) for k in range(count) if u[f"u{k}"] is None}
        outflows = [
            2 / 3**0.5 * math.sinh(math.asinh(27**0.5 / 2 * x[3 * k]) / 3)
            if p.is_implicit
            else x[3 * k] / 2
            for k, p in enumerate(numbers)
        ]
        return rates(x, u | laws, outflows, FLOAT)

    x, inputs = (
        [*map(symbol, names)],
        {"error": 0.0, "load": 0.0, **{f"u{k}": None for k in range(count)}},
    )
    u = {name: symbol(name) for name in inputs}
    z = {k: symbol(f"z{k}") for k, p in enumerate(numbers) if p.is_implicit}
    top, spread = _draw(rng, 0.8, 2.5), _pick(rng, 0.0, 0.02, 0.15)
    levels = [_draw(rng, low, top) for low in (0, 0, 0.1)]
    triggers = {
        "alarm": lambda x, u: x[0] + u["error"] - levels[0],
        "trip": lambda x, u: x[0] + u["error"] + x[1] / 4 - levels[1],
        "other": lambda x, u: x[-3] ** 2 - levels[2] ** 2,
    }
    events = {
        name: (trigger, _pick(rng, 0.0, 0.05, 0.6), actions)
        for (name, trigger), actions in zip(
            triggers.items(), ({}, {"load": -0.2, "u0": -1.0}, {"load": 0.1}), strict=True
        )
        if rng.random() < 0.5
    }
    problem = posed(
        dict(
            zip(
                names,
                rates(x, u, [z.get(k, x[3 * k] / 2) for k in range(count)], EXACT),
                strict=True,
            )
        ),
        ranges(**dict.fromkeys(names, (-spread, spread))),
        {f"{side}{k}": top - side * x[3 * k] for k in range(count) for side in (1, -1)},
        8.0,
        laws={"error": constant(0), "load": constant(0)}
        | {f"u{k}": law(x, u, k, EXACT) for k in range(count)},
        implicit={f"z{k}": Implicit(v**3 + v - x[3 * k], 0.3) for k, v in z.items()},
        alarms={name: e[0](x, u) for name, e in events.items() if not e[2]},
        trips={
            name: Interlock(e[0](x, u), e[1], {u: exact(v) for u, v in e[2].items()})
            for name, e in events.items()
            if e[2]
        },
    )
    model = scenarios.Model(
        true_rates, lambda x, u: top - np.abs(x[::3]).max(), inputs, events=events
    )
    causes = _pick(
        rng,
        {"u0": 1.0},
        {"u0": (-0.3, 1.0)},
        {"error": -1.0},
        {"error": (-0.8, -0.6)},
        {"load": 1.2},
        {},
    )
    problem, model = caused(problem, **causes), model.caused(**causes)
    if "load" not in causes:  # a disturbance, which a trip can take over
        load = (0.3, _draw(rng, 0.3, 0.5))
        problem = replace(caused(problem, load=load), causes=problem.causes)
        model = replace(model, inputs=model.inputs | {"load": load})
    return problem, model


def coupled_roots(rng):
    """All that happens to x comes from two implicit variables, which are solved together."""
    bend, load = _draw(rng, 0.2, 2), (0.0, _draw(rng, 0, 0.6))
    x, y, p, q = map(symbol, "xypq")

    def rates(x, u):
        total = u["load"] + x[1]
        p = brentq(lambda p: p + bend * p**3 + (p / 2 + x[1]) / 4 - total, -9, 9, xtol=1e-14)
        return [p + (p / 2 + x[1]) - x[0], 1 - x[1]]

    implicit = {
        "p": Implicit(p + bend * p**3 + q / 4 - symbol("load") - y, 0.0),
        "q": Implicit(q - p / 2 - y, 0.0),
    }
    problem = posed(
        {"x": p + q - x, "y": 1 - y},
        ranges(x=0, y=(0, 0.1)),
        {"x": 1.5 - x},
        4.0,
        implicit=implicit,
        ranges=ranges(load=load),
    )
    return problem, scenarios.Model(rates, lambda x, u: 1.5 - x[0], {"load": load})


FAMILIES = (reactor, network, network, stuck_valve, pulse, reactor, network, coupled_roots)


def _anywhere(rng, lo, hi):
    return float(_pick(rng, lo, hi, lo, hi, rng.uniform(float(lo), float(hi))))


def contradictions(problem, model, claims, rng, runs):
    """What random trajectories show to be false, in words."""
    found, tube = [], claims.tube
    free = {u: ends for u, ends in model.inputs.items() if isinstance(ends, tuple)}
    slack = 1e-6 * problem.horizon
    for _ in range(runs):
        switches = np.sort(rng.uniform(0, claims.time_to_limit, _pick(rng, 0, 1, 2, 8)))
        course = [(t, {u: _anywhere(rng, *e) for u, e in free.items()}) for t in (0.0, *switches)]
        start = [_anywhere(rng, *problem.start[x]) for x in problem.plant.rates]
        path = scenarios.simulate(
            model, start, problem.horizon, course, lambda d: _anywhere(rng, 0, d)
        )
        if path.exit_time < claims.time_to_limit - slack:
            found.append(f"a limit at {path.exit_time}, before {claims.time_to_limit}")
        first = min(path.fired.values(), default=path.exit_time)
        if (
            claims.response_time is not None
            and path.exit_time - first < claims.response_time - slack
        ):
            found.append(f"a response of {path.exit_time - first}, below {claims.response_time}")
        for name, (early, late) in claims.firing.items():
            at = path.fired.get(name, math.inf)
            if at < early - slack or min(at, path.exit_time, problem.horizon) > late + slack:
                found.append(f"{name} at {at}, outside {early} to {late}")
        seen = path.times < claims.time_to_limit
        cells = np.searchsorted(tube.times, path.times[seen], "right") - 1
        for name, values in zip(problem.plant.rates, path.states[:, seen], strict=True):
            lo, hi = tube.states[name][:, cells]
            if (np.maximum(lo - values, values - hi) > 1e-7 * np.abs(values) + 1e-8).any():
                found.append(f"{name} outside its tube")
    return found


def trial(seed, runs=6, family=None, effort=0.3):
    """The claims of one random scenario, and what contradicts them."""
    rng = np.random.default_rng(seed)
    problem, model = (family or FAMILIES[seed % len(FAMILIES)])(rng)
    claims = check(problem, prove(problem, effort=effort, methods=("faces",)).evidence)
    return claims, contradictions(problem, model, claims, rng, runs)


def remainder_left_out():
    flow = TubeSystem.flow

    def without_it(*given):
        found = flow(*given)
        return found._replace(remainder=0 * found.remainder)

    return mock.patch.object(TubeSystem, "flow", without_it)


def step_unchecked_between_its_ends():
    finish = mean_value.finish

    def without_the_chords_error(before, found, values, rests, bounds):
        rests[2] = 0.0
        finish(before, found, values, rests, bounds)

    return mock.patch.object(mean_value, "finish", without_the_chords_error)


def action_overrides_a_cause():
    events = Problem.events.func
    blind = property(lambda problem: events(replace(problem, causes=frozenset())))
    return mock.patch.object(Problem, "events", blind)


def roots_blind_to_the_inputs():
    build = Equations.__init__

    def mistaken(equations, problem):
        build(equations, problem)
        lows = {name: constant(lo) for name, (lo, _) in problem.free.items()}
        equations.residuals = {z: substitute(g, lows) for z, g in equations.residuals.items()}

    return mock.patch.object(Equations, "__init__", mistaken)


# Each with a family that shows it.
MISTAKES = {
    remainder_left_out: reactor,
    step_unchecked_between_its_ends: pulse,
    action_overrides_a_cause: stuck_valve,
    roots_blind_to_the_inputs: coupled_roots,
}
