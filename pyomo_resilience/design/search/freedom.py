"""Which of a model's variables its equations leave free, by their structure alone."""

from collections.abc import Iterable
from typing import Any

from pyomo.core.expr import identify_variables

from pyomo_resilience.reading.extraction.structure.matching import Matching


class Freedom:
    """The Dulmage-Mendelsohn decomposition of some equations, as variables are fixed in turn."""

    def __init__(self, equations: Iterable[Any]) -> None:
        unknowns = (identify_variables(row.body, include_fixed=False) for row in equations)
        self._rows = {at: {str(id(y)) for y in each} for at, each in enumerate(unknowns)}
        self._used = set().union(*self._rows.values())
        self._fixed: set[str] = set()
        self.fix([])

    def fix(self, datas: Iterable[Any]) -> None:
        self._fixed |= {str(id(y)) for y in datas}
        matching = Matching({at: names - self._fixed for at, names in self._rows.items()})
        self._has_repeats = bool(matching.spare_rows())
        self._free = matching.underdetermined(matching.rows_of.keys() - matching.row_of.keys())

    def is_free(self, data: Any) -> bool:
        name = str(id(data))
        return not (data.fixed or name in self._fixed) and (
            name in self._free or name not in self._used
        )

    def leaves_a_choice(self, exprs: Iterable[Any]) -> bool:
        """Whether a solver could still change one of these expressions.

        Where equations repeat, the structure cannot tell, and it may.
        """
        unknowns = (y for expr in exprs for y in identify_variables(expr, include_fixed=False))
        return self._has_repeats or any(map(self.is_free, unknowns))
