"""`ResilienceBlock`, and the transformation that attaches one."""

import sys
from collections.abc import Mapping
from typing import Any, TextIO

from pyomo.core import Objective, Transformation, TransformationFactory
from pyomo.core.base.block import ScalarBlock

from pyomo_resilience.errors import ModelError, warn
from pyomo_resilience.model.network import Network
from pyomo_resilience.reading.scenarios.normal_operation import has_a_start
from pyomo_resilience.wording import listing

from .bands.formulation import Formulation
from .bands.index_constraints import REGIMES
from .bands.narrowed_bands import with_designed_bands
from .bands.proved_rates import Key
from .bands.scaling import set_scaling_factors
from .block_report import block_text, start_block_text
from .shared.model_edits import remove
from .shared.reading import design_variables
from .starts.formulation import StartFormulation


class ResilienceBlock(ScalarBlock):
    """The constraints under which each annotated unit of a model rides out its `fault_time`.

    It fills itself when it is attached. Any feasible point of the model is then safe, on the
    conditions in `assumptions`. Solve the model yourself, or call `optimize`.

    Where a unit has a `start`, call `optimize`. The block then has no variables: it refuses a
    solver until a design is certified, and afterwards holds the model at that design.

    Its variables are plain numbers in the model's units, indexed by unit name and barrier name. A
    barrier h is the distance from a limit, and is named "<key>:lower", "<key>:upper" or "barrier".

    Args:
        design: The variables that the rates follow, each with both bounds. With none, the block
            is a linear program.
        regime: "R1" keeps each margin at or below the stated one, and "R2" at or above it.
            "union" allows both, and "gdp" leaves a Disjunction of the two for you to transform.
        keep_normal: Every unit must ride out its fault from the whole of its stated normal band.
            If false, the optimiser may narrow a band, down to the operating point, and every
            report says so. Where a unit has a `start`, neither a start nor a band is narrowed.
        parameters: {fixed variable or mutable Param: (lo, hi)}, by name, in a ComponentMap or as
            pairs. The block stays valid as they change in those ranges.
        **keywords: Those of any Pyomo Block.

    Attributes:
        barriers: The set of (unit name, barrier name).
        d: The margin: the unit runs where h ≥ d. The optimiser chooses it.
        tau: No fault this long takes the unit from there to the limit. At least `fault_time`.
        phi: The law brings it back within this time. Fixed at `recovery_time`.
        eta: The least rate at which the law raises h on the edge of the band.
        a, b, z, delta: The proved rates: of fall in a fault, of rise under the law, the slope of
            that rise inside the band, and what the streams add.

    Raises:
        ModelError: The model, an annotation or a design variable cannot be used.
        DesignError: A unit's rates have no bound at any design.

    Example:
        A tank whose level rests at 3 must not run dry in a fault of 30, at a flow of 1.

        >>> import pyomo.environ as pyo, pyomo_pounce, pyomo_resilience as pr
        >>> from pyomo.dae import ContinuousSet, DerivativeVar
        >>> m = pyo.ConcreteModel("tank")
        >>> m.t = ContinuousSet(bounds=(0, 1))
        >>> m.area = pyo.Var(bounds=(1, 40), initialize=20)
        >>> m.level, m.flow = pyo.Var(m.t, initialize=3), pyo.Var(m.t, initialize=0)
        >>> m.rise = DerivativeVar(m.level)
        >>> m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.area * m.rise[t] == m.flow[t])
        >>> pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=1)
        >>> m.level[0].fix(3)
        >>> m.cost = pyo.Objective(expr=m.area)
        >>> pr.annotate(
        ...     m, limits={"level": (0, 10)}, normal={"level": (3, 7)}, inputs={"flow": (-1, 1)},
        ...     fault_time=30,
        ... )
        >>> m.resilience = pr.ResilienceBlock(design=[m.area])
        >>> _ = pyo.SolverFactory("pounce").solve(m)
        >>> round(m.area.value, 1), round(m.resilience.d["tank", "level:lower"].value, 1)
        (10.0, 3.0)
    """

    describes_resilience = True

    def __init__(
        self,
        design: Any = (),
        regime: str = "union",
        *,
        keep_normal: bool = True,
        parameters: Any = None,
        **keywords: Any,
    ) -> None:
        if regime not in REGIMES:
            raise ModelError(f"regime={regime!r} is not known. Use one of {REGIMES}.")
        if keep_normal not in (True, False):
            raise ModelError(f"keep_normal={keep_normal!r} is neither True nor False.")
        variables = design_variables(design)
        super().__init__(**keywords)
        self._formulation: Formulation | StartFormulation
        self._formulation = Formulation(self, variables, regime, bool(keep_normal), parameters)

    def construct(self, data: Any = None) -> None:
        """Called by Pyomo on attachment. A block that cannot be built detaches itself."""
        if self._constructed:
            return
        super().construct(data)
        try:
            self.rebuild()
        except BaseException:
            if (parent := self.parent_block()) is not None:
                parent.del_component(self)
            raise

    def rebuild(self) -> None:
        """Prove the rates again, after the plant or its annotations have changed.

        Your own constraints on `d`, `tau`, `phi` and `eta` last, as long as the barriers do. It
        raises what attaching the block raises, and warns of the block's assumptions.
        """
        formulation = self._build()
        objectives = list(self.model().component_data_objects(Objective, active=True))
        assumed = self.assumptions if objectives else formulation.assumed
        if unused := formulation.unused:
            what = "the design variable " + listing(formulation.design[n][0].name for n in unused)
            _warn(f"No annotated unit depends on {what}. Leave it out of design.")
        if assumed:
            _warn(f"{self.name} is proved only on these assumptions: {listing(assumed, 4)}")
        if isinstance(formulation, StartFormulation) and not formulation.keep_normal:
            _warn(
                "keep_normal=False narrows no band where a unit has a start. To design for the "
                "start alone, leave normal out of the annotation."
            )
        for time, _ in formulation.clocks:
            if formulation.variables and not time.get_discretization_info():
                _warn(
                    f"{time.name} is not discretised, so {self.name} holds the operating point at "
                    f"its present points only. After discretising, call {self.name}.rebuild()."
                )

    def _build(self) -> Formulation | StartFormulation:
        old, kind = (
            self._formulation,
            StartFormulation if has_a_start(self.model()) else Formulation,
        )
        if kind is StartFormulation and getattr(old, "parameters", None):
            raise ModelError("parameters= needs units with bands. Call rebuild() after a change.")
        if not isinstance(old, kind):
            remove(self, old.written)
            self._formulation = kind(self, old.variables, old.regime, old.keep_normal)
        self._formulation.build()
        return self._formulation

    @property
    def assumptions(self) -> tuple[str, ...]:
        """A sentence for each thing that the block could neither prove nor constrain."""
        return tuple(self._formulation.assumptions())

    def is_current(self) -> bool:
        """Whether the plant and its annotations are still those that the rates were proved for."""
        return self._formulation.staleness() is None

    def adopted_design(self) -> tuple[list[Any], dict[tuple[str, str], float]]:
        """Return, for `analyze`, the design variables and any solved, up-to-date margins."""
        formulation = self._formulation
        if isinstance(formulation, StartFormulation) or has_a_start(self.model()):
            return list(formulation.variables), {}
        return formulation.design_data(), formulation.adopted_margins()

    def with_adopted_bands(self, stated: Network, margins: Mapping[Key, float]) -> Network:
        """Return the plant with those margins, and a note on each band that they narrow."""
        return with_designed_bands(stated, margins)

    def adopted_starts(self) -> dict[str, dict[str, tuple[float, float]]]:
        """Return, for `analyze`, the ranges that have moved with this design, by unit and key."""
        return self._formulation.adopted_starts()

    def adopted_assumptions(self) -> dict[str, str]:
        """Return a sentence for each unit whose solution leaves its normal operation."""
        formulation = self._formulation
        if isinstance(formulation, StartFormulation):
            return formulation.adopted_assumptions()
        return {}

    def report(
        self,
        time_point: float = 0,
        dof: bool = False,
        ostream: TextIO | None = None,
        prefix: str = "",
    ) -> None:
        """Print the index, the rates and the assumptions, as an IDAES block reports.

        Args:
            time_point: Ignored, since the index holds at all times.
            dof: Also print the block's degrees of freedom.
            ostream: Where to write. Default: standard output.
            prefix: Put before each line.
        """
        write = start_block_text if isinstance(self._formulation, StartFormulation) else block_text
        text = write(self, dof, self._formulation.staleness())
        (ostream or sys.stdout).write("".join(f"{prefix}{line}\n" for line in text.splitlines()))

    def calculate_scaling_factors(self) -> None:
        """Set the missing scaling factors. IDAES's function of this name calls it."""
        if isinstance(self._formulation, Formulation):
            set_scaling_factors(self, self._formulation.proved)


def formulation_of(block: ResilienceBlock) -> Formulation | StartFormulation:
    return block._formulation


def _warn(message: str) -> None:
    warn(message)


@TransformationFactory.register(
    "resilience.enforce",
    doc="Add the constraints that make each annotated unit ride out its fault.",
)
class Enforce(Transformation):
    """Attaches a ResilienceBlock named `resilience`, and takes the same arguments.

    Use it as `TransformationFactory("resilience.enforce").apply_to(model, design=[...])`.
    """

    def _apply_to(
        self, model: Any, design: Any = (), regime: str = "union", keep_normal: bool = True
    ) -> None:
        if model.component("resilience") is not None:
            raise ModelError(
                f"{model.name} already has a component named resilience. Delete it, or call its "
                "rebuild()."
            )
        model.resilience = ResilienceBlock(design, regime, keep_normal=keep_normal)

    def _create_using(
        self, model: Any, design: Any = (), regime: str = "union", keep_normal: bool = True
    ) -> Any:
        copy = model.clone()
        twins = [copy.find_component(data) for data in design_variables(design)]
        self._apply_to(copy, twins, regime, keep_normal)
        return copy
