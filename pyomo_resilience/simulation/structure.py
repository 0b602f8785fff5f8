"""Which of a plant's equations read which symbols: their order, and the sparsity of the rates."""

from __future__ import annotations

from graphlib import TopologicalSorter
from typing import NamedTuple

import networkx as nx
import numpy as np

from pyomo_resilience.model.plant import Plant
from pyomo_resilience.numerics.algebra.expression import Expr
from pyomo_resilience.numerics.intervals.arithmetic import Array

from .compiled.jacobians import Jacobian

_DENSE = 8  # states: with no more, finding the sparsity costs more than it saves


class Stage(NamedTuple):
    """Laws and signals in the order of their use, and a block of implicit variables with them."""

    defined: list[str]
    residuals: dict[str, Expr]


def stages_of(plant: Plant) -> list[Stage]:
    """The block triangular form: each stage reads only itself and those before it."""
    defined = plant.laws | plant.signals
    uses = {u: sorted(expr.symbols & defined.keys()) for u, expr in defined.items()}
    order = list(TopologicalSorter(uses).static_order() if any(uses.values()) else uses)
    if not plant.implicit:
        return [Stage(order, {})]
    residuals = _matched(plant)
    exprs = {u: defined[u] for u in order} | residuals
    names, index = list(exprs), {name: at for at, name in enumerate(exprs)}
    graph = nx.empty_graph(len(names), nx.DiGraph)
    for name, expr in exprs.items():
        graph.add_edges_from((index[s], index[name]) for s in sorted(expr.symbols & index.keys()))
    blocks, stages = nx.condensation(graph), [Stage([], {})]
    for block in nx.topological_sort(blocks):
        members = [names[at] for at in sorted(blocks.nodes[block]["members"])]
        own = {z: residuals[z] for z in members if z in residuals}
        if own or stages[-1].residuals:
            stages.append(Stage([], own))
        stages[-1].defined.extend(u for u in members if u in defined)
    return stages


def _matched(plant: Plant) -> dict[str, Expr]:
    """For each implicit variable, a residual of its own that depends on it."""
    names, residuals = list(plant.implicit), list(plant.residuals.values())
    reads = [plant.closure(each.symbols, plant.laws, stop=plant.implicit) for each in residuals]
    if all(z in read for z, read in zip(names, reads, strict=True)):
        return plant.residuals
    count = len(names)
    graph = nx.empty_graph(2 * count)
    graph.add_edges_from(
        (i, count + j) for i, z in enumerate(names) for j, read in enumerate(reads) if z in read
    )
    pairs = nx.bipartite.maximum_matching(graph, range(count))
    if len(pairs) < 2 * count:  # the equations are singular, as Newton's method will find
        return plant.residuals
    return {z: residuals[pairs[i] - count] for i, z in enumerate(names)}


def jacobian_of(plant: Plant) -> Jacobian:
    """Room for the Jacobian of the rates, with its columns coloured greedily."""
    n, columns = len(plant.rates), [*plant.rates, *plant.ranges]
    if n <= _DENSE:
        rows = [list(range(n))] * len(columns)
        colours, place, band = list(range(len(columns))), np.arange(n), n
    else:
        index, rows = {name: at for at, name in enumerate(columns)}, [[] for _ in columns]
        for i, (x, rate) in enumerate(plant.rates.items()):
            for name in plant.closure(rate.symbols | {x}, plant.laws) & index.keys():
                rows[index[name]].append(i)
        colours = _colours(rows[:n], 0)
        colours += _colours(rows[n:], max(colours) + 1)
        place, band = _banded(np.array([(i, j) for j in range(n) for i in rows[j]]).T, n)
    by_colour = sorted(range(len(columns)), key=colours.__getitem__)
    entries = np.array([(i, j, colours[j]) for j in by_colour for i in rows[j]], np.int64)
    return Jacobian(
        entries.reshape(-1, 3),
        np.zeros(len(entries)),
        np.array(colours, np.int64),
        max(colours[:n], default=-1) + 1,
        place.astype(np.int64),
        band,
        np.empty((n, n)),
        np.zeros(n, np.int64),
        np.zeros((3, len(columns))),
    )


def _banded(entries: Array, n: int) -> tuple[Array, int]:
    """Each state's place in the order of reverse Cuthill-McKee, and the bandwidth in that."""
    from scipy.sparse import csr_matrix
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    pattern = csr_matrix((np.ones(entries.shape[1]), tuple(entries)), shape=(n, n))
    place = np.argsort(reverse_cuthill_mckee(pattern))
    return place, int(np.ptp(place[entries], axis=0).max())


def _colours(columns: list[list[int]], first: int) -> list[int]:
    """Columns that share a row differ in colour."""
    taken: list[set[int]] = []
    found = []
    for rows in columns:
        colour = next((at for at, used in enumerate(taken) if used.isdisjoint(rows)), len(taken))
        if colour == len(taken):
            taken.append(set())
        taken[colour].update(rows)
        found.append(first + colour)
    return found
