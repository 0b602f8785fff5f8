"""A review of many scenarios with many safeguards does not list each under each."""

import openpyxl
import pytest

import pyomo_resilience as pr
from testbed.plants.safeguards import from_rates

COUNT = 10


@pytest.mark.slow
def test_what_nearly_all_scenarios_share_is_said_once(tmp_path):
    """Each tank rises at its feed, from 1. Only one is fed enough to pass 5, in 4 s."""
    levels, feeds = ([f"{name}{at}" for at in range(COUNT)] for name in ("h", "feed"))
    m = from_rates(
        lambda x, u: [u[feed] for feed in feeds],
        dict.fromkeys(levels, 1),
        dict.fromkeys(feeds, 0),
        dict.fromkeys(levels, (0, 5)),
    )
    trips = [
        pr.Trip(h, below=0.5 + at / 100, delay=1, actions={feed: 1})
        for at, (h, feed) in enumerate(zip(levels, feeds, strict=True))
    ]
    scenarios = [
        pr.Scenario(feed, causes={feed: 1 if feed == "feed3" else 0.1}, trips=trips)
        for feed in feeds
    ]
    study = pr.assess(m, scenarios, horizon=10)
    study.to_excel(tmp_path / "review.xlsx")
    book = openpyxl.load_workbook(tmp_path / "review.xlsx")
    sheets = {s.title: list(s.iter_rows(min_row=2, values_only=True)) for s in book.worksheets}

    rows = {row[0]: row for row in sheets["Trips"] if row[0] in feeds}
    assert len(rows) == sum(row[0] in feeds for row in sheets["Trips"]) == COUNT
    assert rows["feed3"][1].startswith("no: the trip") and "h3 ≤" in str(rows["feed3"])
    assert rows["feed0"][1].startswith("not needed") and "9 other trips" in str(rows["feed0"])

    sentence = "A trip at h7 ≤ 0.57 sets feed7 to 1 within 1 s."
    assert [row for row in sheets["Details"] if sentence in str(row[2])] == [
        ("Every scenario", "Given", f"{sentence} Not in 'feed7'."),
        ("feed7", "Not true here", f"“{sentence}”"),
    ]
    assert study.to_html(plots=0).count(sentence) == 2
    assert [row[3:5] for row in sheets["Limits"] if row[2] == "h7"] == [
        ("≥ 0", "0.57"),
        ("≤ 5", "–"),
    ]
