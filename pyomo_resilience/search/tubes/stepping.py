"""Builds flowpipes a step at a time, for a batch of initial sets that share one time grid.

Sides are outward here: minus the lower one, and the upper one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from pyomo_resilience.check.reach.face_method import firing_rows, has_fired, safe_share, unfired
from pyomo_resilience.check.reach.outcomes import up
from pyomo_resilience.check.reach.packing import packed
from pyomo_resilience.check.tubes.forms import hull, meet
from pyomo_resilience.check.tubes.steps import OFF, ON, OUTWARD, UNKNOWN, Bounds, TubeSystem, inside
from pyomo_resilience.check.tubes.switches import Equations
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .grids import clearance, on_grid, power_below, spacing
from .newton import Faces, finite
from .sliding import Slides

_TRIES = 5
_SHORT_STEPS = 60  # while an event may be firing
_LEEWAY = 12  # times the tolerance, for a face whose error the zonotope takes back
_LAP = 40  # steps between restarts, at the least
_STALL = 30  # steps that gain a thousandth of the time


class InitialSet(NamedTuple):
    """The states and the modes from which a flowpipe begins. Times are on its own clock."""

    box: Array  # (2, rows, batch)
    roots: Array  # (2, implicit variables, batch)
    may_have_fired: Array  # (events, batch)
    fired_by: Array  # (events, batch); infinite where not proved


@dataclass
class Allowance:
    """What all the tubes of one attempt share. `budget` counts evaluations, and runs down."""

    scale: Array  # how far each row is expected to move
    rest: Array  # outward: where the runs end that reach the horizon; NaN if one does not
    duration: float  # how long the tube is expected to be
    tolerance: float  # of a step's error, as a share of the scale
    budget: int
    room: float = 0.1  # of its width, around a tube that has settled
    is_rounded: bool = False  # whether its faces are put on `grids`


@dataclass
class _Batch:
    """The flowpipes still going, on the last axis."""

    number: Array
    ends: Array  # of the last step
    known: Array  # at that moment
    roots: Array
    may_act: Array
    sure: Array
    triggers: Array
    restart_box: Array
    # From which the next step is guessed:
    rate: Array  # each face's bound at the start of the last step
    trend: Array  # of that, in unit time
    rise: Array  # of the bound within the step, in unit time
    stiffness: Array
    drift: Array  # of the roots' ranges, in unit time
    stride: Array  # how far each face may move in; see `sliding`
    clearance: Array  # from the limits and the thresholds; see `grids`

    def keep(self, chosen: Array) -> _Batch:
        return _Batch(*(getattr(self, part.name)[..., chosen] for part in fields(self)))


class _Step(NamedTuple):
    sides: Array
    roots: Array
    acting: Array
    bounds: Bounds
    faces: Faces
    holds: Array  # (batch,)
    error: float  # as a share of what is tolerated
    overshoots: bool  # a face may have run past a switch


def _uncrossed(sides: Array) -> Array:
    return sides + np.maximum(-sides.sum(axis=0), 0.0) * 0.51


def with_room(roots: Array) -> Array:
    """A box around outward ranges."""
    room = 0.05 * roots.sum(axis=0) + 1e-7 * np.abs(roots) + 1e-12
    return on_grid(roots + room, power_below(room / 16)) * OUTWARD


def first_thresholds(equations: Equations, events: Sequence[int], count: int) -> list[int]:
    """The events on the first so many thresholds. Those on one threshold share their branch."""
    leaders = equations.leaders(events)
    chosen = list(dict.fromkeys(leaders.values()))[:count]
    return [event for event in events if leaders[event] in chosen]


class FlowpipeBuilder:
    def __init__(
        self, system: TubeSystem, entry: InitialSet, branched: Sequence[int], plan: Allowance
    ) -> None:
        self.system, self.entry, self.plan = system, entry, plan
        self.branched = [e for e in branched if not entry.may_have_fired[e].any()]
        self.before = unfired(system, self.branched)
        self.cap = np.nan_to_num(self.before * OUTWARD, nan=np.inf, posinf=np.inf)
        events = system.equations.events.values()
        self.delays = np.array([event.delay for event in events])[:, None]
        self.is_here = ~np.isin(np.arange(len(events)), self.branched)[:, None]
        self.has_actions = np.array([bool(event.actions) for event in events], bool)[:, None]
        self.nodes = [0.0]
        self.history: list[list[tuple[Array, ...]]] = [[] for _ in range(entry.box.shape[-1])]
        self.sure = entry.fired_by.copy()
        self.sets: Array | None = None
        self.restarts = [0]
        self.slides = Slides(system)

    def _pad(self, sides: Array) -> Array:
        """Room for the checker's rounding."""
        return 1e-11 * np.abs(sides) + 1e-13 * self.plan.scale

    def _capped(self, first: Array, last: Array) -> Array:
        """A face that lies at a threshold stays there, unless the opposite one arrives."""
        held = np.minimum(last, np.maximum(self.cap, -last[::-1]))
        return _uncrossed(np.where(first >= self.cap, held, last))

    def _first_sides(self, batch: _Batch, h: float) -> Array:
        # A fast face that begins too far in would be thrown far out.
        slack = (batch.ends - batch.known) * (1 - 1 / (1 + (batch.stiffness * h) ** 2))
        room = 10 * self._pad(batch.ends) + 1e-4 * np.maximum(batch.known.sum(axis=0), 0.0)
        first = np.minimum(batch.ends, batch.known + slack + room)
        return _uncrossed(np.minimum(first, np.maximum(self.cap, batch.known)))

    def _attempt(self, batch: _Batch, t: float, h: float) -> _Step:
        system, times = self.system, np.array([[t], [t + h]])
        first, pad = self._first_sides(batch, h), self._pad(batch.ends)
        size = self.plan.scale + 0.5 * first.sum(axis=0)
        allowed = self.plan.tolerance * size
        allowed[len(system.equations.states) :] *= 4  # many combinations prove to be of no use
        # What the zonotope takes back at the end of the step is not lost.
        # Nor is what rounding adds then, but that alone is no gain of the zonotope's.
        share = self.plan.tolerance * batch.clearance * self.plan.is_rounded
        grid = spacing(first, share, h * batch.stiffness)
        leeway = np.where(batch.known < batch.ends - 10 * pad - 3 * _LEEWAY * grid, _LEEWAY, 1)
        allowed, grid = leeway * allowed, power_below(leeway * grid)
        doubt = 0.15 * (np.abs(batch.rise) + np.abs(batch.trend)) * h
        ahead = batch.trend * (t - self.nodes[max(-2, -len(self.nodes))])
        slope = batch.rate + ahead + np.maximum(batch.rise * h, 0.0) + doubt
        guess = np.where(np.isinf(batch.stride), h * slope + 2 * pad, -batch.stride)
        batch.stride = self.slides.kept_apart(batch.stride, first, guess, allowed)
        guess = np.maximum(guess, -batch.stride)
        last = self._capped(first, first + guess)
        wanted = batch.roots + np.maximum(h * batch.drift, 0.0) * 1.5
        if self.sets is None and t > 0:  # the roots must come back as well
            wanted = wanted + 0.2 * wanted.sum(axis=0)
        may_act, tries = batch.may_act | ~self.has_actions, 0
        has_acted = t > up(batch.sure + self.delays)
        follows, cannot_follow = np.zeros((2, *first.shape), bool)
        while True:
            follows, level = self.slides.following(first, last, pad, follows)
            follows &= ~cannot_follow
            first, last = np.where(follows, level, (first, last))
            is_reined = (last <= first - batch.stride) | follows
            first, last = on_grid(first, grid), on_grid(last, grid)
            sides, roots = np.stack((first, last), axis=1) * OUTWARD[:, None], with_room(wanted)
            acting = np.where(has_acted, ON, np.where(may_act, UNKNOWN, OFF))
            acting = np.where(self.is_here, acting, OFF)
            bounds = system.bounds(sides, roots, acting)
            self.plan.budget -= 1
            faces, moved = Faces(system, bounds, h), last - first
            found = bounds.forms[:2, :, system.first[system.roots]].max(axis=0)
            is_defined = np.isfinite(bounds.best[:, : system.roots.stop]).all(axis=(0, 1))
            is_defined &= np.isfinite(found).all(axis=(0, 1))
            margin = pad * (1 + faces.stiffness)
            outruns = moved > bounds.best[:, : system.size] * (times[1] - times[0]) + margin / 4
            is_held = (np.minimum(first, last) >= self.cap) & ~outruns
            holds = (outruns | is_held).all(axis=(0, 1)) & is_defined
            holds &= (found < roots * OUTWARD).all(axis=(0, 1))
            wakes = holds & (acting == OFF) & self.is_here & (bounds.best[1, system.triggers] >= 0)
            if wakes.any():
                may_act = may_act | wakes
                continue
            needed = np.maximum(faces.first, faces.last)
            if (stride := self.slides.shortened(batch.stride, moved, needed, allowed)) is not None:
                batch.stride, last = stride, np.maximum(last, first - stride)
                continue
            cannot_follow |= follows & ~outruns
            tries, is_held = tries + 1, is_held | (is_reined & outruns)
            is_open = ~holds
            if tries <= 2:  # a guess that holds may yet be wasteful
                waste = (
                    (moved - needed) / (1 + faces.stiffness) - tries * faces.spread / 2 - 3 * grid
                )
                is_open |= ((waste > 0.1 * tries**2 * allowed) & ~is_reined).any(axis=(0, 1))
            if not is_open.any() or not is_defined.all() or tries >= _TRIES:
                break
            margin += 0.03 * 2**tries * (faces.spread + 0.3 * np.abs(needed - moved))
            margin += grid / 2 * (1 + faces.stiffness)
            lift, change = faces.corrections(moved, margin, is_held, may_lift=tries < 3)
            first = first + lift * is_open
            corrected = self._capped(first, np.maximum(last + change, first - batch.stride))
            last = np.where(is_open, corrected, last)
            grown = np.maximum(batch.roots, found + 0.1 * tries * np.abs(found - wanted))
            wanted = np.where(is_open, grown, wanted)
        batch.stride = self.slides.lengthened(batch.stride, is_reined & ~follows, allowed)
        overshoot = self.slides.overshoot(bounds, first, last, h) / (1 + faces.stiffness)
        errors = np.where(is_held, 0.0, np.maximum(faces.spread, overshoot) / allowed)[..., holds]
        overshoots = bool((~is_held & (overshoot > allowed / 100)).any())
        return _Step(
            sides, roots, acting, bounds, faces, holds, errors.max(initial=0.0), overshoots
        )

    def run(self, end: float) -> list[dict[str, Any]]:
        """A tube for each initial set, up to `end`, a limit, or a step that cannot be proved."""
        plan, entry = self.plan, self.entry
        box, roots = entry.box * OUTWARD, entry.roots * OUTWARD
        batch = _Batch(
            np.arange(box.shape[-1]),
            *(
                box,
                box,
                roots,
                entry.may_have_fired,
                entry.fired_by,
                entry.fired_by * np.nan,
                box * np.nan,
            ),
            *(box * 0, box * 0, box * 0, box * 0, roots * 0, np.full(box.shape, np.inf)),
            np.zeros(box.shape[-1]),
        )
        t, h, short_steps, ceiling = 0.0, plan.duration * 1e-4, 0, np.inf
        fineness = plan.tolerance**0.5
        while len(batch.number) and t < end and plan.budget > 0:
            acted_by = up(batch.sure + self.delays)[self.has_actions[:, 0]]
            stops = acted_by[acted_by >= t] * (1 + 1e-9) + plan.duration * 1e-9
            later = min(t + h, stops.min(initial=np.inf))
            later = end if later > end - 0.01 * h else later
            step = self._attempt(batch, t, later - t)
            if not step.holds.all() and h > 1e-7 * t + 1e-13 * plan.duration:
                h, ceiling = (later - t) / 3, (later - t) / 2
                continue
            # The shortest step that is taken for the sake of accuracy alone.
            shortest = t * fineness / (500 if step.overshoots else 5)
            if step.error > 4 and later - t > max(shortest, plan.duration * 1e-10) * 1.01:
                h = max((later - t) * max(0.2, step.error**-0.5), shortest)
                continue
            is_safe = np.isinf(safe_share(self.system, step.bounds)).all()
            if not is_safe and later - t > max(8 * shortest, plan.duration * 1e-12):
                h = (later - t) / 3  # a long step may touch a limit that short ones do not
                continue
            batch, is_near = self._accept(batch, step, t, later)
            if later >= t + h:
                h *= min(2.5, 0.9 * max(step.error, self._swelling(batch) ** 2, 1e-9) ** -0.5)
            h = max(h, min(shortest, 1.3 * (later - t)))
            t, ceiling = later, ceiling * 1.15
            h = min(h, ceiling, max(3 * fineness * plan.duration, t / 10))
            if is_near and short_steps < _SHORT_STEPS:
                h, short_steps = min(h, max(t, plan.duration / 30) * fineness), short_steps + 1
            self._restart_if_settled(batch, t, (end - t) / h)
            is_stalled = len(self.nodes) > _STALL and t - self.nodes[-_STALL] < 1e-3 * t
            if is_stalled and len(batch.number):
                # It ends with a step that fails, from which the checker can tell why.
                step = self._attempt(batch, t, t / 20)
                self._record(batch, step, t + t / 20, ~step.holds)
                break
        return self._tubes()

    def _swelling(self, batch: _Batch) -> float:
        """The zonotope's remainder is taken on the faces, so they must not run far ahead of it."""
        small = self.plan.scale * self.plan.tolerance**0.5
        excess = (batch.ends - batch.known) / (0.1 * np.abs(batch.known.sum(axis=0)) + small / 2)
        is_slow = (batch.stiffness * (self.nodes[-1] - self.nodes[-2]) < 3) & (
            batch.ends < self.cap
        )
        return float(
            np.where(is_slow, excess, 0)[:, : len(self.system.equations.states)].max(initial=0)
        )

    def _restart_if_settled(self, batch: _Batch, t: float, steps_left: float) -> None:
        """From a box that the tube should come back into, which would end it."""
        steps, last = len(self.nodes) - 1, self.restarts[-1]
        if steps_left < 3 * _LAP or steps < 1.5 * last + _LAP or not len(batch.number):
            return
        to_go = np.maximum(self.plan.rest - batch.known, 0.0).max(axis=0)
        width, small = batch.known.sum(axis=0), self.plan.scale * self.plan.tolerance**0.5
        earlier = np.stack([self.history[k][-_LAP][0][:, 1] for k in batch.number], axis=-1)
        is_shrinking = (batch.ends.sum(axis=0) < 0.8 * (earlier[1] - earlier[0])) & (width > small)
        if (to_go < small / 2).all() and not is_shrinking.any():
            # In proportion to the scale, so that no row is too thin for what the others do to it.
            room = 2 * self.plan.scale * (to_go / self.plan.scale).max(axis=0)
            room += self.plan.room * (width + small)
            # A face at a switch is sure to come back, and may lie close to a limit.
            room = np.minimum(room, 4 * batch.stride)
            batch.restart_box = np.minimum(batch.known + room, np.maximum(self.cap, batch.known))
            batch.ends = batch.known = batch.restart_box
            self.sets = None
            self.restarts.append(steps)

    def _record(self, batch: _Batch, step: _Step, later: float, chosen: Array) -> None:
        system, best = self.system, step.bounds.best
        self.nodes.append(later)
        system.keep_latest()
        may_fire = (best[1, system.triggers] >= 0) & step.holds
        batch.may_act = (batch.may_act | may_fire) & self.is_here
        is_sure = has_fired(system, step.bounds) & step.holds
        batch.sure = np.where(is_sure, np.minimum(batch.sure, later), batch.sure)
        self.sure[:, batch.number] = batch.sure
        sides, roots = (np.clip(finite(x), -1e99, 1e99) for x in (step.sides, step.roots))
        record = (
            sides,
            roots,
            step.acting,
            best[:, system.roots] * OUTWARD,
            may_fire,
            batch.may_act,
        )
        for at in np.flatnonzero(chosen):
            self.history[batch.number[at]].append(tuple(part[..., at] for part in record))

    def _accept(self, batch: _Batch, step: _Step, t: float, later: float) -> tuple[_Batch, bool]:
        """The flowpipes that go on, and whether an event may be about to fire in one of them."""
        system, h, faces = self.system, later - t, step.faces
        elapsed = t - self.nodes[-2] if len(self.nodes) > 1 else np.inf
        self._record(batch, step, later, np.ones(len(batch.number), bool))
        flow = system.flow(step.sides, step.roots, step.acting, np.array([[t], [later]]))
        sets, box = system.advance(self.sets, step.sides[:, 0], flow)
        known = system.coordinates.contract(meet(meet(step.sides[:, 1], self.before), box))
        triggers, roots = step.bounds.best[1, system.triggers], step.bounds.best[:, system.roots]
        is_near = triggers + 2.5 * np.fmax(triggers - batch.triggers, 0) >= 0
        is_near &= np.isinf(batch.sure)

        batch.ends, batch.known = step.sides[:, 1] * OUTWARD, known * OUTWARD
        is_fast = faces.stiffness > 1
        moved = (step.sides[:, 1] - step.sides[:, 0]) * OUTWARD
        rate = np.where(is_fast, moved, faces.first) / h
        batch.trend, batch.rate = np.where(is_fast, 0.0, (rate - batch.rate) / elapsed), rate
        if len(self.nodes) > 2:  # an action is no trend
            before = np.stack([self.history[k][-2][2] for k in batch.number], axis=-1)
            batch.trend *= (before == step.acting).all(axis=0)
        batch.rise = np.where(is_fast, 0.0, (faces.last - faces.first) / h**2)
        batch.stiffness, batch.drift = faces.stiffness / h, (roots - batch.roots) / h
        batch.roots, batch.triggers = roots, triggers
        batch.clearance = clearance(system, step.bounds)
        goes_on = step.holds & np.isinf(safe_share(system, step.bounds)).all(axis=0)
        goes_on &= np.isinf(batch.sure[self.branched]).all(axis=0)
        has_returned = (batch.known + 100 * self._pad(batch.known) < batch.restart_box).all(
            axis=(0, 1)
        )
        if has_returned.any():
            for at in np.flatnonzero(has_returned):
                goes_on[at] &= not self._repeats(batch.number[at], batch.sure[:, at])
        self.sets = sets[goes_on]
        return batch.keep(goes_on), bool(is_near[:, goes_on].any())

    def _repeats(self, member: int, sure: Array) -> bool:
        """For a flowpipe that is back in its box."""
        lap = self.history[member][self.restarts[-1] :]
        may_fire = np.any([step[4] for step in lap], axis=0) & (
            sure > self.nodes[self.restarts[-1]]
        )
        return bool(not may_fire.any() and inside(lap[-1][3], lap[0][1]))

    def _tubes(self) -> list[dict[str, Any]]:
        system, names = self.system, list(self.system.equations.events)
        tubes: list[dict[str, Any]] = []
        leaders = system.equations.leaders(self.branched)
        entries: dict[int, dict[int, InitialSet]] = {event: {} for event in leaders.values()}
        for member, steps in enumerate(self.history):
            branches: dict[str, Any] = {
                names[event]: {"breaks": [], "pieces": []}
                if event == leader
                else {"with": names[leader]}
                for event, leader in leaders.items()
            }
            times = self.nodes[: len(steps) + 1]
            tubes.append({"method": "faces", "times": times, "branches": branches})
            tubes[-1]["restarts"] = [k for k in self.restarts if k < len(steps)]
            if not steps:
                continue
            sides, roots, acting, ranges, may_fire, may_act = (
                np.stack(part, axis=-1) for part in zip(*steps, strict=True)
            )
            tubes[-1].update(sides=packed(sides), roots=packed(roots), acting=packed(acting))
            for event in entries:
                if len(at := np.flatnonzero(may_fire[event])):
                    sure = self.sure[:, member, None] - self.nodes[at[0]]
                    box = hull(sides[..., at], axis=1)
                    is_own = np.array([[leaders.get(e) == event] for e in range(len(names))])
                    entries[event][member] = InitialSet(
                        firing_rows(system, box, at, event, self.before)[..., None],
                        hull(ranges[..., at], axis=-1)[..., None],
                        may_act[:, at[-1:]] | is_own,
                        np.where(is_own, 0.0, np.where(sure <= 0, up(sure), np.inf)),
                    )
        trips = [event for event in self.branched if self.has_actions[event, 0]]
        for event, found in entries.items():
            if found:
                entry = joined(list(found.values()))
                entry = entry._replace(box=entry.box + 100 * self._pad(entry.box) * OUTWARD)
                later = FlowpipeBuilder(system, entry, trips, self.plan).run(
                    system.equations.problem.horizon
                )
                for member, branch in zip(found, later, strict=True):
                    tubes[member]["branches"][names[event]]["pieces"] = [{"tubes": [branch]}]
        return tubes


def joined(entries: Sequence[InitialSet]) -> InitialSet:
    return InitialSet(*(np.concatenate(part, axis=-1) for part in zip(*entries, strict=True)))
