"""A study's file holds what recurs once, and whatever is saved can be read."""

import json
import random

import pytest

import pyomo_resilience as pr
from pyomo_resilience.results.proof_file import expressions, fields
from pyomo_resilience.results.proof_file.fields import Field
from pyomo_resilience.results.proof_file.sharing import (
    MAX_EXPANSION,
    SECTIONS,
    SharingWriter,
    written_out,
)
from testbed.plants import cooled_train
from testbed.plants.scenarios import study, tank
from tests.places import SAVED

NAMES = ["$list", "$object", "0-1", 'a "quoted":', "é", "name"]


def through_a_file(*lists):
    """What is read back, and the length of the file."""
    writer = SharingWriter()
    sections = writer.sections(*([writer.entry(value) for value in each] for each in lists))
    text = ",".join(f'"{name}":[{",".join(entries)}]' for name, entries in sections.items())
    length = max(len(text), writer.least_length)
    return written_out(Field(json.loads(f"{{{text}}}"), ""), length).raw, length


def any_value(rng, seen, depth):
    """Often one that was seen before, whole or with one member changed."""
    if not depth:
        return rng.choice([None, True, 3, rng.random(), "x" * rng.randrange(90), [], {}, *NAMES])
    if seen[depth] and rng.random() < 0.6:
        found = rng.choice(seen[depth]).copy()
        if rng.random() < 0.5:
            key = rng.choice(list(found) if isinstance(found, dict) else range(len(found)))
            found[key] = any_value(rng, seen, depth - 1)
    else:
        found = [any_value(rng, seen, depth - 1) for _ in range(rng.choice([1, 2, 12]))]
        if rng.random() < 0.5:
            found = {rng.choice([*NAMES, f"k{at}"]): value for at, value in enumerate(found)}
    seen[depth].append(found)
    return found


@pytest.mark.parametrize("seed", range(12))
def test_any_values_come_back_in_their_order(seed):
    rng, seen = random.Random(seed), {depth: [] for depth in range(5)}
    lists = [[any_value(rng, seen, 4) for _ in range(count)] for count in (seed, 0, 1 + seed)]
    found, _ = through_a_file(*lists)
    assert json.dumps(found) == json.dumps(dict(zip(SECTIONS, lists, strict=True)))


def test_a_plant_costs_its_difference_from_the_others():
    states = [{"name": f"x{at}", "rate": [[f"{at}/7", [f"x{at}", 1]]]} for at in range(400)]
    plants = [{"states": [*states[:at], {"name": "y"}, *states[at + 1 :]]} for at in range(100)]
    found, length = through_a_file(plants, [], [])
    assert found["plants"] == plants and length < len(json.dumps(states)) + 100 * 100
    assert found["plants"][3]["states"][9] is found["plants"][4]["states"][9]


def test_a_file_that_shares_too_well_is_padded():
    scenario = {"variants": [{"evidence": "x" * 5000}] * 1000}
    found, length = through_a_file([], [], [scenario])
    assert found["scenarios"] == [scenario] and length > 5_000_000 / MAX_EXPANSION


DOUBLING = [[0], *({"$list": [f"{at}-{at}"] * 2} for at in range(60))]
EMPTY_AT_HEART = [{"$list": []}, *DOUBLING[1:]]


@pytest.mark.parametrize(
    ("shared", "entry", "message"),
    [
        (DOUBLING, 0, "over 16 times the file"),
        (EMPTY_AT_HEART, 0, "over 16 times the file"),
        ([0] * 5000, [{"$list": ["0-4999"]}] * 5000, "over 16 times the file"),
        ([{"$list": ["0-0"]}], 0, "no earlier entries"),
        ([1, 2], {"$list": ["1-0"]}, "no earlier entries"),
        ([1, 2], {"$list": [{"a": 1}]}, "a run such as"),
        ([1, 2], {"$list": "0-1"}, "a list of parts"),
        ([1, [[], 2]], {"$object": ["1-1"]}, "must be of pairs"),
        ([["a", 1]], {"$object": ["0-0", {"a": 2}]}, "a key twice"),
        (None, 0, "expected a list"),
    ],
)
def test_runs_that_are_malformed_or_stand_for_too_much_are_rejected(
    shared, entry, message, tmp_path
):
    top = {"format": "pyomo-resilience-proof", "version": 4, "plants": [], "operation": []}
    (path := tmp_path / "s.json").write_text(
        json.dumps(top | {"shared": shared, "scenarios": [entry]})
    )
    with pytest.raises(pr.CertificateError, match=message):
        pr.verify(path)


@pytest.mark.slow
def test_a_study_of_a_train_is_the_same_from_its_file_and_with_its_runs_written_out(tmp_path):
    m, path = cooled_train.train(6), tmp_path / "s.json"
    scenarios = [pr.Scenario(f"{at}", causes={f"r{at % 6}.valve": at / 12}) for at in range(8)]
    (found := pr.assess(m, scenarios, horizon=30)).save(path)
    again, top = pr.verify(path, m), json.loads(path.read_text())
    assert again.to_dict() == found.to_dict() and top["shared"]
    again.save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == path.read_text()

    plain = written_out(Field(top, ""), path.stat().st_size).raw
    path.write_text(json.dumps(plain))
    assert pr.verify(path) == found and len(plain["scenarios"][0]["witness"]["corner"]) == 24
    plain["scenarios"][0]["witness"]["corner"] = "l?"
    path.write_text(json.dumps(plain))
    with pytest.raises(pr.CertificateError, match="is missing"):
        pr.verify(path)


@pytest.fixture(scope="module")
def assessed():
    return pr.assess(tank(), study(), horizon=100)


def test_a_study_that_is_too_long_for_one_file_is_saved_in_several(assessed, tmp_path, monkeypatch):
    assessed.save(path := tmp_path / "s.json")
    before = path.read_bytes()
    (tmp_path / "s.1.json").write_text("the user's own")
    monkeypatch.setattr(fields, "MAX_BYTES", len(before) - 1)
    with pytest.raises(pr.CertificateError, match=r"are saved in \S*s.2.json, \S*s.3.json"):
        assessed.save(path)
    assert path.read_bytes() == before and (tmp_path / "s.1.json").read_text() == "the user's own"
    assert {**pr.verify(tmp_path / "s.2.json"), **pr.verify(tmp_path / "s.3.json")} == {**assessed}


def test_a_scenario_that_no_file_can_hold_costs_no_other(tmp_path):
    first, second = study()[:2]
    unfit = pr.Scenario("x" * (fields.MAX_TEXT + 1), causes=second.causes)
    with pytest.raises(pr.CertificateError, match="other scenarios are saved.*No file can hold 'x"):
        pr.assess(tank(), [first, unfit], horizon=100).save(tmp_path / "s.json")
    assert [path.name for path in tmp_path.iterdir()] == ["s.1.json"]
    assert list(pr.verify(tmp_path / "s.1.json")) == [first.name]


def test_a_report_that_verify_would_refuse_is_not_written(tmp_path, monkeypatch):
    report = pr.verify(SAVED / "version-1" / "limits.json")
    monkeypatch.setattr(expressions, "MAX_DEGREE", 0)
    with pytest.raises(pr.CertificateError, match="not written.*The results stand"):
        report.save(tmp_path / "r.json")
    assert not list(tmp_path.iterdir())
