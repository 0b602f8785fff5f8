"""Inside a FlowsheetBlock the block behaves as IDAES blocks do."""

import io
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from idaes.core.util import DiagnosticsToolbox, from_json, to_json
from idaes.core.util.scaling import calculate_scaling_factors, get_scaling_factor
from pyomo.util.check_units import assert_units_consistent

import pyomo_resilience as pr
from pyomo_resilience.flowsheets import recycle_plant, saponification

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def solved():
    m = saponification.annotated_design()
    return m, pr.optimize(m)


def test_report(solved):
    out = io.StringIO()
    solved[0].fs.resilience.report(dof=True, ostream=out, prefix="> ")
    (row,) = (
        line.split()
        for line in out.getvalue().splitlines()
        if line.startswith("> fs.r1") and "upper" in line
    )
    assert float(row[3]) == pytest.approx(320 - solved[0].fs.r1.outlet.temperature[0].value, 1e-3)
    assert float(row[4]) == 0.02


def test_units_and_structure(solved):
    def structural_warnings(m):
        found, _ = DiagnosticsToolbox(m)._collect_structural_warnings()
        return {"".join(filter(str.isalpha, warning)) for warning in found}

    without = structural_warnings(saponification.design())
    for m in (saponification.annotated_design(), solved[0]):
        assert_units_consistent(m.fs)
        assert structural_warnings(m) <= without
        _, _, variables, constraints = DiagnosticsToolbox(m).get_dulmage_mendelsohn_partition()
        assert not variables and not constraints  # nothing is overconstrained


def test_scaling_factors():
    m = saponification.annotated_design()
    calculate_scaling_factors(m)
    block, key = m.fs.resilience, ("fs.r1", "outlet.temperature:upper")
    assert all(map(get_scaling_factor, block.component_data_objects((pyo.Var, pyo.Constraint))))
    for variable in (block.d[key], block.tau[key], block.a[key]):
        assert 0.1 < variable.value * get_scaling_factor(variable) < 10
    # IDAES has multiplied the balances through, which must not change the dynamics.
    assert pr.optimize(m).objective == pytest.approx(1.10, abs=0.005)


def test_a_saved_solution_loads_into_a_new_model(solved):
    m = saponification.annotated_design()
    from_json(m, sd=to_json(solved[0], return_dict=True))
    report = pr.analyze(m)
    assert report.verdict is pr.Verdict.CERTIFIED
    assert report["fs.r2"].normal == solved[1].report["fs.r2"].normal
    assert pr.optimize(m).objective == pytest.approx(solved[1].objective, rel=1e-3)


def test_a_clone_has_a_block_of_its_own(solved, caplog):
    m, result = solved
    copy = m.clone()
    assert not caplog.records
    copy.purity.set_value(copy.fs.r2.outlet.conc_mol_comp[0, "EthylAcetate"] <= 5.0)
    assert pr.optimize(copy).objective > 1.5 * result.objective
    assert pyo.value(m.litres) == result.objective


def test_deactivation_gives_the_users_own_problem_back(solved):
    m = solved[0].clone()
    m.fs.resilience.deactivate()
    pyo.assert_optimal_termination(pyo.SolverFactory("pounce").solve(m))
    assert pyo.value(m.litres) == pytest.approx(0.899, abs=1e-3)


@pytest.mark.without_ipopt
def test_the_steady_flowsheet_has_the_rates_of_its_dynamic_twin():
    blocks = []
    for dynamic in (True, False):
        m = saponification.build(dynamic)
        for reactor in saponification.reactors(m):
            pr.annotate(reactor, **saponification.ANNOTATION, **saponification.REQUIREMENTS)
        m.fs.resilience = pr.ResilienceBlock()
        blocks.append(m.fs.resilience)
    for name in ("a", "b", "z", "delta"):
        first, second = (block.component(name).extract_values() for block in blocks)
        assert first == pytest.approx(second)
    key = "fs.r2", "outlet.temperature:upper"  # from a dense grid
    assert [blocks[1].component(name)[key] for name in ("a", "b", "delta")] == pytest.approx(
        [99.132, 19.318, -13.333], rel=3e-3
    )


def test_a_recycle_on_modular_properties():
    m = recycle_plant.annotated(dynamic=False, fault_time=20.0, recovery_time=600.0)
    fs = m.fs
    for variable in (fs.r2.volume, fs.r1.heat_duty, fs.r2.heat_duty):
        variable.unfix()
    fs.r2.volume[0].bounds = (0.2, 1.0)
    m.purity = pyo.Constraint(expr=fs.r2.outlet.mole_frac_comp[0, "A"] <= 0.03)
    m.volume = pyo.Objective(expr=fs.r2.volume[0])
    fs.resilience = pr.ResilienceBlock([fs.r2.volume])
    result = pr.optimize(m)
    assert result.verdict is pr.Verdict.CERTIFIED
    assert 20 <= min(unit.safety_time for unit in result.report.values()) <= 20.5


def test_one_call_makes_the_initializers_work():
    """In a process of its own, since the registration lasts."""
    script = """
import pyomo_resilience as pr
from idaes.core.initialization import BlockTriangularizationInitializer
from pyomo_resilience.flowsheets import saponification
assert pr.ensure_ipopt() == pr.ensure_ipopt()
for initialize in (
    lambda unit: unit.initialize(),
    lambda unit: unit.default_initializer().initialize(unit),
    lambda unit: BlockTriangularizationInitializer().initialize(unit),
):
    m = saponification.build(dynamic=False, volumes=[1.5e-3])
    initialize(m.fs.r1)
    print("outlet", m.fs.r1.outlet.temperature[0].value)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    found = [float(line[7:]) for line in run.stdout.splitlines() if line.startswith("outlet")]
    assert found == pytest.approx([304.09] * 3, abs=0.01)  # as in IDAES's own test of this CSTR


@pytest.mark.without_ipopt
def test_a_dynamic_volume_that_a_solver_left_slightly_uneven_is_one_value():
    m = saponification.build()
    for reactor in saponification.reactors(m):
        reactor.volume.unfix()
        reactor.volume.setlb(1e-3)
        reactor.volume.setub(2e-3)
        pr.annotate(reactor, **saponification.ANNOTATION, fault_time=0.01)
    m.fs.resilience = pr.ResilienceBlock([m.fs.r1.volume, m.fs.r2.volume])
    m.fs.r1.volume[15].set_value(1.5e-3 * (1 + 1e-9))
    assert pr.analyze(m)["fs.r1"].index.tau == pytest.approx(0.02275, rel=0.02)
