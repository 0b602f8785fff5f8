"""`assess(cache=...)`: a study goes on where it stopped, and trusts nothing that it kept."""

import json
import pickle
from concurrent.futures import ProcessPoolExecutor

import pytest

import pyomo_resilience as pr
from pyomo_resilience.reading.scenarios import sweeps
from pyomo_resilience.search.cycles import disturbed
from pyomo_resilience.search.scenarios import safeguards
from testbed.plants.scenarios import study, tank


@pytest.fixture
def searches(monkeypatch):
    """The problems that are searched. Setting `most` interrupts the one after that many."""

    class Searches(list):
        most = None

    found, search = Searches(), safeguards.prove_scenario

    def counted(problem, *others):
        if len(found) == found.most:
            raise KeyboardInterrupt
        found.append(problem)
        return search(problem, *others)

    monkeypatch.setattr(safeguards, "prove_scenario", counted)
    return found


def assessed(folder, scenarios, m=None):
    pr.clear_cache()  # as in a new process
    return pr.assess(m or tank(), scenarios, horizon=100, cache=folder)


def floods(*feeds):
    return [pr.Scenario(f"Feed {feed}", causes={"tank.feed": feed}) for feed in feeds]


def test_an_interrupted_study_goes_on_where_it_stopped(tmp_path, searches):
    searches.most = 2
    with pytest.raises(KeyboardInterrupt):
        assessed(tmp_path / "kept", floods(3, 4, 5))
    searches.most = None
    assessed(tmp_path / "kept", floods(3, 4, 5))
    assert len(searches) == 3


@pytest.mark.slow
def test_a_resumed_study_saves_the_same_file_as_one_that_ran_through(tmp_path, searches):
    assessed(tmp_path / "kept", study()).save(tmp_path / "first.json")
    searches.most = len(searches)
    assessed(tmp_path / "kept", study()).save(tmp_path / "again.json")
    assert (tmp_path / "again.json").read_text() == (tmp_path / "first.json").read_text()


def test_a_review_searches_for_nothing_twice(tmp_path, searches):
    first = assessed(tmp_path, study()[:1]).to_dict(review=True)
    assert len(searches) > 3
    searches.most = len(searches)
    assert assessed(tmp_path, study()[:1]).to_dict(review=True) == first


@pytest.mark.slow
def test_a_review_uses_the_executor_while_it_is_open(tmp_path, searches):
    def reviewed(found):
        text = found.to_html(plots=0)
        found.save(tmp_path / "proof.json")
        return text, (tmp_path / "proof.json").read_bytes()

    with ProcessPoolExecutor(1) as pool:
        early, late = (pr.assess(tank(), study()[:2], horizon=100, executor=pool) for _ in "ab")
        there = reviewed(early)
    assert not searches
    assert reviewed(late) == there and searches
    assert pickle.loads(pickle.dumps(early)).verdict is early.verdict


def test_a_changed_plant_is_proved_again(tmp_path):
    assessed(tmp_path, floods(4))
    (smaller := tank()).tank.area.fix(5)
    time = assessed(tmp_path, floods(4), smaller)["Feed 4"].time_to_limit
    assert time == pr.assess(smaller, floods(4), horizon=100)["Feed 4"].time_to_limit < 10


@pytest.mark.parametrize("damage", ["torn", "longer", "another's", "no list", "binary"])
def test_a_damaged_file_changes_no_result(tmp_path, searches, damage):
    true = assessed(tmp_path / "own", floods(4))["Feed 4"].time_to_limit
    assessed(tmp_path / "other", floods(1))
    (own,), (other,) = (list((tmp_path / name).iterdir()) for name in ("own", "other"))
    entries = json.loads(own.read_text())
    entries[0][1][0] = 100.0
    own.write_bytes(
        {
            "torn": own.read_bytes()[:50],
            "longer": json.dumps(entries).encode(),
            "another's": other.read_bytes(),
            "no list": b"7",
            "binary": b"\xff\xfe",
        }[damage]
    )
    assert assessed(tmp_path / "own", floods(4))["Feed 4"].time_to_limit == true < 100
    assert len(searches) == 3


def test_a_folder_that_cannot_be_used_is_refused_before_the_work(tmp_path, searches):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(pr.ModelError, match="cannot keep files in"):
        assessed(tmp_path / "file", floods(4))
    assert not searches and (tmp_path / "file").read_text() == "mine"


def test_an_absurd_sweep_is_refused_with_its_true_size(monkeypatch):
    count = len(pr.sweep(tank(), pairs=True))
    monkeypatch.setattr(sweeps, "MOST_SCENARIOS", count - 1)
    with pytest.raises(pr.ModelError, match=f"would have {count} scenarios"):
        pr.sweep(tank(), pairs=True)


def test_disturbed_operation_is_kept_and_sought_again_if_edited(tmp_path, monkeypatch):
    laws, search = [], disturbed.swing_of
    monkeypatch.setattr(disturbed, "swing_of", lambda law: laws.append(law) or search(law))
    m = tank(disturbances={"feed": (0.5, 1.5)})

    def time():
        return assessed(tmp_path, floods(4), m)["Feed 4"].time_to_limit

    first = time()
    assert (time(), len(laws)) == (first, 1)
    for path in tmp_path.iterdir():
        path.write_text(path.read_text().replace("5", "6"))
    assert (time(), len(laws)) == (first, 2)
