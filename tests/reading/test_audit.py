"""With one of extraction's guards taken away, the audit alone must notice the misreading."""

import pyomo.environ as pyo
import pytest
from flint import fmpq

import pyomo_resilience as pr
from pyomo_resilience.flowsheets import saponification
from pyomo_resilience.numerics.algebra.expression import symbol
from pyomo_resilience.numerics.algebra.functions import call
from pyomo_resilience.numerics.algebra.numeric import evaluate
from pyomo_resilience.reading.audit.formulas import Formula
from pyomo_resilience.reading.extraction.time_dependence.probing import Probed, TimeUse
from tests.reading.extraction import misread
from tests.reading.extraction.misread import annotated, discretised, filled, tank

EXTRACTION = "pyomo_resilience.reading.extraction."
MEASURES = "pyomo_resilience.reading.annotation.measures."
SPECIFICATIONS = EXTRACTION + "structure.specifications.Specifications."


def _nothing(*args):
    return None


def _a_feed_that_doubles():
    m = discretised(filled(tank("w"), lambda m, t: m.w[t]))
    for t in m.t:
        m.w[t].fix(0.2 if t < 9 else 0.4)
    return annotated(m)


def _stopped_clock():
    m = annotated(discretised(filled(tank())))
    for t in list(m.t)[1:]:
        m.dx_disc_eq[t].set_value(m.dx[t] == (m.x[t] - m.x[t - 2]) / 120)
    return m


FAULTS = {
    "a scaled derivative is taken for the rate": (
        misread.scaled_derivative,
        {
            EXTRACTION + "components.working_copy.scaling_factors": _nothing,
            EXTRACTION + "components.discretisation.problem_with": _nothing,
        },
        r"balance\[",
    ),
    "an edited discretisation is not looked at": (
        _stopped_clock,
        {EXTRACTION + "components.discretisation.problem_with": _nothing},
        r"balance\[",
    ),
    "scaling is undone wrongly": (
        misread.scaled_derivative,
        {
            EXTRACTION + "components.unscaling.Scaling.factor": lambda self, data: 1.0,
            EXTRACTION + "components.discretisation.problem_with": _nothing,
        },
        r"balance\[",
    ),
    "a deactivated discretisation is not looked at": (
        misread.quasi_steady,
        {
            EXTRACTION + "components.discretisation.is_rate": lambda *args: True,
            EXTRACTION + "components.discretisation.problem_with": _nothing,
        },
        "determines x",
    ),
    "a custom term is taken for a scale factor": (
        misread.side_draw,
        {EXTRACTION + "components.accumulation._weight": lambda *args: fmpq(-3, 2)},
        "_balances",
    ),
    "a pump is dropped as a specification": (
        misread.pump_behind_a_fixed_inlet,
        {
            SPECIFICATIONS + "_law_without_unknowns": _nothing,
            SPECIFICATIONS + "check_inputs_reach": _nothing,
        },
        r"fs.pump\[",
    ),
    "a ratio is dropped as a specification": (
        misread.ratio_law,
        {SPECIFICATIONS + "_law_without_unknowns": _nothing},
        r"ratio\[",
    ),
    "a terminal condition is taken for physics": (
        misread.terminal_condition,
        {EXTRACTION + "time_dependence.probing._call": lambda rule, times: Probed(TimeUse.INDEX)},
        "determines (w|x)",
    ),
    "a rule's use of time goes unseen": (
        misread.daytime_load,
        {EXTRACTION + "time_dependence.probing._call": lambda rule, times: Probed(TimeUse.INDEX)},
        r"balance\[",
    ),
    "a law's units are ignored": (
        misread.law_in_watts,
        {MEASURES + "dimensions.in_units": lambda node, *args: node},
        r"controller\['cooler'\]",
    ),
    "a fixed feed is read at one time": (
        _a_feed_that_doubles,
        {
            EXTRACTION + "structure.fixed_variables._numbers": lambda system, quantity: [
                quantity.sample.value
            ]
        },
        "w changes with time",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_that_is_put_back_is_caught(fault, monkeypatch):
    build, patches, equation = FAULTS[fault]
    for target, replacement in patches.items():
        monkeypatch.setattr(target, replacement)
    with pytest.raises(pr.ModelError, match=f"failed its audit.*({equation})"):
        pr.analyze(build())
    monkeypatch.setattr(EXTRACTION + "reader.audit", lambda claimed: [])
    assert pr.analyze(build()).verdict is pr.Verdict.CERTIFIED


def test_a_holdups_rate_is_held_against_the_published_one(monkeypatch):
    from pyomo_resilience.reading.extraction.reduction.index_reduction import Reduction

    finished = Reduction.finished
    monkeypatch.setattr(
        Reduction,
        "finished",
        lambda self, e: finished(self, e) * (1.001 if e in self.local_rates.values() else 1),
    )
    for dynamic in (True, False):
        with pytest.raises(pr.ModelError, match="failed its audit.*_balances"):
            pr.analyze(saponification.annotated(dynamic, volumes=(1.5e-3,)))


def test_every_door_is_audited(monkeypatch, tmp_path):
    m = misread.ratio_law()
    annotated(m, inputs={"u": (-1, 1), "v": (-2, 2)}, faults=["u"], fault_time=1)
    pr.analyze(m).save(tmp_path / "proof.json")
    monkeypatch.setattr(SPECIFICATIONS + "_law_without_unknowns", _nothing)
    pr.clear_cache()  # or the block would take the reading that has just passed
    for door in (
        lambda: pr.extract(m),
        lambda: pr.verify(tmp_path / "proof.json", m),
        lambda: m.add_component("resilience", pr.ResilienceBlock()),
    ):
        with pytest.raises((pr.ModelError, pr.CertificateError), match="failed its audit"):
            door()


def test_an_equation_that_cannot_be_evaluated_is_an_assumption():
    m = filled(tank("y"), lambda m, t: m.y[t])
    m.root = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == pyo.sqrt(m.x[t] - 20))
    (unit,) = pr.extract(annotated(m)).values()
    assert any("root[10] is assumed to have been read rightly" in text for text in unit.assumptions)


def test_the_audit_imports_nothing_from_extraction():
    from tests.test_architecture import PACKAGE, imports

    names = {
        ".".join(name)
        for path in (PACKAGE / "reading" / "audit").glob("*.py")
        for name in imports(path)
    }
    shared = {
        n
        for n in names
        if n.startswith(
            ("pyomo_resilience.reading.extraction", "pyomo_resilience.reading.annotation")
        )
    }
    assert shared == {"pyomo_resilience.reading.annotation.resolution.Roles"}


@pytest.mark.parametrize("at", [0.0, 1e-200, -1.5, 0.3, 1e200])
def test_a_short_formula_has_the_value_that_arrays_give(at):
    x, y = symbol("x"), symbol("y")
    point = {"x": at, "y": 2.0}
    for expr in (call("exp", -y / x**2), call("tanh", y / x) + 3, call("log", x) * y - x**3):
        assert Formula(expr)(point) == pytest.approx(float(evaluate(expr, point)), nan_ok=True)
