"""Ipopt, POUNCE in its place, and whole numbers. `make test-ipopt` puts an Ipopt on PATH."""

import os
import shutil
import subprocess
import sys

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_resilience as pr
from pyomo_resilience.flowsheets import two_cstr
from tests.design.real_ipopt import RealIpopt

with_ipopt = pytest.mark.skipif(not shutil.which("ipopt"), reason="there is no Ipopt on PATH")


def modular_tank(**stated):
    """The level moves by at most 31/size in a fault, and each module adds 2 to the size."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.modules = pyo.Var(bounds=(1, 40), initialize=10, domain=pyo.Integers)
    m.size = pyo.Var(bounds=(1, 80), initialize=20)
    m.made_of = pyo.Constraint(expr=m.size <= 2 * m.modules)
    b = m.tank = pyo.Block()
    b.x, b.u = pyo.Var(m.t, initialize=5.0), pyo.Var(m.t, initialize=0.0)
    b.dx = DerivativeVar(b.x)
    b.dx[0].fix(0)
    b.balance = pyo.Constraint(m.t, rule=lambda b, t: b.dx[t] == b.u[t] / m.size)
    m.cost = pyo.Objective(expr=m.modules)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=2)
    pr.annotate(
        b,
        limits={"x": (0, 10)},
        inputs={"u": (-1, 1)},
        controller={"u": lambda b, t: 5 - b.x[t]},
        fault_time=31.0,
        **stated or {"normal": {"x": (2, 8)}},
    )
    m.safety = pr.ResilienceBlock([m.size], keep_normal=True)
    return m


@pytest.mark.parametrize("solver", [None, "pounce", "pounce_v2"])
@pytest.mark.parametrize("stated", [{}, {"start": {"x": (4, 6)}}], ids=["bands", "start"])
def test_a_solver_for_continuous_problems_is_refused_a_whole_number(solver, stated):
    with pytest.raises(pr.ModelError, match="modules must be whole.*Fix each"):
        pr.optimize(modular_tank(**stated), solver=solver)


def test_an_unknown_solver_that_relaxes_a_whole_number_is_found_out():
    solver, m = RealIpopt(), modular_tank()
    solver.name = "a solver of the user's own"
    with pytest.raises(pr.ModelError, match=r"modules = \d+\.\d+, which must be whole"):
        pr.optimize(m, solver=solver)
    assert (m.modules.value, m.size.value) == (10, 20)


def test_a_whole_number_that_is_fixed_is_no_obstacle():
    m = modular_tank()
    m.modules.fix(12)
    m.cost.expr = m.size
    assert pr.optimize(m).objective == pytest.approx(31 / 2, rel=0.01)  # from 8 to 10 in 31


def output_of(script, tmp_path, **environment):
    """In a process of its own, since registrations last, and away from IDAES's own solvers."""
    environment = os.environ | {"IDAES_DATA": str(tmp_path)} | environment
    run = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, env=environment
    )
    assert run.returncode == 0, run.stderr
    return run.stdout.splitlines()


@pytest.mark.slow
@pytest.mark.without_ipopt
def test_the_stand_in_takes_options_by_assignment(tmp_path):
    script = """
import pyomo.environ as pyo, pyomo_resilience as pr
from idaes.core.solvers import get_solver
print(pr.ensure_ipopt())
for name in (None, "ipopt_v2"):
    for iterations in (1, 500):
        m = pyo.ConcreteModel()
        m.x = pyo.Var(initialize=5)
        m.cost = pyo.Objective(expr=pyo.exp(m.x) - 2 * m.x)
        solver = get_solver(name)
        solver.options = {"tol": 1e-8, "max_iter": iterations}
        solver.solve(m)
        print("x", round(m.x.value, 5))
"""
    lines = output_of(script, tmp_path, PATH="")
    found = [line == "x 0.69315" for line in lines if line.startswith("x ")]  # log 2
    assert lines[0] == "pounce" and found == [False, True, False, True]


@pytest.mark.slow
@pytest.mark.without_ipopt
def test_a_pounce_that_cannot_load_is_a_clear_error(tmp_path):
    (tmp_path / "pounce.py").write_text("")  # as a release that lacks what pyomo-pounce imports
    script = """
import pyomo_resilience as pr
from pyomo_resilience.flowsheets import two_cstr
for call in (pr.ensure_ipopt, lambda: pr.optimize(two_cstr.annotated_design())):
    try:
        call()
    except pr.ModelError as error:
        print("refused", error)
"""
    lines = output_of(script, tmp_path, PATH="", PYTHONPATH=str(tmp_path))
    assert sum("POUNCE cannot be loaded" in line and "pip install" in line for line in lines) == 2


@with_ipopt
def test_the_ipopt_on_path_is_the_default_and_finds_the_same_optimum():
    by_ipopt = pr.optimize(two_cstr.annotated_design())
    by_pounce = pr.optimize(two_cstr.annotated_design(), solver="pounce")
    assert (pr.ensure_ipopt(), by_ipopt.solver) == ("ipopt", "ipopt")
    assert by_ipopt.objective == pytest.approx(by_pounce.objective, rel=1e-3)


@with_ipopt
@pytest.mark.parametrize("solver", ["ipopt", "ipopt_v2"])
def test_each_interface_to_ipopt_designs(solver):
    m = modular_tank()
    m.modules.domain = pyo.Reals
    assert pr.optimize(m, solver=solver).objective == pytest.approx(31 / 4, rel=0.01)
