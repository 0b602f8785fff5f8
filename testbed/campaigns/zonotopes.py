"""Random scenarios, proved by zonotopes and then simulated. No trajectory may contradict a claim.

The checker must be sound for any evidence, so half of the trials take steps far longer than a
search would.
"""

import math
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from unittest import mock

import numpy as np

from pyomo_resilience.check.reach import (
    guard_slices,
    signs,
    zonotope_method,
)
from pyomo_resilience.model.problem import Interlock, Problem
from pyomo_resilience.numerics.algebra.expression import constant, exact, symbol
from pyomo_resilience.numerics.compiled import stepping
from pyomo_resilience.search.reach import (
    marching,
    zonotope_search,
    zonotope_tubes,
)
from pyomo_resilience.search.reach.proving import prove
from pyomo_resilience.simulation.scenarios.witness_search import WitnessSearch
from testbed.campaigns import tubes as tube_campaign
from testbed.campaigns.tubes import EXACT, FLOAT, _draw, _pick, contradictions
from testbed.plants.problems import changed, posed, ranges
from testbed.truth import scenarios as tube_truth


def _pair(rates, start, top, horizon, load):
    """Two states, a free load, and a limit on the first."""
    x = [symbol("x"), symbol("y")]
    problem = posed(
        dict(zip("xy", rates(x, symbol("load"), EXACT), strict=True)),
        ranges(x=start[0], y=start[1]),
        {"x": top - x[0]},
        horizon,
        ranges=ranges(load=load),
    )
    truth = tube_truth.Model(
        lambda x, u: rates(x, u["load"], FLOAT), lambda x, u: top - x[0], {"load": load}
    )
    return problem, truth


def oscillator(rng):
    """Nearly linear, so that its tube is nearly exact and any shortfall shows."""
    damping, cubic, push = _draw(rng, 0.05, 1), _pick(rng, 0, 0, 0.02), _pick(rng, 0.0, 0.0, 0.2)

    def rates(x, load, m):
        return [x[1], load - x[0] - damping * x[1] - cubic * x[0] ** 3]

    return _pair(rates, (0, (1, _pick(rng, 1, 1.1))), 3, _pick(rng, 6.0, 40.0), (-push, push))


def curved(rng):
    """All that happens to x comes from the curvature in y, or from a kink or a jump."""
    kind, lag, at = rng.integers(4), _pick(rng, 0.5, 1.0, 1e4), _draw(rng, -0.3, 0.6)

    def rates(x, load, m):
        y = x[1]
        gain = (y * y, m.exp(2 * y), m.clip(3 * y, at, 1), m.where(y - at, 1 + 0 * y, y))[kind]
        return [gain - x[0] / 2, lag * (load - y)]

    return _pair(rates, (0, (-0.5, 0.5)), 50, _pick(rng, 3.0, 30.0), (-0.7, _draw(rng, -0.7, 1)))


def draining(rng):
    """A level that stays above zero only if what is drawn off falls with it."""
    drawn = _pick(rng, 0, 0.1)

    def rates(x, load, m):
        return [load * x[1] - x[0] + 0.1, -load * x[1] - drawn]

    return _pair(rates, ((0, 0.1), (0.2, 0.3)), 2, 8.0, (0.5, _draw(rng, 0.5, 1)))


def late_trip(rng):
    """A tank that goes on filling for the whole of the delay."""
    delay, level = _draw(rng, 0.2, 1), _draw(rng, 0.3, 1)
    problem, truth = _pair(
        lambda x, load, m: [x[1], 5 * (load - x[1])], ((0, 0.2), 1), 1.5, 5.0, (1, 1)
    )
    trip = Interlock(symbol("x") - level, delay, {"load": exact(0)})
    problem = changed(problem, ranges={}, laws={"load": constant(1)}, trips={"trip": trip})
    events = {"trip": (lambda x, u: x[0] - level, delay, {"load": 0.0})}
    return problem, replace(truth, inputs={"load": 1.0}, events=events)


def gathering_speed(rng):
    """Both states rise until the trip, so the second is narrowed by its slice at the threshold."""
    level, drag = _draw(rng, 0.5, 1.5), _draw(rng, 0, 0.5)
    start = (0, _draw(rng, 0, 0.2)), (0.2, 0.3)
    problem, truth = _pair(lambda x, load, m: [x[1], load - drag * x[1]], start, 5, 3.0, (1, 1))
    trip = Interlock(symbol("x") - level, 0.0, {"load": exact(-1)})
    problem = changed(problem, ranges={}, laws={"load": constant(1)}, trips={"trip": trip})
    events = {"trip": (lambda x, u: x[0] - level, 0.0, {"load": -1.0})}
    return problem, replace(truth, inputs={"load": 1.0}, events=events)


FAMILIES = (oscillator, curved, draining, late_trip, gathering_speed, *tube_campaign.FAMILIES)


def trial(seed, runs=6, family=None, effort=0.05, tolerance=None):
    """The claims of one random scenario, and what contradicts them."""
    rng = np.random.default_rng(seed)
    problem, model = (family or FAMILIES[seed % len(FAMILIES)])(rng)
    drawn = _pick(rng, None, None, None, 0.03, 0.3, 30.0)
    rough = zonotope_search.Accuracy(tolerance or drawn, _pick(rng, 2, 8), _pick(rng, 2, 30))
    asked = replace(problem, horizon=_pick(rng, problem.horizon, problem.horizon, math.inf))
    with ExitStack() as stack:
        if rough.tolerance:
            stack.enter_context(
                mock.patch.multiple(
                    zonotope_search,
                    ACCURACIES=(rough,),
                    SINGLE=(rough,),
                    CUTS=rough,
                    ON_THE_WAY=rough,
                )
            )
        # Only a simulated run gives the slices their ratios.
        witnesses = WitnessSearch(problem) if problem.trips else None
        claims = prove(asked, effort=effort, witnesses=witnesses, methods=("zonotopes",)).claims
    seen = replace(claims, time_to_limit=min(claims.time_to_limit, problem.horizon))
    return claims, contradictions(problem, model, seen, rng, runs)


@contextmanager
def _in_the_step(name, mistake):
    """Runs the step as plain Python, so that one of the kernels that it calls can be changed."""
    right, step = getattr(stepping, name), stepping.take_step.py_func
    with (
        mock.patch.object(stepping, name, lambda *args: mistake(right, *args)),
        mock.patch.object(marching, "take_step", step),
        mock.patch.object(zonotope_tubes, "march", marching.march.py_func),
        mock.patch.multiple(
            zonotope_method, take_step=step, _replay=zonotope_method._replay.py_func
        ),
    ):
        yield


def residuals_left_out():
    def mistake(right, layout, lines, parts, domain):
        bounds = right(layout, lines, parts, domain)
        bounds.sources[len(domain) :] = 0
        return bounds

    return _in_the_step("bound_nodes", mistake)


def bends_left_out():
    def mistake(right, flow, *rest):
        return right(flow._replace(bends=0 * flow.bends), *rest)

    return _in_the_step("respond", mistake)


def inputs_left_out_within_a_step():
    def mistake(right, flow, response, probes, sizes, extra):
        return right(flow, response, probes, 0 * sizes, extra)

    return _in_the_step("probe_ranges", mistake)


def step_unchecked_between_its_ends():
    return _in_the_step("probe_ranges", lambda right, *args: (right(*args)[1],) * 2)


def generators_dropped_to_reduce_the_order():
    def mistake(right, flow, response, origin, start, sources, most):
        end = right(flow, response, origin, start, sources, 10**6)
        return end._replace(count=min(end.count, most))

    return _in_the_step("end_set", mistake)


def every_state_taken_as_positive():
    return mock.patch.object(signs, "never_negative", lambda graph, rates, above, free: above)


def delay_left_out():
    events = Problem.events.func
    hasty = property(lambda p: {name: replace(e, delay=0.0) for name, e in events(p).items()})
    return mock.patch.object(Problem, "events", hasty)


def slices_with_the_wrong_sign():
    narrowed = guard_slices.GuardSlices.narrowed

    def mistake(slices, boxes, ranges):
        with mock.patch.object(slices, "_ratios", -slices._ratios):
            return narrowed(slices, boxes, ranges)

    return mock.patch.object(guard_slices.GuardSlices, "narrowed", mistake)


# Each with a family that shows it.
MISTAKES = {
    residuals_left_out: curved,
    bends_left_out: oscillator,
    inputs_left_out_within_a_step: curved,
    step_unchecked_between_its_ends: oscillator,
    generators_dropped_to_reduce_the_order: tube_campaign.coupled_roots,
    tube_campaign.roots_blind_to_the_inputs: tube_campaign.coupled_roots,
    every_state_taken_as_positive: draining,
    delay_left_out: late_trip,
    slices_with_the_wrong_sign: gathering_speed,
    tube_campaign.action_overrides_a_cause: tube_campaign.stuck_valve,
}
