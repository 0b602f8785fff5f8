"""Brings a proof file of version 1, 2 or 3 up to the newest. No other module knows of those.

Version 1 holds a report by bands, and version 2 an assessment. Version 3 adds cycles, derived
ranges and the legend. In all three, every tube is by the method of faces, and does not say so.

What can be is rewritten in the JSON, before the file is parsed, and the readers here do the rest.
No older checker is kept, so a claim that the file's tubes no longer prove is searched for again. An
older release made fewer checks, so its file lacks their evidence. It made fewer assumptions, so
today's verdict may be weaker than the one that it claims. And it read some models differently, so
its file is held against the model as that release read it.
"""

import contextlib
import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from pyomo_resilience.check.bands.certify import NORMAL_STATES
from pyomo_resilience.check.cycles.conclusions import CycleProofs, has_cycle
from pyomo_resilience.check.cycles.loops import Wiring
from pyomo_resilience.check.reach.flowpipes import EVIDENCE_ERRORS
from pyomo_resilience.check.tubes.claims import Stop
from pyomo_resilience.check.verdicts import Proofs
from pyomo_resilience.model.network import Network
from pyomo_resilience.model.question import InstrumentedPlant, Question, without_errors
from pyomo_resilience.model.units import Span
from pyomo_resilience.numerics.algebra.expression import Expr
from pyomo_resilience.numerics.bounds.checker import NO_CUTS, NO_EVIDENCE, Proof
from pyomo_resilience.numerics.bounds.ledger import Aim
from pyomo_resilience.numerics.bounds.obligation import Obligation, Range
from pyomo_resilience.search.bands.worst_points import worst_points
from pyomo_resilience.search.scenarios.answer import Answer
from pyomo_resilience.search.scenarios.proving import answer_all

from .assessment_reader import AssessmentReader, QuestionsOf
from .claims import compare, report_claims
from .expressions import read_range
from .fields import Field
from .header import is_assessment
from .migration_cycles import prove_cycles_again, without_margins
from .report_reader import ReportReader, SavedEvidence, check_same_plant

_log = logging.getLogger(__name__)

_ROUNDED, _KEPT = 1 - 1e-9, 0.99  # of a claimed time: less is searched for; less is not proved
# Only a report with "checks": 2 has evidence for the later obligations, whose labels began so.
_SECOND_CHECKS = "also: "
_BOUND_LEFT_OUT = (
    "{} is assumed to stay within its bounds: the release that saved this proof did not follow the "
    "states that move it. Assess the model again, and save that proof."
)
_MAY_BE_RECIPES = (
    "The file does not say which of its ranges replace a recipe, so each is taken to. Verify it "
    "with the model, which does say."
)
_BAND_LEFT_OUT = (
    "A failure is assumed to begin within the start: the release that saved this proof did not "
    "widen it to the normal band. Prove the model again, and save that proof."
)
_ONE_INTERPRETATION = (
    "The proof is from an earlier release. It is assumed that the sensors' errors go where it "
    "sends them, though the model allows another way. Assess the model again."
)


def migrated(top: Field) -> ReportReader | AssessmentReader:
    field, version = top["version"], top["version"].whole()
    for section in ("scenarios", "operation", "cycles"):
        with contextlib.suppress(*EVIDENCE_ERRORS):  # what is left as it was proves nothing
            _name_the_method(top.raw[section])
    if version < 3:
        top.raw.pop("legend", None)
    for _, label in top["legend"]["labels"].items() if "legend" in top else ():
        # A response time usually comes with a trip point.
        trip = {"tag": "", "response": label["trip_response"].raw, "has_trip_point": True}
        _fill(label, trips=[] if trip["response"] is None else [trip])
    if is_assessment(top):
        field.require(version >= 2, "that version holds no assessment")
        return _OlderAssessment(top)
    field.require(version != 2, "that version holds only assessments")
    if version < 3:
        field.require("cycles" not in top, "it holds no cycles")
        spans = (span for _, unit in top["units"].items() for span in unit["envelope"])
        field.require(not any("derived" in span for span in spans), "it holds no derived ranges")
    return _OlderReport(top)


def _name_the_method(item: Any) -> None:
    """Rewrite each tube's evidence, wherever it stands below this item."""
    if isinstance(item, dict) and isinstance(item.get("frame"), dict) and "roots" in item:
        item |= {"start": _as_piece(item["start"]), "methods": {"faces": item.pop("frame")}}
        _name_the_method(item.get("bounds"))
    elif isinstance(item, dict | list):
        for part in item.values() if isinstance(item, dict) else item:
            _name_the_method(part)


def _as_piece(piece: Any) -> dict[str, Any]:
    found: dict[str, Any] = {"tubes": [*map(_as_tube, piece["tubes"])]}
    if "cut" in piece:
        found["cut"] = [*piece["cut"][:2], *map(_as_piece, piece["cut"][2:])]
    return found


def _as_tube(tube: Any) -> dict[str, Any]:
    """A branch was one tube, for all the steps on which its event may fire."""
    branches = {
        event: {"breaks": [], "pieces": [{"tubes": [_as_tube(branch)]}] if branch else []}
        for event, branch in tube.get("branches", {}).items()
    }
    return {**tube, "method": "faces", "branches": branches}


def _fill(entry: Field, **defaults: Any) -> None:
    """Add those keys that the object lacks."""
    entry.raw |= {key: value for key, value in defaults.items() if key not in entry}


def _without_assumptions(claims: Any) -> Any:
    """The claims, but for the difference between CERTIFIED and CONDITIONAL."""
    if not isinstance(claims, dict):
        return claims
    changed = {"assumptions": None} if type(claims.get("assumptions")) is int else {}
    changed |= {"verdict": None} if claims.get("verdict") in ("CERTIFIED", "CONDITIONAL") else {}
    return {key: _without_assumptions(value) for key, value in claims.items()} | changed


def _rename_second_checks(top: Field) -> None:
    def rename(ledger: Field, old: str, new: str) -> None:
        for label in [label for label, _ in ledger.items() if label.startswith(old)]:
            ledger.raw[new + label.removeprefix(old)] = ledger.raw.pop(label)

    for name, _ in top["units"].items():
        rename(top["range_evidence"], f"{_SECOND_CHECKS}{name} of ", f"{name}: far range of ")
    for _, ledger in top["evidence"].items():
        rename(ledger, _SECOND_CHECKS, "")


class _OlderReport(ReportReader):
    def __init__(self, top: Field) -> None:
        for _, plan in top["plans"].items():
            _fill(plan, worst_points={})
        _rename_second_checks(top)
        cycles = dict(top.get("cycles", {}).items())
        self._bounds_are_in_envelopes = not any("bounded" in cycle for cycle in cycles.values())
        for cycle in cycles.values():
            _fill(cycle, bounded={}, bounds={})
        super().__init__(top)
        if cycles and self._bounds_are_in_envelopes:
            bounds = {n: self._bounds_of(n, c["by_bands"].flag()) for n, c in cycles.items()}
            self.network = replace(self.network, started=bounds)
        self._is_proved_again = prove_cycles_again(top, self.expressions, self.network)

    def _bounds_of(self, name: str, by_bands: bool) -> tuple[Span, ...]:
        """A cycle's loop takes in its unannotated neighbours. Bands prove their bounds apart."""
        return tuple(
            span if other == name else replace(span, key=f"{other}.{span.key}")
            for other, unit in self.network.items()
            if other == name or not (unit.annotated or by_bands)
            for span in unit.envelope
            if not span.stated
        )

    def verified(self, of_model: Network | None = None) -> Proofs:
        if of_model is not None and of_model.started and self.network.started:
            of_model = _starts_before_bands(of_model, self.network.start)
        proofs = super().verified(of_model)
        for name, found in proofs.findings.items():
            if not (found.plan.worst_points or has_cycle(proofs, name)):
                found.plan = replace(found.plan, worst_points=worst_points(found, None))
        return proofs

    def check_belongs_to(self, of_model: Network) -> None:
        """The bounds of a cycle's computed variables are no longer in its unit's envelope."""
        units = dict(self.network.units)
        if self._bounds_are_in_envelopes:
            for name in of_model.keys() & self.network.started:
                own = (s for s in units[name].envelope if s.stated or s in of_model[name].envelope)
                units[name] = replace(units[name], envelope=tuple(own))
        check_same_plant(replace(self.network, units=units), of_model)

    def check_claims(self, proofs: Proofs) -> None:
        _log.info("The file's verdict is given anew.")
        for _, unit in self.top["claims"]["units"].items():
            is_plain = unit["verdict"].raw != "CERTIFIED" or not unit["assumptions"].whole()
            unit["verdict"].require(is_plain, "it is CERTIFIED, and yet has assumptions")
        if not self._is_proved_again:  # the report says what is left of the claims
            return
        saved, proved = map(_without_assumptions, (self.top["claims"].raw, report_claims(proofs)))
        # Its time to a limit ignored the disturbances before the fault, and ran on past a bound.
        if isinstance(proofs, CycleProofs):
            for name in proofs.loops.keys() & saved["units"].keys():
                if proofs.loops[name].disturbances or proofs.claims[name].ends_at_a_bound:
                    saved["units"][name]["time_to_limit"] = proved["units"][name]["time_to_limit"]
                for units in (saved["units"], proved["units"]) if has_cycle(proofs, name) else ():
                    units[name] = without_margins(units[name])
        compare(saved, proved)

    def ledger(self, unit: str | None) -> SavedEvidence:
        ledger = super().ledger(unit)
        if self.top.get("checks", 1).whole() >= 2:
            return ledger
        ledger = _FirstChecksEvidence(self.method, ledger.field)
        if unit is not None:
            claimed = self.top["claims"]["units"][unit]
            if claimed["verdict"].raw == "NOT_CERTIFIED" and claimed["safety_time"].raw is None:
                ledger.given.setdefault(NORMAL_STATES, NO_EVIDENCE)  # its search found no point
        return ledger


class _FirstChecksEvidence(SavedEvidence):
    """Tries each obligation that the file lacks on its whole box, with no subdivision."""

    def propose(self, label: str, obligation: Obligation, aim: Aim, setting: Any) -> Proof:
        self.given.setdefault(label, NO_CUTS)
        return super().propose(label, obligation, aim, setting)


def _starts_before_bands(network: Network, saved: dict[str, Range]) -> Network:
    """A normal band did not widen a start. Each unit for which it now does gains an assumption."""
    if saved != network.start_without_bands:
        return network
    wiring = Wiring(network)
    units = {
        name: replace(network[name], assumptions=(*network[name].assumptions, _BAND_LEFT_OUT))
        for name in network.started
        if any(saved[x] != network.start[x] for x in wiring.states(name))
    }
    return replace(network, units=network.units | units, start=saved)


class _OlderAssessment(AssessmentReader):
    def __init__(self, top: Field) -> None:
        _fill(top, operation=[])
        for scenario in top["scenarios"]:
            _fill(scenario, operation=[])
            for trip in scenario["trips"]:
                # A delay that was left out was saved as zero.
                trip.raw["delay"] = trip["delay"].optional_finite() or None
        for plant in top["plants"]:
            # The file does not say which ranges are disturbances, so each may be one, and may move
            # the plant out of its start before the failure. A model, if one is given, does say.
            kept = {
                u: read_range(ends) for u, ends in plant["kept"].items() if ends.raw is not None
            }
            ranged = [u for u, (lo, hi) in kept.items() if lo < hi]
            if ranged and "profiles" not in plant:
                plant.raw["notes"] = [*plant["notes"].texts(), _MAY_BE_RECIPES]
            _fill(plant, disturbances=ranged, profiles=ranged)
            _fill(plant, interpretation=[], start_conditions=[])
        super().__init__(top)

    def verified(self, questions_of: QuestionsOf | None = None) -> list[Answer]:
        claims = self.top["claims"]["scenarios"]
        answers = super().verified(questions_of)
        return [_proved_again(each, claims[each.question.scenario.name]) for each in answers]

    def posed_on_the_model(self, questions_of: QuestionsOf) -> list[Question]:
        posed = []
        for saved, now in zip(
            self.questions, super().posed_on_the_model(questions_of), strict=True
        ):
            plant, *others = (
                _without_states_for_bounds(saved.plant, each)
                for each in (now.plant, *now.alternatives)
            )
            now = replace(now, plant=plant, alternatives=tuple(others))
            posed.append(_start_before_bands(saved.plant, _as_it_was_wired(saved.plant, now)))
        return posed

    def check_claims(self, answers: Sequence[Answer]) -> None:
        """They are proved again, and not compared."""


def _proved_again(answer: Answer, claimed: Field) -> Answer:
    """By a search, if the file's tubes fall short. A time that is still not proved is required."""
    name, horizon = answer.question.scenario.name, answer.question.horizon
    time, response = (
        0.0 if claimed[key].raw is None else min(claimed[key].real(), horizon)
        for key in ("time_to_limit", "response_time")
    )

    def proved(found: Answer) -> tuple[float, float]:
        return min(found.time_to_limit, time), min(found.response_time or 0.0, response)

    def falls_short(share: float) -> bool:
        own_time, own_response = proved(answer)
        return own_time < share * time or own_response < share * response

    if falls_short(_ROUNDED):
        answer = max(answer, answer_all([answer.question])[0], key=proved)
    if falls_short(_KEPT):
        _log.warning("The times that the file claims for %r are not proved again.", name)
    # A time now ends where a bound of the model may be passed, which the file did not look for.
    if answer.time_to_limit >= _KEPT * time or answer.stop is Stop.BOUND:
        return answer
    scenario = replace(answer.question.scenario, required=max(time, answer.question.required))
    if scenario.required == math.inf:
        scenario = replace(scenario, required=None)

    def held(part: Answer) -> Answer:
        question = replace(part.question, scenario=scenario)
        return replace(part, question=question, parts=tuple(map(held, part.parts)))

    return held(answer)


def _without_states_for_bounds(
    saved: InstrumentedPlant, now: InstrumentedPlant
) -> InstrumentedPlant:
    """No state was followed for the sake of a bound alone. Such a bound is an assumption."""
    exprs = [*(limit.expr for limit in now.limits.values()), *now.readings.values()]
    needed = now.closure((name for expr in exprs for name in expr.symbols), now.laws, now.rates)
    if now.rates.keys() <= needed | saved.rates.keys():
        return now
    part, idle = now.restricted(needed), set(now.symbols.values()) - needed
    bounded = {name: entry for name, entry in now.bounded.items() if entry[0].symbols <= needed}
    unfollowed = sorted(now.bounded.keys() - bounded.keys())
    return replace(
        now,
        rates=part.rates,
        signals=part.signals,
        implicit=part.implicit,
        laws=part.laws,
        ranges=part.ranges | {u: ends for u, ends in saved.ranges.items() if u in idle},
        start=part.start,
        unit_of=part.unit_of,
        start_without_bands={x: e for x, e in now.start_without_bands.items() if x in needed},
        valueless=tuple(u for u in now.valueless if u in needed),
        profiles=tuple(u for u in now.profiles if u in needed),
        disturbances=tuple(u for u in now.disturbances if u in needed),
        start_conditions=tuple(g for g in now.start_conditions if g.symbols <= needed),
        bounded=bounded,
        assumptions=(*now.assumptions, *map(_BOUND_LEFT_OUT.format, unfollowed)),
    )


def _start_before_bands(saved: InstrumentedPlant, now: Question) -> Question:
    """A normal band did not widen a start. Where it now does, the saved start is an assumption."""
    plant = now.plant
    if saved.start == plant.start or saved.start != plant.start_without_bands:
        return now
    assumptions = (*plant.assumptions, _BAND_LEFT_OUT)
    return replace(now, plant=replace(plant, start=saved.start, assumptions=assumptions))


def _as_it_was_wired(saved: InstrumentedPlant, now: Question) -> Question:
    """A proof followed one guess at where the sensors' errors go. If nothing else differs from the
    model, its question is given that guess, as an assumption."""
    if not now.alternatives and _wiring(saved) == _wiring(now.plant):
        return now
    if not now.scenario.sensors or _faultless_wiring(saved) != _faultless_wiring(now.plant):
        return replace(now, alternatives=())
    plant = replace(
        now.plant,
        rates=saved.rates,
        laws=saved.laws,
        readings=saved.readings,
        limits={k: limit.with_expr(saved.limits[k].expr) for k, limit in now.plant.limits.items()},
        assumptions=(*now.plant.assumptions, _ONE_INTERPRETATION),
        notes=saved.notes,
        interpretation=(),
    )
    return replace(now, plant=plant, alternatives=())


def _wiring(plant: InstrumentedPlant) -> list[dict[str, Expr]]:
    """The expressions that a sensor's error can enter."""
    limits = {name: limit.expr for name, limit in plant.limits.items()}
    return [plant.rates, plant.laws, plant.readings, limits]


def _faultless_wiring(plant: InstrumentedPlant) -> list[dict[str, Expr]]:
    return [{name: without_errors(e) for name, e in part.items()} for part in _wiring(plant)]
