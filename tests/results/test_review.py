"""The review document: its head, its trips, its workbook, and the whole way from the tables."""

import csv
import datetime
import re
from dataclasses import replace

import nbformat
import openpyxl
import pytest
from nbclient import NotebookClient

import pyomo_resilience as pr
from pyomo_resilience.cli import main
from pyomo_resilience.flowsheets import cooled_reactor, saponification
from testbed.plants.scenarios import tank
from tests.places import DOCS
from tests.reading.tables.limit_files import csv_file
from tests.reading.tables.office import resaved
from tests.results import reports
from tests.results.browsing import texts

pytestmark = pytest.mark.slow

EVERY_SHEET = "csv:Text - txt - csv (StarCalc):44,34,76,1,,0,false,true,false,false,false,-1"


def sheet(path, title):
    """By the first cell of each row."""
    header, *rows = openpyxl.load_workbook(path)[title].values
    return {row[0]: dict(zip(header, row, strict=True)) for row in rows}


def digest(result):
    return re.search("SHA-256 ([0-9a-f]{64})", result.to_html(plots=0))[1]


def test_the_tour_and_the_command_take_the_cooled_reactors_tables_to_a_review(request, tmp_path):
    """The truths are SciPy's, on hand-written equations, from the top of the normal band.

    The review takes a minute, so the command goes on from the proofs that the notebook has kept.
    """
    notebook = nbformat.read(DOCS / "tour.ipynb", as_version=4)
    NotebookClient(notebook, timeout=None, resources={"metadata": {"path": tmp_path}}).execute()
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert outputs[-1]["text"] == "CERTIFIED\n"  # by verify
    assert {"review.html", "review.xlsx", "proof.json"} <= {p.name for p in tmp_path.iterdir()}

    html, book = tmp_path / "page.html", tmp_path / "book.xlsx"
    tables = ["--limits", cooled_reactor.LIMITS, "--causes", cooled_reactor.CAUSES]
    arguments = ["assess", cooled_reactor.__name__, *tables, "--html", html, "--excel", book]
    arguments += ["--horizon", "6 h", "--cache", tmp_path / "proofs"]
    assert main(list(map(str, arguments))) == 0

    times, trips = sheet(book, "Scenarios"), sheet(book, "Trips")
    spoofed = times["TT-101 reads low"]
    assert 3300 < spoofed["Safe for [s]"] <= 3411.8 == round(spoofed["Fails at [s]"], 1)
    assert (spoofed["Required"], spoofed["Limit"]) == ("30 min", "TT-101 ≤ 80 °C")
    for name in ("Loss of cooling", "Rich feed", "Cooling valve hijacked"):
        assert times[name]["Safe for [s]"] == 21_600
    assert 3300 < trips["Loss of cooling"]["Process safety time [s]"] <= 3411.8
    findings = [
        trips[n]["Within half?"] for n in ("Loss of cooling", "Rich feed", "TT-101 reads low")
    ]
    assert findings == ["yes", "not needed", "no: the limit comes before the trip point"]

    page = request.getfixturevalue("browser").new_page()  # its event loop would hinder the notebook
    page.goto(html.as_uri())
    head = ["Unit 100", datetime.date.today().isoformat(), f"pyomo-resilience {pr.__version__}"]
    assert texts(page, ".cover dd")[:3] == head
    assert (
        texts(page, ".cover dd")
        == [row[1] for row in openpyxl.load_workbook(book)["Review"].values][:4]
    )
    shown = [cell for row in times.values() for cell in list(row.values())[:8]]
    assert texts(page, ".scenarios td") == shown
    assert "Runaway; the relief valve lifts" in texts(page, ".limits td")
    peaks = [float(t) + 273.15 for t in re.findall(r"peaks at (\S+) °C", page.inner_text("body"))]
    assert {round(peak, 1) for peak in peaks} == {349.5, 336.3}
    assert "'TT-101 reads low'" in page.inner_text(".banner") and "Signature" in texts(page, "th")
    page.set_viewport_size({"width": 390, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    page.set_viewport_size({"width": 688, "height": 1000})  # A4, less its margins
    page.emulate_media(media="print")
    assert page.evaluate("document.documentElement.scrollWidth") <= 688
    assert page.pdf().startswith(b"%PDF")


def test_a_trips_response_against_half_of_the_time_without_it(tmp_path):
    """With its drain shut the level needs 35 min to its limit, and 20 of them after the trip."""
    trip = pr.Trip("tank.level", above=7, delay=0, actions={"tank.feed": 0})
    trips = {
        "quick": replace(trip, delay=9),
        "middling": replace(trip, delay=15),
        "slow": replace(trip, delay=18),
        "weak": replace(trip, delay=1, actions={"tank.feed": 0.9}),
        "overridden": replace(trip, actions={"tank.drain": 2}),
    }
    scenarios = [pr.Scenario(n, causes={"tank.drain": 0}, trips=[t]) for n, t in trips.items()]
    pr.assess(tank(), scenarios, horizon=100).to_excel(tmp_path / "trips.xlsx")
    rows = sheet(tmp_path / "trips.xlsx", "Trips")
    assert {name: rows[name]["Within half?"] for name in trips} == {
        "quick": "yes",
        "middling": "from the failure, yes; from the trip point, not proved",
        "slow": "no",
        "weak": "yes, but the trip is not proved to hold the limit",
        "overridden": "no: the trip changes nothing",
    }
    assert 34 < rows["quick"]["Process safety time [min]"] <= 35
    assert 19 < rows["quick"]["Left after the trip point [min]"] <= 20


@pytest.mark.parametrize(("response", "finding"), [("9 min", "yes"), ("11 min", "not proved")])
def test_a_units_response_against_half_of_its_time_to_a_limit(tmp_path, response, finding):
    m = tank(start=None)
    header = ["Variable", "Safe low", "Normal low", "Normal high", "Safe high", "Response time"]
    pr.read_limits(m, csv_file(tmp_path, [header, ["tank.level", 1, 3, 7, 9, response]]))
    pr.analyze(m).to_excel(tmp_path / "unit.xlsx")
    row = sheet(tmp_path / "unit.xlsx", "Trips")["tank"]
    assert row["Within half?"] == finding and row["Process safety time [min]"] == pytest.approx(20)


def test_libreoffice_opens_the_workbook_and_runs_no_name(tmp_path):
    report, path = reports.hostile(), tmp_path / "book.xlsx"
    report.to_excel(path, plant="=2+2\x07")
    cells = (cell for page in openpyxl.load_workbook(path) for row in page.rows for cell in row)
    assert {cell.data_type for cell in cells} == {"s", "n"}
    folder = resaved(path, EVERY_SHEET)
    with open(folder / "book-Units.csv", encoding="utf-8") as file:
        times = {row["Unit"]: float(row["Safe for [model time]"]) for row in csv.DictReader(file)}
    assert times == pytest.approx({name: unit.safety_time for name, unit in report.items()})
    assert "Plant,=2+2" in (folder / "book-Review.csv").read_text(encoding="utf-8")


def test_the_digest_follows_the_model_and_survives_saving(tmp_path):
    shut = [pr.Scenario("shut", causes={"tank.drain": 0})]
    for prove in (pr.analyze, lambda m: pr.assess(m, shut, horizon=10)):
        (found := prove(tank())).save(tmp_path / "proof.json")
        (larger := tank()).tank.area.fix(11)
        assert digest(found) == digest(pr.verify(tmp_path / "proof.json")) != digest(prove(larger))


def test_limits_and_axes_have_the_units_that_the_model_declares(show):
    page = show(pr.analyze(saponification.annotated()), plots=1, plant="<Train 1>")
    assert "302 to 318 K" in texts(page, ".units td") and "≤ 320 K" in texts(page, ".limits td")
    assert texts(page, "h1") == ["Safety and recovery times: <Train 1>"]
    picture = page.evaluate("atob(document.images[0].src.split(',')[1])")
    assert "outlet.temperature [K]" in picture and re.search(r"time \[m?s\]", picture)
