"""The block as a Pyomo transformation. Importing the package registers it, so this stays light."""

from typing import Any

from pyomo.core import Transformation, TransformationFactory

from pyomo_resilience.errors import ModelError


@TransformationFactory.register(
    "resilience.enforce",
    doc="Add the constraints that make each annotated unit ride out its fault.",
)
class Enforce(Transformation):
    """Attaches a ResilienceBlock named `resilience`, and takes the same arguments.

    Use it as `TransformationFactory("resilience.enforce").apply_to(model, design=[...])`.
    """

    def _apply_to(
        self, model: Any, design: Any = (), regime: str = "union", **keywords: Any
    ) -> None:
        from .block import ResilienceBlock

        if model.component("resilience") is not None:
            raise ModelError(
                f"{model.name} already has a component named resilience. Delete it, or call its "
                "rebuild()."
            )
        model.resilience = ResilienceBlock(design, regime, **keywords)

    def _create_using(
        self, model: Any, design: Any = (), regime: str = "union", **keywords: Any
    ) -> Any:
        from .shared.parameters import read_parameters
        from .shared.reading import design_variables

        copy = model.clone()
        twins = [copy.find_component(data) for data in design_variables(design)]
        parameters = read_parameters(keywords.pop("parameters", None), model)
        self._apply_to(copy, twins, regime, parameters=parameters, **keywords)
        return copy
