"""Random trains of vessels, each proved by parts and then simulated whole by SciPy.

Streams may run both ways and round a recycle, and a trip may act on another vessel than it reads.
"""

from contextlib import contextmanager
from unittest import mock

import numpy as np

from pyomo_resilience.check.scenarios import parts
from pyomo_resilience.check.scenarios.safeguards import check_scenario
from pyomo_resilience.model.division import Division
from pyomo_resilience.model.problem import Interlock
from pyomo_resilience.numerics.algebra.expression import exact, symbol
from pyomo_resilience.search import cache
from pyomo_resilience.search.parts import proving
from testbed.campaigns.tubes import EXACT, FLOAT, _draw, _pick, contradictions
from testbed.plants.problems import caused, posed, ranges
from testbed.truth.scenarios import Model

KINDS = ("plain", "recycle", "both ways", "alarms", "own trip", "trip upstream", "trip elsewhere")
COUNT, HORIZON = 12, 12.0


def _events(rng, kind, failed):
    """By name: the vessel that is read, its threshold, the delay and the actions."""
    level, delay = _draw(rng, 0.4, 1.0), _draw(rng, 0, 0.3)
    if kind == "alarms":
        return {f"alarm {at}": (at, level, 0.0, {}) for at in range(COUNT)}
    target, value = {
        "own trip": (failed, -_draw(rng, 0.5, 3)),
        "trip upstream": (failed - 1, -_draw(rng, 0.5, 1.5)),
        "trip elsewhere": (failed + 2, _draw(rng, 1, 3)),
    }.get(kind, (None, 0))
    return {} if target is None else {"trip": (failed, level, delay, {f"load{target}": value})}


def train(rng, kind):
    """Each vessel has a temperature x, and a heater w that lags behind its law."""
    failed = int(rng.integers(2, COUNT - 3))
    gains = [_draw(rng, 0.05, 0.35) for _ in range(COUNT)]
    lags = [_draw(rng, 0.2, 0.6) for _ in range(COUNT)]
    tops = [_draw(rng, 1.2, 2.5) for _ in range(COUNT)]
    recycle = _draw(rng, 0.1, 0.4) * (kind == "recycle")
    back = _draw(rng, 0.02, 0.1) * (kind == "both ways")
    cause = {f"u{failed}": _pick(rng, _draw(rng, 0.5, 3), (-0.5, _draw(rng, 0.5, 3)))}
    events = _events(rng, kind, failed)

    def law(x, m):
        return m.clip(-x, -3, 3)

    def rates(states, inputs, m):
        x, w, found = states[::2], states[1::2], []
        for at in range(COUNT):
            inlet = gains[at] * x[at - 1] if at else recycle * x[-1]
            inlet += back * x[at + 1] if at + 1 < COUNT else 0
            u = law(x[at], m) if (u := inputs[f"u{at}"]) is None else u
            heating = inlet - x[at] + 0.1 * m.tanh(x[at]) + w[at] + inputs[f"load{at}"]
            found += [heating, (u - w[at]) / lags[at]]
        return found

    names = [f"{x}{at}" for at in range(COUNT) for x in "xw"]
    loads = {f"load{at}": 0.0 for at in range(COUNT)}
    inputs = {f"u{at}": None for at in range(COUNT)} | loads
    exprs = rates(list(map(symbol, names)), {u: symbol(u) for u in inputs}, EXACT)
    triggers = {name: symbol(f"x{at}") - level for name, (at, level, *_) in events.items()}
    problem = posed(
        dict(zip(names, exprs, strict=True)),
        ranges(**dict.fromkeys(names, (-0.05, 0.05))),
        {f"x{at}:upper": exact(top) - symbol(f"x{at}") for at, top in enumerate(tops)},
        HORIZON,
        units={x: f"vessel {x[1:]}" for x in names},
        laws={f"u{at}": law(symbol(f"x{at}"), EXACT) for at in range(COUNT)}
        | {u: symbol(u) * 0 for u in loads},
        alarms={name: triggers[name] for name, event in events.items() if not event[3]},
        trips={
            name: Interlock(triggers[name], delay, {u: exact(v) for u, v in actions.items()})
            for name, (_, _, delay, actions) in events.items()
            if actions
        },
    )
    model = Model(
        lambda x, u: rates(x, u, FLOAT),
        lambda x, u: min(tops - x[::2]),
        inputs,
        events={
            name: (lambda x, u, at=at, level=level: x[2 * at] - level, delay, actions)
            for name, (at, level, delay, actions) in events.items()
        },
    )
    return caused(problem, **cause), model.caused(**cause)


def trial(seed, runs=4, family=None, effort=0.05):
    """The claims of one random scenario, and what contradicts them. `family` is a kind.

    Nothing is claimed of one for which the search would follow the whole plant.
    """
    rng = np.random.default_rng(seed)
    problem, model = train(rng, family or KINDS[seed % len(KINDS)])
    found = proving.prove_by_parts(problem, effort, False)
    claims = check_scenario(problem, found[0].evidence if found else {})
    return claims, contradictions(problem, model, claims, rng, runs) if found else []


@contextmanager
def _afresh(*patches):
    """No proof that rests on a mistake may outlive it."""
    cache.proofs.clear()
    try:
        for patch in patches:
            patch.start()
        yield
    finally:
        for patch in patches:
            patch.stop()
        cache.proofs.clear()


def range_not_guaranteed():
    return _afresh(
        mock.patch.object(parts, "_require_guarantees"),
        mock.patch.object(proving, "rounded", return_value=(-0.1, 0.1)),
    )


def action_of_another_unit_missed():
    def forgetful(self, problem, plain=Division.__init__):
        plain(self, problem)
        self._acting.clear()

    return _afresh(mock.patch.object(Division, "__init__", forgetful))


MISTAKES = {range_not_guaranteed: "plain", action_of_another_unit_missed: "trip elsewhere"}
