"""The Ipopt in CasADi's wheel, as a Pyomo solver."""

import operator
from functools import reduce

import casadi
import pyomo.environ as pyo
from pyomo.common.collections import ComponentMap
from pyomo.opt import SolverResults, SolverStatus, TerminationCondition

_OPERATORS = {
    "sum": lambda *args: reduce(operator.add, args),
    "prod": operator.mul,
    "mon": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "neg": operator.neg,
    "exp": casadi.exp,
}


class RealIpopt:
    name = "casadi ipopt"

    def solve(self, model):
        symbols = ComponentMap()

        def convert(node):
            if pyo.is_fixed(node):
                return pyo.value(node)
            if node.is_variable_type():
                return symbols.setdefault(node, casadi.SX.sym("x"))
            if node.is_named_expression_type():
                return convert(node.expr)
            return _OPERATORS[node.getname()](*map(convert, node.args))

        def ends(items):
            lower = [-casadi.inf if item.lb is None else item.lb for item in items]
            return lower, [casadi.inf if item.ub is None else item.ub for item in items]

        rows = list(model.component_data_objects(pyo.Constraint, active=True))
        (goal,) = model.component_data_objects(pyo.Objective, active=True)
        problem = {
            "f": convert(goal.expr) * int(goal.sense),
            "g": casadi.vertcat(*(convert(row.body) for row in rows)),
            "x": casadi.vertcat(*symbols.values()),
        }
        quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
        ipopt = casadi.nlpsol("ipopt", "ipopt", problem, quiet)
        (lbx, ubx), (lbg, ubg) = ends(symbols), ends(rows)
        found = ipopt(x0=[v.value or 0.0 for v in symbols], lbx=lbx, ubx=ubx, lbg=lbg, ubg=ubg)
        for variable, number in zip(symbols, found["x"].elements(), strict=True):
            variable.set_value(number, skip_validation=True)
        results = SolverResults()
        results.solver.status = SolverStatus.ok
        results.solver.termination_condition = (
            TerminationCondition.optimal
            if ipopt.stats()["success"]
            else TerminationCondition.infeasible
        )
        return results
