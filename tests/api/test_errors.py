"""A scenario that raises an error spoils no other."""

import csv
import errno
import io
import json
import os
import pickle
import sys
import tempfile
from dataclasses import replace

import openpyxl
import pytest

import pyomo_resilience as pr
from pyomo_resilience.cli import main
from pyomo_resilience.cli.executors import executor_for
from pyomo_resilience.search.scenarios import findings, proving
from testbed.plants.scenarios import tank

# With the drain shut the level rises by 0.1 a minute, from at most 5.5 to its limit of 9.
SHUT = pr.Scenario("shut", causes={"tank.drain": 0}, required=30)
OPEN = pr.Scenario("open", causes={"tank.drain": 2}, required=30)
UNREAD = pr.Scenario("<b>unread", sensors={"tank.area": 1}, required="0.5 h")
PLANT = """
from testbed.plants.scenarios import tank as build
import pyomo_resilience as pr
horizon = 50
scenarios = [
    pr.Scenario("shut", causes={"tank.drain": 0}, required=30),
    pr.Scenario("unread", sensors={"tank.area": 1}),
]
"""


def assert_only_one_is_lost(study, name, said):
    lost, shut = study[name], study["shut"]
    assert list(study)[0] == name and study.verdict is pr.Verdict.NOT_CERTIFIED
    assert (lost.verdict, lost.outcome) == (pr.Verdict.NOT_CERTIFIED, pr.Outcome.UNDECIDED)
    assert lost.time_to_limit == 0 and said in lost.error and said in lost.reasons[0]
    assert shut.verdict is pr.Verdict.CERTIFIED and shut.error is None
    assert 34 < shut.time_to_limit <= 35


@pytest.fixture
def study():
    return pr.assess(tank(), [SHUT, UNREAD], horizon=50)


def test_a_failure_that_cannot_be_read_has_a_result_that_claims_nothing(study, caplog):
    assert_only_one_is_lost(study, UNREAD.name, "reaches nothing")
    assert "The study goes on without" in caplog.get_records("setup")[0].message
    lost = study[UNREAD]
    assert (lost.required, lost.process_safety_time, lost.layers()) == (30, 0, [])
    assert lost.peak("tank.level").proved == float("inf") and not lost.witness.is_real
    assert pickle.loads(pickle.dumps(study)) == study


def test_every_output_says_what_happened(study, tmp_path):
    for text in (str(study), study.to_text(), study.to_html(plots=0), study._repr_html_()):
        text = " ".join(text.split())
        assert "reaches nothing" in text and "Every other scenario stays inside" in text
    assert "<b>unread" not in study.to_html(plots=0)
    data = json.loads(json.dumps(study.to_dict(review=True)))
    assert data["verdict"] == "NOT_CERTIFIED"
    assert [each.get("error", "")[:10] for each in data["scenarios"].values()] == ["ModelError", ""]
    rows = list(csv.DictReader(io.StringIO(study.to_csv())))
    assert [row["verdict"] for row in rows] == ["NOT_CERTIFIED", "CERTIFIED"]
    study.to_excel(tmp_path / "review.xlsx")
    book = openpyxl.load_workbook(tmp_path / "review.xlsx")
    rows = [row[:2] for row in book.worksheets[0].iter_rows(min_row=2, values_only=True)]
    assert rows == [(UNREAD.name, "NOT CERTIFIED"), ("shut", "CERTIFIED")]
    assert "reaches nothing" in book["Details"]["C2"].value


def test_the_proof_file_verifies_and_keeps_the_error(study, tmp_path):
    study.save(path := tmp_path / "proof.json")
    verified = pr.verify(path, tank(), scenarios=[SHUT, UNREAD])
    assert verified == study and not study.changes(path)
    mended = pr.assess(tank(), [SHUT, pr.Scenario(UNREAD.name)], horizon=50)
    assert "was not assessed, because of an error" in mended.changes(path)[-1]
    data = json.loads(path.read_text())
    del data["errors"]
    path.write_text(json.dumps(data))
    with pytest.raises(pr.CertificateError, match="claims"):
        pr.verify(path)


@pytest.mark.parametrize(
    ("mistake", "said"),
    [
        ({"causes": {"tank.drian": 0}}, "unknown key"),
        ({"causes": {"tank.level": 3}}, "is a state"),
        ({"causes": SHUT.causes, "alarms": [pr.Alarm("tank.level", above=12)]}, "beyond its limit"),
    ],
)
def test_a_mistake_in_a_name_or_a_safeguard_is_raised_before_any_proof(mistake, said, tmp_path):
    with pytest.raises(pr.ModelError, match=said):
        pr.assess(tank(), [SHUT, pr.Scenario("it", **mistake)], horizon=50, cache=tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "mistake",
    [
        {"causes": {"tank.drain": pr.Ramp(0, "5 min")}},
        {"sensors": UNREAD.sensors, "required": "5 h"},
    ],
)
def test_a_time_that_cannot_be_converted_is_raised_before_any_proof(mistake, tmp_path):
    scenarios = [pr.Scenario("it", **mistake), SHUT]
    with pytest.raises(pr.ModelError, match="no units to convert to"):
        pr.assess(tank(time_units=None), scenarios, horizon=50, cache=tmp_path)
    assert not list(tmp_path.iterdir())


def test_the_error_is_raised_if_no_scenario_has_a_result():
    other = pr.Scenario("other", sensors={"tank.area": 2})
    for scenarios in ([UNREAD], [UNREAD, other]):
        with pytest.raises(pr.ModelError, match="'<b>unread': The error of the sensor"):
            pr.assess(tank(), scenarios, horizon=50)


def failing_with_the_drain_open(monkeypatch, fail):
    usual = proving._search_each

    def _search_each(given):
        problem = given[0][0][0]
        is_open = problem.mode.stuck["tank.drain"].value == 2
        return fail() if is_open else usual(given)

    _search_each.__module__, _search_each.__qualname__ = usual.__module__, usual.__qualname__
    monkeypatch.setattr(proving, "_search_each", _search_each)


def test_an_error_in_one_proof_leaves_the_others_proved_and_kept(monkeypatch, tmp_path):
    failing_with_the_drain_open(monkeypatch, lambda: 1 / 0)
    study = pr.assess(tank(), [OPEN, SHUT], horizon=50, cache=tmp_path)
    assert_only_one_is_lost(study, "open", "ZeroDivisionError")
    assert len(list(tmp_path.iterdir())) == 1


def test_any_message_can_be_saved(monkeypatch, tmp_path):
    failing_with_the_drain_open(monkeypatch, lambda: getattr(SHUT, "\0exp"))
    pr.assess(tank(), [OPEN, SHUT], horizon=50).save(path := tmp_path / "proof.json")
    assert_only_one_is_lost(pr.verify(path), "open", "AttributeError")


def test_a_cache_that_fills_up_costs_no_result(monkeypatch, tmp_path):
    def full(*args, **kwargs):
        raise OSError(errno.ENOSPC, "No space left on device")

    study = pr.assess(tank(), [SHUT, OPEN], horizon=50, cache=tmp_path)
    monkeypatch.setattr(tempfile, "TemporaryFile", full)
    assert study.to_dict(review=True)["verdict"] == "CERTIFIED"


def test_a_proof_that_its_witness_contradicts_certifies_nothing(monkeypatch):
    def too_good(question, *args, usual=proving._answer_of):
        found = usual(question, *args)
        return replace(found, time_to_limit=50.0) if question.scenario.name == "open" else found

    monkeypatch.setattr(proving, "_answer_of", too_good)
    assert_only_one_is_lost(pr.assess(tank(), [OPEN, SHUT], horizon=50), "open", "SoundnessError")


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the workers must inherit the patch")
def test_a_worker_that_dies_loses_only_its_own_scenario(monkeypatch):
    failing_with_the_drain_open(monkeypatch, lambda: os._exit(1))
    layers_of, main_process = findings.layers_of, os.getpid()

    def dying_in_the_review(answer):
        if answer.question.scenario.name == "0.9" and os.getpid() != main_process:
            os._exit(1)
        return layers_of(answer)

    monkeypatch.setattr(findings, "layers_of", dying_in_the_review)
    others = [pr.Scenario(str(to), causes={"tank.drain": to}) for to in (0.9, 1.1)]
    with executor_for(2, None) as executor:
        study = pr.assess(tank(), [SHUT, OPEN, *others], horizon=50, executor=executor)
        assert_only_one_is_lost(study, "open", "WorkerError")
        assert [study[each].verdict.name for each in others] == ["CERTIFIED"] * 2
        study.to_csv()
    assert [name for name, result in study.items() if result.error] == ["open", "0.9"]


def test_a_contradiction_in_the_review_takes_the_verdict_away(monkeypatch):
    def peak_of(answer, *args, usual=findings.peak_of):
        if answer.question.scenario.name == "open":
            raise pr.SoundnessError("A trajectory passes the proved peak.")
        return usual(answer, *args)

    study = pr.assess(tank(), [SHUT, OPEN], horizon=50)
    assert study.verdict is pr.Verdict.CERTIFIED
    monkeypatch.setattr(findings, "peak_of", peak_of)
    assert "trust no other result" in study.to_html(plots=0)
    assert_only_one_is_lost(study, "open", "SoundnessError")


def test_the_command_writes_its_files_and_says_that_the_input_was_bad(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "two_failures.py").write_text(PLANT)
    asked = ["--save", "p.json", "--json", "--peak", "tank.level"]
    assert main(["assess", "two_failures.py", *asked]) == 2
    said = capsys.readouterr()
    assert json.loads(said.out)["scenarios"]["shut"]["verdict"] == "CERTIFIED"
    assert "nothing is proved of 'unread'" in said.err
    assert main(["verify", "p.json", "--model", "two_failures.py"]) == 1
