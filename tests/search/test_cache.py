"""One cache serves units and scenarios, and no result depends on it."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import pyomo_resilience as pr
from pyomo_resilience.model.digests import key_of
from pyomo_resilience.search import cache
from pyomo_resilience.search.scheduling import run_all
from testbed.plants.scenarios import study, tank
from tests.places import ROOT


def test_a_scenario_is_proved_again_only_if_its_problem_has_changed():
    m, blocked = tank(), next(s for s in study() if s.name == "blocked")
    pr.assess(m, [blocked], horizon=100)
    stricter = replace(blocked, name="stricter", required=99)
    reused = pr.assess(m, [stricter, blocked], horizon=100)
    assert len(cache.proofs) == 1
    m.tank.area.fix(11)
    larger = pr.assess(m, [blocked], horizon=100)[blocked.name]
    assert larger.time_to_limit == pytest.approx(1.1 * reused[blocked.name].time_to_limit, 1e-2)
    pr.clear_cache()
    assert len(cache.proofs) == 0
    assert reused.to_dict() == pr.assess(tank(), [stricter, blocked], horizon=100).to_dict()


def test_equal_tasks_are_run_once_and_each_function_has_its_own_results():
    calls, steps = [], []

    def double(x):
        calls.append(x)
        return 2 * x

    found = run_all(double, {"a": -1, "b": 2, "c": -1}, None, lambda: steps.append(1))
    assert (found, calls, len(steps)) == ({"a": -2, "b": 4, "c": -2}, [-1, 2], 3)
    assert run_all(abs, {"a": -1}) == {"a": 1}


def test_the_least_recently_used_entries_make_room():
    small = cache.ProofCache(4)
    small.put(b"a", "first", 2)
    small.put(b"b", "second", 2)
    small.get(b"a")
    small.put(b"c", "third", 1)
    assert [small.get(key) for key in (b"a", b"b", b"c")] == ["first", None, "third"]


def test_what_a_key_cannot_cover_whole_is_refused():
    with pytest.raises(TypeError, match="ndarray"):
        key_of({"values": np.zeros(10_000)})


@pytest.mark.slow
def test_a_key_is_the_same_in_another_process():
    script = "from pyomo_resilience.model.digests import key_of; print(key_of(set('abcdef')).hex())"
    there = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True)
    assert there.strip() == key_of(set("fedcba")).hex()
