"""Which of a file's functions and variables is the model, and which are its scenarios."""

from __future__ import annotations

import importlib
import inspect
import runpy
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pyomo.core.base.block import BlockData

from pyomo_resilience.cli.console import tell
from pyomo_resilience.errors import ModelError
from pyomo_resilience.wording import listing

from .main_guard import main_guard
from .notebooks import run_notebook
from .running import on_its_own, running

DEFAULT_NAMES = ("annotated", "build", "model", "m")
DESIGN_NAMES = ("annotated_design", "design", *DEFAULT_NAMES)
_MOVE_IT = "Move that into a function, `def annotated():`, that returns the annotated model."


def load_model(target: str, defaults: Sequence[str] = DEFAULT_NAMES) -> Any:
    with _loaded(target, defaults) as (model, _):
        return model


def load_study(target: str, defaults: Sequence[str] = DEFAULT_NAMES) -> tuple[Any, Any, Any]:
    """The model, and the file's `scenarios` and `horizon`, or None for those that it lacks.

    `scenarios` may be a function, which is given the model if it needs an argument.
    """
    with _loaded(target, defaults) as (model, namespace):
        scenarios, horizon = (
            namespace.get(n, namespace.get(n.upper())) for n in ("scenarios", "horizon")
        )
        if callable(scenarios):
            with running(f"scenarios of {target}"):
                parameters = inspect.signature(scenarios).parameters.values()
                needs_model = any(each.default is each.empty for each in parameters)
                scenarios = scenarios(model) if needs_model else scenarios()
                scenarios = list(scenarios) if isinstance(scenarios, Iterator) else scenarios
        guard = main_guard(namespace.get("__file__"))
    if scenarios is None and guard and "Scenario" in guard.names:
        tell(guard.explanation(target, "states its scenarios", "Move them above it."))
    return model, scenarios, horizon


@contextmanager
def _loaded(target: str, defaults: Sequence[str]) -> Iterator[tuple[Any, dict[str, Any]]]:
    source, colon, name = target.rpartition(":")
    if not (colon and name.isidentifier()):
        source, name = target, ""
    path = Path(source).absolute()
    is_notebook = path.suffix.lower() == ".ipynb" and path.is_file()
    with on_its_own(source, path.parent if is_notebook else Path.cwd()):  # as Jupyter does
        if path.is_file():
            sys.path.insert(0, str(path.resolve().parent))
        namespace = run_notebook(path) if is_notebook else _run_python(source, path)
        if name and name not in namespace:
            if (guard := main_guard(namespace.get("__file__"))) and name in guard.names:
                raise ModelError(guard.explanation(source, f"makes {name}", _MOVE_IT))
            raise ModelError(f"{source} has no function {name}. Check its name.")
        if not name and is_notebook:  # its later cells may have changed what a function built
            name = _annotated_variable(source, namespace)
        model = _named(source, namespace, name) if name else _default(source, namespace, defaults)
        _say_what_was_not_run(source, namespace, model)
        yield model, namespace


def _run_python(source: str, path: Path) -> dict[str, Any]:
    if path.is_file():
        with running(f"Running {source}"):
            return runpy.run_path(source, run_name=path.stem) | {"__file__": str(path)}
    is_file = path.suffix.lower() in (".py", ".ipynb")
    if is_file or not all(part.isidentifier() for part in source.split(".")):
        raise ModelError(f"There is no file {source}. Name a Python file, a notebook or a module.")
    sys.path.insert(0, str(Path.cwd()))
    with running(f"Importing {source}"):
        return vars(importlib.import_module(source))


def _models(namespace: dict[str, Any]) -> list[str]:
    """Find the models among a file's names, with one name for each."""
    names: dict[int, str] = {}
    for name, item in namespace.items():
        if isinstance(item, BlockData) and item.parent_block() is None:
            names.setdefault(id(item), name)
    return list(names.values())


def _is_annotated(model: Any) -> bool:
    from pyomo_resilience.reading.annotation.resolution import annotation_of

    return any(annotation_of(block) is not None for block in model.block_data_objects())


def _annotated_variable(source: str, namespace: dict[str, Any]) -> str:
    names = [name for name in _models(namespace) if _is_annotated(namespace[name])]
    if len(names) > 1:
        raise ModelError(
            f"{source} has several annotated models: {listing(names)}. Name one, as "
            f"{source}:{names[0]}."
        )
    return names[0] if names else ""


def _default(source: str, namespace: dict[str, Any], defaults: Sequence[str]) -> Any:
    names, models = [name for name in defaults if name in namespace], _models(namespace)
    if names and not _needed_arguments(namespace[names[0]]):
        model = _named(source, namespace, names[0])
        # As in `m = build()`, which is then annotated.
        other = "" if _is_annotated(model) else _annotated_variable(source, namespace)
        return namespace[other] if other else model
    if name := models[0] if len(models) == 1 else _annotated_variable(source, namespace):
        return namespace[name]
    if not models and (guard := main_guard(namespace.get("__file__"))):
        raise ModelError(
            guard.explanation(source, "builds its model", _MOVE_IT)
            + f" If there is such a function already, name it, as {source}:FUNCTION."
        )
    if names:
        return _named(source, namespace, names[0])
    raise ModelError(
        f"{source} has none of {', '.join(defaults)}. Name the function that returns the "
        f"annotated model, as {source}:FUNCTION."
    )


def _named(source: str, namespace: dict[str, Any], name: str) -> Any:
    model = namespace[name]
    if needed := _needed_arguments(model):
        raise ModelError(
            f"{source}:{name} needs {listing(needed)}, and is called with no arguments. Give "
            "defaults, or write `def annotated():` to call it and return the annotated model."
        )
    if callable(model) and not isinstance(model, BlockData):
        with running(f"{source}:{name}"):
            model = model()
    if not isinstance(model, BlockData):
        raise ModelError(f"{source}:{name} gave {type(model).__name__}. It must return the model.")
    return model


def _needed_arguments(function: Any) -> list[str]:
    if not inspect.isfunction(function) and not inspect.ismethod(function):
        return []
    parameters = inspect.signature(function, follow_wrapped=False).parameters.values()
    gathers = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    return [p.name for p in parameters if p.default is p.empty and p.kind not in gathers]


def _say_what_was_not_run(source: str, namespace: dict[str, Any], model: Any) -> None:
    """Tell the user about code that was not run.

    This is no error yet, since a table may still supply the limits.
    """
    guard = main_guard(namespace.get("__file__"))
    if guard and guard.names & {"annotate", "read_limits"} and not _is_annotated(model):
        tell(guard.explanation(source, "annotates its model", _MOVE_IT))
