"""The benchmarks of `run.py` that bear on a plant-wide study: python -m benchmarks.run study

Each returns its figures by label, and sets its work beside other work in the same run.
"""

import tempfile
import time
from pathlib import Path

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_resilience as pr


def _seconds_to_read(rows, path):
    """One block has a variable for each row, with a limit, an alarm and a trip."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    b = m.column = pyo.Block()
    b.T, b.steam = pyo.Var(range(rows), m.t, initialize=350), pyo.Var(m.t, initialize=1)
    b.dT = DerivativeVar(b.T, wrt=m.t)
    b.heat = pyo.Constraint(range(rows), m.t, rule=lambda b, n, t: b.dT[n, t] == b.steam[t] - 1)
    pr.annotate(b, inputs={"steam": (0, 2)}, start={}, time_units="s")
    lines = ["Tag,Variable,Safe low,Alarm high,Trip high,Safe high,Response time,Action"]
    lines += [f"TT-{n},column.T[{n}],300,370,380,400,5,column.steam = 0" for n in range(rows)]
    path.write_text("\n".join(lines))
    started = time.process_time()
    pr.read_limits(m, path)
    return time.process_time() - started


def reading_limits():
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "limits.csv"
        few, many = (min(_seconds_to_read(rows, path) for _ in range(5)) for rows in (15, 150))
    return {"15 rows, s": few, "150 rows, s": many, "150 / 15": many / few}


ROWS = [reading_limits]
