"""Whatever a search does, only checked bounds reach a claim, and `verify` needs no search."""

import logging
import math
import sys
from dataclasses import replace
from importlib.metadata import version

import pytest
from flint import fmpq

import pyomo_resilience as pr
from pyomo_resilience.check.bands.case import Cases
from pyomo_resilience.check.bands.certify import certify
from pyomo_resilience.check.bands.conditions import Conditions
from pyomo_resilience.check.bands.timing import Bands
from pyomo_resilience.flowsheets import two_cstr
from pyomo_resilience.model.network import Network
from pyomo_resilience.model.plant import RECOVERY, Mode
from pyomo_resilience.numerics.algebra.expression import constant, symbol
from pyomo_resilience.numerics.bounds.checker import NO_CUTS, Proof
from pyomo_resilience.numerics.bounds.obligation import BadEvidence
from pyomo_resilience.numerics.bounds.prover import Prover
from pyomo_resilience.search.bands.planning import best_findings
from testbed.plants.networks import actuator, limits, subsystem
from testbed.plants.proofs import PLANTS
from testbed.plants.small import integrator
from tests.places import SAVED

KEPT = SAVED / "version-1"


def test_the_proof_of_something_easier_is_refused(monkeypatch):
    def easier(self, label, obligation, aim, setting):
        return Proof(replace(obligation, expr=constant(1)), NO_CUTS)

    monkeypatch.setattr(Prover, "propose", easier)
    with pytest.raises(BadEvidence, match="something else"):
        pr.analyze(integrator())


def test_the_conditions_of_another_unit_or_law_are_not_used():
    case, other = (
        Cases(pr.extract(two_cstr.annotated()), Prover()).case(name) for name in ("r1", "r2")
    )
    true = best_findings(case)
    for known in Conditions(other, {}, {}), Conditions(case, {"r1.Q": constant(0)}, {}):
        assert not known.are_for(case, true.plan.laws, true.plan.lags, True)
        assert certify(case, true.plan, Prover(), known).barriers == true.barriers


@pytest.mark.parametrize("name", ["lag", "implicit", "assumed", "missed", "pole", "sos"])
def test_verify_calls_no_search(name):
    called = set()
    sys.setprofile(lambda frame, event, _: called.add(frame.f_code.co_name))
    try:
        str(pr.verify(KEPT / f"{name}.json"))
    finally:
        sys.setprofile(None)
    assert "certify" in called and not called & {"search", "prove_by_sos", "_interpolate"}


@pytest.mark.parametrize("name", ["assumed", "missed"])
def test_an_old_file_still_says_where_it_fails(name):
    m = PLANTS[name][0]()
    old, new = pr.verify(KEPT / f"{name}.json", m)["unit"], pr.analyze(m)["unit"]
    assert old.assumptions == new.assumptions
    # Remedies are tried only in an analysis, so a file has those of its own release.
    assert old.reasons == tuple(r.partition(" What would help")[0] for r in new.reasons)
    assert " at u = " in " ".join(old.assumptions + old.reasons)


@pytest.mark.parametrize(
    ("mode", "to_limit", "to_recover"),
    [
        (Mode("free", frozenset("u")), math.log(5), None),  # dx/dt = -1 - x
        (Mode("stuck", stuck={"u": constant(-2)}), math.log(3), None),
        (Mode("stuck", stuck={"u": constant(5)}), math.inf, math.log(5)),
        (RECOVERY, math.inf, math.log(2)),  # the law gives 8
    ],
)
def test_bands_time_any_mode(mode, to_limit, to_recover):
    rates = {"x": symbol("u") - symbol("x")}
    unit = subsystem("tank", rates, limits("x", 0, 10, 4), (actuator("u", -1, 8, law=constant(9)),))
    conditions = Conditions(Cases(Network({"tank": unit}), Prover()).case("tank"), {}, {})
    bands = Bands(fmpq(4), tuple(k / 100 for k in range(1, 400)))
    timing = bands.check(conditions, "x:lower", mode, Prover())
    assert 0.99 * to_limit <= timing.to_limit <= to_limit
    assert timing.to_recover is to_recover or to_recover <= timing.to_recover <= 1.01 * to_recover


def test_bands_whose_edges_turn_back_are_refused():
    case = Cases(pr.extract(integrator()), Prover()).case("unit")
    conditions = Conditions(case, {}, {})
    with pytest.raises(BadEvidence, match="must rise"):
        Bands(fmpq(2), (9.0,)).check(conditions, "x:lower", conditions.fault, Prover())


def test_the_log_shows_what_is_reused_until_the_cache_is_cleared(caplog):
    with caplog.at_level(logging.INFO, "pyomo_resilience"):
        for step in (pr.clear_cache, lambda: None, pr.clear_cache):
            step()
            pr.analyze(integrator())
    counts = [record.args for record in caplog.records if record.msg.startswith("Proving")]
    assert counts == [(1, 0), (0, 1), (1, 0)]


def test_the_version_is_the_distribution_s():
    assert pr.__version__ == version("pyomo-resilience")
