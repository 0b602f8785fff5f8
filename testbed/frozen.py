"""Writes the proof files that tests/saved/ keeps of a version: python -m testbed.frozen FOLDER

Between them they hold each kind of evidence and the optional keys. The script fails if one is
missing, so a search that has changed its ways needs another plant here. Once a version is
released, its files are never written again.
"""

import argparse
import json
import sys
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path

import pyomo.environ as pyo

import pyomo_resilience as pr
from pyomo_resilience.flowsheets import cooled_reactor
from testbed.plants import (
    cooled_train,
    loop_models,
    loops,
    manual,
    proofs,
    remedies,
    safeguards,
    scenarios,
    small,
)

BLOCKED = {"tank.drain": 0}
HIGH = pr.Trip("tank.level", above=7, delay=5, actions={"tank.feed": 0})


def _assessing(horizon, *stated, effort=1):
    named = [pr.Scenario(f"Case {at}", **each) for at, each in enumerate(stated, 1)]
    return partial(pr.assess, scenarios=named, horizon=horizon, effort=effort)


def _reviewed(m):
    """With the proofs of its peaks, layers and delays."""
    stated = [*scenarios.study(), pr.Scenario("unread", sensors={"tank.area": 1})]
    study = pr.assess(m, stated, horizon=100)
    study.to_dict(review=True)
    return study


def _tabled_reactor():
    """The table amends its annotation."""
    pr.read_limits(m := cooled_reactor.annotated(), cooled_reactor.LIMITS)
    return m


def _from_tables(m):
    stated = pr.read_limits(m, cooled_reactor.LIMITS, causes=cooled_reactor.CAUSES)
    return pr.assess(m, stated[:1], horizon=2e4)


def _bounded_tank():
    """Its level is proved to stay below 7.5 for less time than below its limit."""
    m = scenarios.tank()
    m.tank.level.setub(7.5)
    return m


def _tank_and_sump():
    """The sump may be a filter of the level's reading, so an error has two interpretations."""

    def equations(s):
        feed = 1.6 + 4 * (2 - s.h)
        return {"h": (s.feed - 0.8 * s.h) / 30, "sump": 0.4 * (s.h - s.sump), "feed": feed}

    return loop_models.model_of(equations, {"h": 2, "sump": 2}, {"h": (None, 3)}, {"feed": (0, 4)})


def _fed_by_a_square():
    """That c stays above zero is seen only from the factors of its feed."""
    m = small.plant(
        x=lambda b, t: b.u[t] + b.c[t] / 1e4,
        c=lambda b, t: (b.x[t] * b.x[t] - 8.2 * b.x[t] + 16.81) * (b.x[t] + 1) - b.c[t],
    )
    pr.annotate(m.unit, **small.BASIC, envelope={"c": (0, 500)})
    return m


def _loop_near_a_bound():
    """The valve peaks at 0.2597, and the boxes around its two states overstate that."""

    def equations(s):
        return {"h": s.feed - s.h - s.i, "i": s.h}

    m = loop_models.model_of(equations, {"h": 0, "i": 0}, {"h": (None, 3)}, feed=0)
    m.valve = pyo.Var(m.t, bounds=(-1, 0.263))
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.valve[t] == m.h[t] + m.i[t])
    return m


def _reactor_with_varying_water():
    m, water = cooled_reactor.build(), {"water_temperature": (288, 298)}
    pr.annotate(m.reactor, **cooled_reactor.ANNOTATION, disturbances=water)
    return m


def _closed_circuit():
    """Nothing restores its total, so its normal operation is proved without that."""
    return safeguards.from_rates(
        lambda x, u: [x[1] - u["k"] * x[0], u["k"] * x[0] - x[1] + u["leak"]],
        {"a": 1, "b": 1},
        {"k": 1, "leak": 0},
        {"b": (None, 3)},
        disturbances={"k": (0.8, 1.2)},
    )


def _fed_by_a_blend():
    """The feed of c is least at an end of the range of w, and only there has it factors."""

    def rate(b, t):
        squares = ((b.x[t] - root) * (b.x[t] - root) for root in (4.1, 6.3))
        return b.w[t] * next(squares) + (1 - b.w[t]) * next(squares) - b.c[t]

    m = small.plant(("u", "w"), x=lambda b, t: b.u[t] + b.c[t] / 1e4, c=rate)
    pr.annotate(m.unit, **small.BASIC, envelope={"c": (0, 500)}, disturbances={"w": (0, 1)})
    return m


def _fed_through_many_steps():
    """Written out, the feed would be nested too deeply, so a step of it stays a signal."""

    def feed(b, t):
        return reduce(lambda inner, _: pyo.tanh(inner), range(35), b.x[t]) / 100

    return small.integrator(feed)


def _level_and_product():
    """No limit depends on the product, whose bounds a cycle proves from its rate."""

    def equations(s):
        return {"h": s.feed - s.h, "x": s.h - 3 * s.x, "feed": 3 - s.h}

    m = loop_models.model_of(
        equations, {"h": 1.5, "x": 0.5}, {"h": (None, 5)}, {"feed": (0.8, 2.1)}
    )
    m.x.setlb(0)
    m.x.setub(1)
    return m


def _loop_with_a_root():
    def equations(s):
        return {"h": s.feed - s.flow, "flow": s.flow**3 + s.flow - s.h, "feed": 3 - s.h}

    stated = {"h": 2}, {"h": (None, 4)}, {"feed": (0.5, 2)}
    return loop_models.model_of(equations, *stated, implicit={"flow": (0, 3)})


def _loop_beside_bands():
    return loops.tanks(
        0, {"limits": {"level": (3, 7)}}, {"start": None, "normal": {"level": (4.5, 5.5)}}
    )


def _saturating_loop():
    """A free spill holds it across the kinks of its law, where only cells prove all time."""

    def equations(s):
        return {"x": s.spill - s.x - s.valve, "y": s.x / 2, "valve": s.x + s.y}

    start = {"x": (0, 0.1), "y": (0, 0.1)}
    return loop_models.model_of(equations, start, {"x": (None, 2)}, {"valve": (-1, 1)}, spill=0)


def _dosed_vessel():
    """Its recipe ends at 0.5."""
    m = small.plant(x=lambda b, t: b.u[t] + b.leak[t], others=("u", "leak"))
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    m.unit.leak.fix(0)
    for t in m.t:
        m.unit.u[t].fix(1 if t <= 0.5 else 0)
    pr.annotate(m.unit, limits={"x": (None, 2)}, start={"x": 0})
    return m


def _drum_to_size():
    m = manual.design()
    m.resilience.scenarios, m.resilience.horizon = tuple(manual.scenarios), "20 min"
    m.resilience.rebuild()
    return m


def _by_bands(name):
    model, method, _ = proofs.PLANTS[name]
    return model, partial(pr.analyze, method=method)


# By the file's name: what builds its model, and what proves that.
FILES = {
    **{name: _by_bands(name) for name in ("limits", "sos", "lag", "implicit", "searched")},
    **{name: _by_bands(name) for name in ("assumed", "missed", "pole")},
    "signals": (_fed_through_many_steps, pr.analyze),
    "ends": (_fed_by_a_blend, pr.analyze),
    "bystanders": (_level_and_product, pr.analyze),
    "cycle-beside-bands": (_loop_beside_bands, pr.analyze),
    "cycle-with-a-root": (_loop_with_a_root, pr.analyze),
    "cycle-with-axes": (cooled_reactor.annotated, partial(pr.analyze, effort=0.2)),
    "design": (_drum_to_size, pr.optimize),
    "signs": (_fed_by_a_square, pr.analyze),
    "derived": (lambda: remedies.chemostat(envelope={}), pr.analyze),
    "cycle": (loops.drum, pr.analyze),
    "cycle-by-a-tube": (lambda: loops.stirred_up()[0], pr.analyze),
    "cycles-in-a-recycle": (lambda: loops.tanks(0.05), pr.analyze),
    "review": (scenarios.tank, _reviewed),
    "courses": (
        scenarios.tank,
        _assessing(
            100,
            {"causes": {"tank.drain": pr.Stuck(), "tank.feed": pr.Ramp(1.5, 10)}},
            {"causes": {"tank.feed": 1.5}, "sensors": {"tank.level": pr.Stuck()}},
            {"causes": BLOCKED, "onset": (2, 8), "trips": [HIGH]},
            {"causes": BLOCKED, "trips": [replace(HIGH, tag="LSH")], "failed": ["LSH"]},
            {"causes": BLOCKED, "trips": [replace(HIGH, reset=6)]},
        ),
    ),
    "vote": (
        safeguards.storage_tank,
        _assessing(
            100,
            {
                "causes": {"drain": 0},
                "trips": [pr.Trip(["LT-A", "LT-B"], above=7, vote=2, delay=1, actions={"feed": 0})],
            },
        ),
    ),
    "relief": (
        lambda: safeguards.vessel_in_a_fire(5),
        _assessing(
            600,
            {
                "causes": {"fire": 3},
                "reliefs": [pr.Relief("P", above=11, reseat=10.3, actions={"lift": 1})],
            },
        ),
    ),
    "roots": (scenarios.implicit_tank, _assessing(100, {"causes": BLOCKED})),
    "bounds": (_bounded_tank, _assessing(100, {"causes": BLOCKED, "required": 10})),
    "disturbed": (
        lambda: scenarios.tank(disturbances={"feed": (0.5, 1.5)}),
        _assessing(float("inf"), {"causes": BLOCKED, "required": 10}),
    ),
    "operation": (_reactor_with_varying_water, _assessing(5000, {"causes": {"reactor.valve": 0}})),
    "second-tube": (_loop_near_a_bound, _assessing(30, {"causes": {"feed": 0.2}})),
    "for-ever": (scenarios.tank, _assessing(float("inf"), {"causes": {"tank.feed": 1.5}})),
    "interpretations": (
        _tank_and_sump,
        _assessing(
            40,
            {
                "sensors": {"h": -1.5},
                "trips": [pr.Trip("sump", below=1.2, delay=1, actions={"feed": 0})],
            },
        ),
    ),
    "legend": (_tabled_reactor, _from_tables),
    "cells": (
        _saturating_loop,
        _assessing(float("inf"), {"causes": {"spill": (0, 2)}}, effort=0.1),
    ),
    "recipe": (
        _dosed_vessel,
        _assessing(1, {"causes": {"unit.leak": 1}}, {"causes": {"unit.leak": 1}, "onset": 0.25}),
    ),
    "stages": (
        scenarios.tank,
        _assessing(
            100,
            {
                "causes": BLOCKED,
                "trips": [HIGH, replace(HIGH, above=6, actions={"tank.feed": 0.5})],
            },
            {
                "causes": {"tank.drain": (0, 1)},
                "trips": [HIGH, replace(HIGH, delay=9, actions={"tank.area": 12}, tag="LSH")],
            },
        ),
    ),
    "rises": (
        safeguards.storage_tank,
        _assessing(
            2000,
            {
                "causes": {"drain": 0.5},
                "trips": [pr.Trip("h", above=7.6, reset=3, delay=5, actions={"feed": 0})],
            },
        ),
    ),
    "short-of-effort": (
        cooled_reactor.annotated,
        _assessing(2e4, {"sensors": {"reactor.T": (-2, 2)}}, effort=0.01),
    ),
    "lifted": (
        lambda: safeguards.gas_receiver(0.005),
        _assessing(600, {"reliefs": [pr.Relief("P", above=8, reseat=7.5, actions={"lift": 1})]}),
    ),
    "faces": (lambda: cooled_train.train(4), _assessing(2e4, {"causes": {"r1.valve": 0}})),
    "without": (
        lambda: loop_models.model_of(
            lambda s: {"x": s.feed, "y": s.y**2}, {"x": 0, "y": 1}, {"x": (None, 10)}, feed=0.0
        ),
        _assessing(20, {"causes": {"feed": 1}, "alarms": [pr.Alarm("y", above=2)]}),
    ),
    "conserved": (_closed_circuit, _assessing(5, {"causes": {"leak": 1}})),
    "parts": (
        lambda: cooled_train.train(10),
        _assessing(2e4, *({"causes": {f"r{at}.valve": 0}} for at in (0, 3, 6, 9))),
    ),
}

# Keys, and after "=" the values of the keys that name a kind.
WANTED = """
    kind=none kind=boxes kind=ends kind=signs kind=sos lags derived synthesize cycles legend
    method=zonotopes method=faces method=cells sides=packed cut others without premises bounds
    parts reduced last_fineness for_ever shared $list $object corner alternatives variants
    cap onset frozen reliefs reset vote failed remarks errors
    slices with awaited cut_time latched in_order rises lifted assumed behind_limits courses
    profiles has_trip_point needs_more_effort bystanders guesses axes lasting within drives_roots
    signals
"""


def features(item):
    """The keys that hold something, at any depth."""
    if isinstance(item, list):
        return set().union(*map(features, item))
    found = set()
    for key, value in item.items() if isinstance(item, dict) else ():
        if value:
            found |= {key} | features(value)
        if isinstance(value, str):
            found.add(f"{key}={'packed' if key == 'sides' else value}")
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("names", nargs="*", default=list(FILES), help="only these are written")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    for name in args.names:
        model, prove = FILES[name]
        (result := prove(model())).save(path := args.folder / f"{name}.json")
        print(f"{name}: {result.verdict.name}, {path.stat().st_size / 1000:.0f} kB", flush=True)
    found = features([json.loads(path.read_bytes()) for path in args.folder.glob("*.json")])
    if missing := [each for each in WANTED.split() if each not in found]:
        sys.exit(f"No file holds {', '.join(missing)}.")


if __name__ == "__main__":
    main()
