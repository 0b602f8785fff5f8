"""`ResilienceBlock`: it chooses the rows that suit the model, and answers for them."""

import sys
from collections.abc import Mapping
from typing import Any, TextIO

from pyomo.core import Objective
from pyomo.core.base.block import ScalarBlock

from pyomo_resilience.api.assessment import longest_required
from pyomo_resilience.errors import ModelError, warn
from pyomo_resilience.model.network import Network
from pyomo_resilience.model.scenarios import Scenario
from pyomo_resilience.reading.scenarios.normal_operation import has_a_start
from pyomo_resilience.reading.scenarios.resolution import horizon_of, scenario_list
from pyomo_resilience.wording import listing

from .bands.formulation import Formulation
from .bands.index_constraints import REGIMES
from .bands.narrowed_bands import with_designed_bands
from .bands.proved_rates import Key
from .bands.scaling import set_scaling_factors
from .block_report import block_text
from .shared.model_edits import out_of_date, remove
from .shared.operating_point import annotated
from .shared.parameters import read_parameters
from .shared.reading import design_variables, ranges_of
from .tubes.formulation import TubeFormulation


class ResilienceBlock(ScalarBlock):
    """The constraints under which a model survives its scenarios, and each unit its `fault_time`.

    It fills itself when it is attached. Any feasible point of the model is then safe, on the
    conditions in `assumptions`. Solve the model yourself, or call `optimize`.

    The rows for scenarios, and for a unit with a `start`, are linear. They are proved on a box of
    designs around a rough optimum, so attaching the block solves the model. Its values are kept.

    The variables of units with bands are plain numbers in the model's units, indexed by unit name
    and barrier name. A barrier h is the distance from a limit, and is named
    "<key>:lower", "<key>:upper" or "barrier".

    Args:
        design: The variables that the rates follow, each with both bounds. With none, the block
            is a linear program.
        regime: "R1" keeps each margin at or below the stated one, and "R2" at or above it.
            "union" allows both, and "gdp" leaves a Disjunction of the two for you to transform.
        keep_normal: Every unit must ride out its fault from the whole of its stated normal band.
            If false, the optimiser may narrow a band, down to the operating point, and every
            report says so. Where a unit has a `start`, neither a start nor a band is narrowed.
        scenarios: The failures that the design must survive, each for its `required` time. The
            units then need no `fault_time`.
        horizon: As for `assess`. Default: the longest of the required times.
        parameters: {fixed variable or mutable Param: (lo, hi)}, by name or in a ComponentMap. The
            block stays valid as they change in those ranges.
        **keywords: Those of any Pyomo Block.

    Attributes:
        design, regime, keep_normal, scenarios, horizon, parameters: As given. After a change to
            one, call `rebuild`.
        survives: The rows of each (scenario, limit) that can bind, in the limit's units.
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
    design: list[Any]
    scenarios: tuple[Scenario, ...]
    horizon: Any
    parameters: Any

    def __init__(
        self,
        design: Any = (),
        regime: str = "union",
        *,
        keep_normal: bool = True,
        scenarios: Any = (),
        horizon: Any = None,
        parameters: Any = None,
        **keywords: Any,
    ) -> None:
        if regime not in REGIMES:
            raise ModelError(f"regime={regime!r} is not known. Use one of {REGIMES}.")
        if keep_normal not in (True, False):
            raise ModelError(f"keep_normal={keep_normal!r} is neither True nor False.")
        variables, listed = design_variables(design), _scenarios(scenarios)
        super().__init__(**keywords)
        # Pyomo would adopt a component that is set as an attribute, as a horizon may be.
        self.__dict__.update(
            design=variables, scenarios=listed, horizon=horizon, parameters=parameters
        )
        self.regime, self.keep_normal = regime, bool(keep_normal)
        self._bands: Formulation | None = None
        self._tubes: TubeFormulation | None = None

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
        """Prove the rows again, after the plant, its annotations or the scenarios have changed.

        Your own constraints on `d`, `tau`, `phi` and `eta` last, as long as the barriers do. It
        raises what attaching the block raises, and warns of the block's assumptions.
        """
        self.design, self.scenarios = design_variables(self.design), _scenarios(self.scenarios)
        self.parameters = read_parameters(self.parameters, self.model())
        ranges_of(self.parameters, self.design)
        if self._tubes is not None:
            self._tubes.remove()
            self._tubes.refuse("it could not be rebuilt.")
        self._build_bands()
        if self.scenarios or self._bands is None:
            self._build_tubes()
        elif self._tubes is not None:
            self._tubes.remove()
            self._tubes = None
        self._warn()

    def _build_bands(self) -> None:
        """R1 and R2 stand for the fault times, unless a unit with a start has a part in them."""
        units = [roles.annotation for roles in annotated(self.model())]
        timed = [unit for unit in units if unit.fault_time is not None]
        is_banded = not has_a_start(self.model())
        if self.scenarios:
            is_banded = bool(timed) and all(unit.start is None for unit in timed)
        if is_banded:
            options = self.design, self.regime, self.keep_normal, self.parameters
            bands = self._bands = self._bands or Formulation(self, *options)
            bands.variables, bands.regime, bands.keep_normal, bands.parameters = options
            bands.with_scenarios = bool(self.scenarios)
            try:
                return bands.build()
            except ModelError:  # a neighbour with a start may give no ranges, but its cycle does
                if not has_a_start(self.model()):
                    raise
        if self._bands is not None:
            remove(self, self._bands.written)
            self._bands = None

    def _build_tubes(self) -> None:
        from .search.designing import write_first_rows  # it loads the simulator and the proofs

        if self._bands is None and self.regime != "union":
            raise ModelError(
                f"regime={self.regime!r} chooses between R1 and R2, and a scenario or a unit with "
                "a start needs neither. Leave regime out."
            )
        if self.horizon is not None:
            horizon_of(self.horizon, None)
        tubes = self._tubes = self._tubes or TubeFormulation(self)
        margins = None if self._bands is None else self._bands.stated_margins()
        with tubes.building():
            tubes.build(self.design, self.scenarios, self.horizon, self.parameters, margins)
            if self.scenarios and self.horizon is None:
                longest_required(self.model(), self.scenarios)
            write_first_rows(tubes)

    def _warn(self) -> None:
        bands, tubes = self._bands, self._tubes
        objectives = list(self.model().component_data_objects(Objective, active=True))
        assumed = [*(tubes.assumed if tubes else ())]
        if bands is not None:
            assumed += bands.assumptions() if objectives else bands.assumed
        if tubes is not None:
            unused = [tubes.reading.design[name][0].name for name in tubes.reading.unused]
        else:
            assert bands is not None
            unused = [bands.design[name][0].name for name in bands.unused]
        if unused:
            what = f"the design variable {listing(unused)}"
            warn(f"No annotated unit depends on {what}. Leave it out of design.")
        if assumed := list(dict.fromkeys(assumed)):
            warn(f"{self.name} is proved only on these assumptions: {listing(assumed, 4)}")
        if bands is None and not self.keep_normal:
            warn(
                "keep_normal=False narrows no band for a scenario, or where a unit has a start. To "
                "design for the start alone, leave normal out of the annotation."
            )
        formulation = tubes or bands
        for time, _ in formulation.clocks if formulation and self.design else ():
            if tubes and not (bands or tubes.timed):  # a scenario begins at the first point
                break
            if not time.get_discretization_info():
                warn(
                    f"{time.name} is not discretised, so {self.name} holds the operating point at "
                    f"its present points only. After discretising, call {self.name}.rebuild()."
                )

    @property
    def assumptions(self) -> tuple[str, ...]:
        """A sentence for each thing that the block could neither prove nor constrain."""
        found = [*(self._bands.assumptions() if self._bands else ())]
        found += (*self._tubes.assumed, *self._tubes.left_out) if self._tubes else ()
        return tuple(dict.fromkeys(found))

    @property
    def proved_box(self) -> dict[str, tuple[float, float]]:
        """The range of each variable on which the rows of scenarios and starts are proved."""
        return dict(self._tubes.box) if self._tubes else {}

    def is_current(self) -> bool:
        """Whether the plant and its annotations are still those that the rows were proved for."""
        return staleness_of(self) is None

    def adopted_design(self) -> tuple[list[Any], dict[tuple[str, str], float]]:
        """Return, for `analyze`, the design variables and any solved, up-to-date margins."""
        bands, tubes = self._bands, self._tubes
        is_busy = tubes is not None and (tubes.is_searching or tubes.is_reading)
        if bands is None or is_busy or (not bands.with_scenarios and has_a_start(self.model())):
            return list(self.design), {}
        return bands.design_data(), bands.adopted_margins()

    def with_adopted_bands(self, stated: Network, margins: Mapping[Key, float]) -> Network:
        """Return the plant with those margins, and a note on each band that they narrow."""
        return with_designed_bands(stated, margins)

    def adopted_starts(self) -> dict[str, dict[str, tuple[float, float]]]:
        """Return, for `analyze`, the ranges that have moved with this design, by unit and key."""
        return self._tubes.adopted_starts() if self._tubes else {}

    def adopted_assumptions(self) -> dict[str, str]:
        """Return a sentence for each unit whose solution leaves its normal operation."""
        return self._tubes.adopted_assumptions() if self._tubes else {}

    def symbols_wanted(self) -> list[tuple[Any, float, float]]:
        """Return, for the reader, the data that must stay symbols while rows are being proved."""
        return self._tubes.symbols if self._tubes else []

    def report(
        self,
        time_point: float = 0,
        dof: bool = False,
        ostream: TextIO | None = None,
        prefix: str = "",
    ) -> None:
        """Print the index, the rates, the rows and the assumptions, as an IDAES block reports.

        Args:
            time_point: Ignored, since the index holds at all times.
            dof: Also print the block's degrees of freedom.
            ostream: Where to write. Default: standard output.
            prefix: Put before each line.
        """
        text = block_text(self, dof, staleness_of(self))
        (ostream or sys.stdout).write("".join(f"{prefix}{line}\n" for line in text.splitlines()))

    def calculate_scaling_factors(self) -> None:
        """Set the missing scaling factors. IDAES's function of this name calls it."""
        if self._bands is not None:
            set_scaling_factors(self, self._bands.proved)


def _scenarios(given: Any) -> tuple[Scenario, ...]:
    is_empty = given is None or (isinstance(given, list | tuple) and not given)
    return () if is_empty else tuple(scenario_list(given))


def formulations_of(block: ResilienceBlock) -> tuple[Formulation | None, TubeFormulation | None]:
    return block._bands, block._tubes


def staleness_of(block: ResilienceBlock) -> str | None:
    """Return a message if something has changed since the block was built, and otherwise None."""
    bands, tubes = formulations_of(block)
    if tuple(block.scenarios) != tuple(tubes.scenarios if tubes else ()):
        return out_of_date(block)
    return (bands and bands.staleness()) or (tubes and tubes.staleness()) or None
