"""Runs any Pyomo solver the same way, and checks that integer variables come out integral."""

import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import Any

from pyomo.core import Constraint, Objective, Var
from pyomo.core.expr import identify_variables
from pyomo.opt import SolverFactory, check_optimal_termination

from pyomo_resilience.errors import ModelError
from pyomo_resilience.wording import listing

from .ipopt import has_ipopt, load_pounce
from .rescaling import RescaledProblem, Sizes

_INTEGER_TOLERANCE = 1e-5  # what branch-and-bound solvers commonly leave
# Derivatives that are fixed at every time repeat equations. Ipopt regularises such a singular
# system, but fails where MUMPS's scaling hides the singularity from it.
_WITHOUT_MUMPS_SCALING = {"mumps_scaling": 0, "mumps_permuting_scaling": 0}
_FOR_WHOLE_NUMBERS = (
    "Fix each at a whole number and compare the designs, or give solver= one for mixed-integer "
    "nonlinear programs, such as 'bonmin' or 'scip'."
)


@contextmanager
def _quiet() -> Iterator[None]:
    """Silence Pyomo's warnings, since the searches expect some solves to fail."""
    logger = logging.getLogger("pyomo")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


class Solver:
    """A Pyomo solver. `given` is one, its name, or None for Ipopt if installed and else POUNCE."""

    def __init__(self, given: Any = None) -> None:
        self._is_default = given is None
        if given is None:
            given = "ipopt" if has_ipopt() else "pounce"
        if isinstance(given, str):
            import_module("pyomo.environ")
            if given.startswith("pounce"):
                load_pounce()
            self.name = given
            with _quiet():
                given = SolverFactory(given)
        elif hasattr(given, "solve"):
            self.name = str(getattr(given, "name", None) or type(given).__name__)
        else:
            raise ModelError(f"solver={given!r} is neither a Pyomo solver nor the name of one.")
        if not _is_available(given):
            raise ModelError(
                f"The solver {self.name!r} is not available. Install it, or leave solver= out to "
                "use the embedded POUNCE."
            )
        packages = {kind.__module__.partition(".")[0] for kind in type(given).__mro__}
        if "ipopt" in self.name and "pyomo_pounce" in packages:
            self.name = "pounce"
        self._solver = given
        self._options: dict[str, Any] = {}
        self.outcome = "not run"
        self.sizes: Callable[[], Sizes] | None = None  # if set, a rescaled copy is solved
        self.results: Any = None  # of the last solve that succeeded

    def refuse_what_it_relaxes(self, model: Any, block: Any) -> None:
        """Refuse free discrete variables for Ipopt and POUNCE, which silently relax them.

        Those of the ResilienceBlock `block` belong to a form that `optimize` does not solve.
        """
        if not any(name in self.name.lower() for name in ("ipopt", "pounce")):
            return
        if names := [variable.name for variable in _free_discrete_variables(model, block)]:
            raise ModelError(
                f"{listing(names)} must be whole, and {self.name} solves only for continuous "
                f"variables. {_FOR_WHOLE_NUMBERS}"
            )

    @contextmanager
    def tuned(
        self, options: Mapping[str, Any], sizes: Callable[[], Sizes] | None
    ) -> Iterator[None]:
        """Within this context, Ipopt and POUNCE get the options that the user has not set."""
        before, own = (self._options, self.sizes), getattr(self._solver, "options", None)
        if isinstance(own, Mapping) and any(n in self.name.lower() for n in ("ipopt", "pounce")):
            self._options = {key: number for key, number in options.items() if key not in own}
        self.sizes = sizes
        try:
            yield
        finally:
            self._options, self.sizes = before

    def solve(self, model: Any) -> bool:
        """Solve, and return whether a local optimum was found. If not, `outcome` says why."""
        if self.sizes is None:
            return self._solve(model)
        copy = RescaledProblem(model, self.sizes())
        if is_solved := self._solve(copy.problem):
            copy.load()
        return is_solved

    def _solve(self, model: Any) -> bool:
        is_solved = self._run(model, self._options)
        if self._has_broken_down():
            is_solved = self._run(model, self._options | _WITHOUT_MUMPS_SCALING)
        if self._has_broken_down() and self._is_default:
            with suppress(ModelError):  # POUNCE may not load
                is_solved = (spare := Solver("pounce"))._run(model, self._options)
                self.outcome, self.results = spare.outcome, spare.results or self.results
        return is_solved

    def _has_broken_down(self) -> bool:
        """Ipopt's last run ended in an error. That loads nothing, so another begins as it did."""
        return self.name == "ipopt" and self.outcome.startswith("ValueError")

    def _run(self, model: Any, options: Mapping[str, Any]) -> bool:
        arguments = {"options": dict(options)} if options else {}
        try:
            with _quiet():
                results = self._solver.solve(model, **arguments)
        except Exception as error:  # each interface has errors of its own for "no solution"
            self.outcome = f"{type(error).__name__}: {str(error).strip()[:300]}"
            return False
        status = results if hasattr(results, "termination_condition") else results.solver
        self.outcome = str(getattr(status.termination_condition, "name", "unknown"))
        if (
            self.outcome == "optimal"
            or (hasattr(results, "solution_status") or hasattr(results, "solver"))
            and check_optimal_termination(results)
        ):
            self.results = results
            return True
        return False


def check_whole_numbers(model: Any, solver: str) -> None:
    """Refuse a solution with a fractional discrete variable, whichever solver gave it."""
    fractional = [
        f"{variable.name} = {variable.value:g}"
        for variable in _free_discrete_variables(model)
        if variable.value is not None
        and abs(variable.value - round(variable.value)) > _INTEGER_TOLERANCE
    ]
    if fractional:
        raise ModelError(
            f"The design that was found with {solver} has {listing(fractional)}, which must be "
            f"whole. {_FOR_WHOLE_NUMBERS}"
        )


def _free_discrete_variables(model: Any, left_out: Any = None) -> list[Any]:
    """List those in active constraints and objectives outside the block `left_out`."""
    if all(variable.is_continuous() for variable in model.component_data_objects(Var)):
        return []
    kinds = Constraint, Objective
    skipped = set() if left_out is None else set(map(id, left_out.component_data_objects(kinds)))
    found = {
        id(variable): variable
        for row in model.component_data_objects(kinds, active=True)
        if id(row) not in skipped
        for variable in identify_variables(row.expr, include_fixed=False)
        if not variable.is_continuous()
    }
    return list(found.values())


def _is_available(solver: Any) -> bool:
    try:
        with _quiet():
            return not hasattr(solver, "available") or bool(solver.available())
    except Exception:  # the older interfaces raise where the newer ones return False
        return False
