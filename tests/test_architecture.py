"""Imports flow one way, as docs/architecture.md draws them."""

import ast
import doctest
import pickle
import re
import subprocess
import sys
from functools import cache
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import pytest

import pyomo_resilience as pr
from pyomo_resilience.model.plant import Plant
from pyomo_resilience.model.problem import Problem
from pyomo_resilience.numerics.algebra.expression import exact, symbol
from pyomo_resilience.search.reach.proving import prove
from tests.places import DOCS, ROOT

PACKAGE = ROOT / "pyomo_resilience"

# Each part may import the parts that it names, and whatever those may.
BUILDS_ON = {
    "errors": [],
    "version": [],
    "wording": [],
    "silence": [],
    "numerics": ["errors", "silence", "wording"],
    "model": ["numerics"],
    "check": ["model"],
    "simulation": ["check"],
    "reading": ["simulation"],
    "search": ["simulation", "version"],
    "results": ["search"],
    "api": ["reading", "results"],
    "design": ["api"],
    "cli": ["design"],
    "plugin": ["cli"],
}
KNOW_PYOMO = {"reading", "api", "design", "cli", "plugin"}
# The modules of `numerics` that search, or work in floating point with no proof.
UNTRUSTED_NUMERICS = {"prover", "subdivision", "signs", "search", "fitting", "numeric"}
SOLVERS = {"cvxpy", "clarabel", "highspy", "scipy.integrate", "scipy.optimize"}

MODULES = [p for p in sorted(PACKAGE.rglob("*.py")) if p.parent != PACKAGE or p.stem[0] != "_"]


def name_of(path):
    return path.relative_to(PACKAGE).with_suffix("").as_posix()


def part_of(path):
    return name_of(path).partition("/")[0]


def reach(part):
    return {part}.union(*map(reach, BUILDS_ON[part]))


@cache
def imports(path):
    """Wherever the import stands: in a function, or for the type checker alone."""
    package, found = ".".join(path.relative_to(ROOT).parts[:-1]), []
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            found += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = resolve_name("." * node.level + (node.module or ""), package)
            found += [f"{module}.{alias.name}" for alias in node.names]
    return [name.split(".") for name in found]


def files_imported(path):
    own = [parts for parts in imports(path) if parts[0] == "pyomo_resilience" and parts[1:]]
    files = {ROOT.joinpath(*p[:n]).with_suffix(".py") for p in own for n in (len(p), len(p) - 1)}
    return {file for file in files if file.exists() and file != path}


def test_a_module_imports_only_what_lies_before_it():
    against = {
        (name_of(path), name_of(file))
        for path in MODULES
        for file in files_imported(path)
        if part_of(file) not in reach(part_of(path))
    }
    assert not against


def test_only_the_two_ends_know_pyomo():
    knowing = {part_of(p) for p in MODULES if {"pyomo", "idaes"} & {n[0] for n in imports(p)}}
    assert knowing <= KNOW_PYOMO


def test_the_checkers_load_no_search_and_no_simulator():
    trusted, todo, against = set(), {p for p in MODULES if part_of(p) == "check"}, set()
    while todo:
        trusted.add(path := todo.pop())
        for file in files_imported(path) - trusted:
            is_search = part_of(file) == "numerics" and file.stem in UNTRUSTED_NUMERICS
            if is_search or part_of(file) not in reach("check"):
                against.add((name_of(path), name_of(file)))
            else:
                todo.add(file)
    assert not against
    libraries = {".".join(name[:n]) for path in trusted for name in imports(path) for n in (1, 2)}
    assert not libraries & SOLVERS


@pytest.mark.slow
def test_a_process_that_checks_a_tube_loads_no_search_and_no_simulator(tmp_path):
    """The package's own `__init__` loads Pyomo, so an empty one stands in for it."""
    x = symbol("x")
    plant = Plant({"x": symbol("w") - x / 2}, ranges={"w": (exact(0), exact(1))})
    problem = Problem(plant, {"x": (exact(0), exact(0.1))}, {"high": 1 - x}, 5.0)
    evidence, claims, _ = prove(problem)
    (tmp_path / "given").write_bytes(pickle.dumps((problem, evidence)))
    checkers = [name_of(p).replace("/", ".") for p in MODULES if part_of(p) == "check"]
    script = f"""
import importlib, pickle, sys, types
package = sys.modules["pyomo_resilience"] = types.ModuleType("pyomo_resilience")
package.__path__ = [{str(PACKAGE)!r}]
for name in {checkers!r}:
    importlib.import_module("pyomo_resilience." + name.removesuffix(".__init__"))
from pyomo_resilience.check.reach.claims import check
with open("given", "rb") as file:
    print(check(*pickle.load(file)).time_to_limit, *sys.modules)
"""
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    time, *loaded = done.stdout.split()
    assert 1 < float(time) == claims.time_to_limit
    own = [name.split(".") for name in loaded if name.startswith("pyomo_resilience.")]
    assert {parts[1] for parts in own} <= reach("check")
    assert not {parts[-1] for parts in own if parts[1] == "numerics"} & UNTRUSTED_NUMERICS
    assert not set(loaded) & (SOLVERS | {"pyomo", "idaes"})


def test_there_is_no_circle_of_imports():
    TopologicalSorter({path: files_imported(path) for path in MODULES}).prepare()


def test_the_page_names_every_package():
    page = (DOCS / "architecture.md").read_text(encoding="utf-8")
    packages = {part for part in BUILDS_ON if (PACKAGE / part).is_dir()}
    assert set(re.findall(r"`(\w+)/`", page)) >= packages


def test_the_method_links_to_the_home_of_each_formula():
    page = (DOCS / "method.md").read_text(encoding="utf-8")
    homes = re.findall(r"\[`([\w.]+)`\]\((\.\./pyomo_resilience/[\w/]+\.py)\)", page)
    assert len(homes) >= 10
    for name, path in homes:
        source = Path(DOCS, path).read_text(encoding="utf-8")
        assert all(re.search(rf"(def|class) {part}\b", source) for part in name.split("."))


@pytest.mark.parametrize("name", [name for name in pr.__all__ if "Error" not in name])
def test_help_shows_an_example(name):
    assert doctest.DocTestParser().get_examples(getattr(pr, name).__doc__)
