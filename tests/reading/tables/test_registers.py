"""Registers as plants keep them give the safeguards that one would write by hand."""

import random
from dataclasses import replace

import pyomo.environ as pyo
import pytest

import pyomo_resilience as pr
from pyomo_resilience.flowsheets import cooled_reactor
from pyomo_resilience.reading.annotation.resolution import annotation_of
from pyomo_resilience.reading.tables.importing import import_tables
from pyomo_resilience.results.units.tables import trips_table
from testbed.plants.scenarios import tank
from tests.reading.tables.limit_files import xlsx_file
from tests.reading.tables.office import resaved

ALARM = pr.Alarm("reactor.T", above=338.15)
TRIP = pr.Trip("reactor.T", above=343.15, delay=20, actions={"reactor.feed": 0})
STOP = "reactor.feed = 0"
BY_LEVEL, BY_ROW = ("TT-101 H", "TT-101 HH"), ("TAH-101", "TSHH-101")
WIDE = "Tag,Variable,Units,Alarm high,Trip high,Safe high,Response time"
LAYOUTS = {
    "comparison signs": f"{WIDE},Action\nTT-101,reactor.T,°C,> 65,≥ 70,< 80,< 20 s,{STOP}",
    "a control system's names": f"""Tag,Variable,EU,PVHI,PVHH,Safe high,Response time,Action
        TT-101,reactor.T,°C,65,70,80,20 s,{STOP}""",
    "a fieldbus's names": f"""Tag,Variable,EU,HI_LIM,HI_HI_LIM,Safe high,Response time,Action
        TT-101,reactor.T,°C,65,70,80,20 s,{STOP}""",
    "Hi beside HiHi": f"""Tag,Variable,EU,LoLo,Lo,Hi,HiHi,Safe high,Response time,Action
        TT-101,reactor.T,°C,,,65,70,80,20 s,{STOP}""",
    "a header of three rows": f"""Tag,Variable,Alarm,,Trip,,Safe high,Response time,Action
        ,,Low,High,Low,High,,,
        ,,°C,°C,°C,°C,°C,s,
        TT-101,reactor.T,,65,,70,80,20,{STOP}""",
    "groups above the header": f""",,,Alarm,,Trip,,,,
        Tag,Variable,Units,L,H,L,H,Safe high,Response time,Action
        TT-101,reactor.T,°C,,65,,70,80,20 s,{STOP}""",
    "one group of set points": f"""Tag,Variable,Set points,,Safe high,Response time,Action
        ,,H,HH,,,

        -,-,[°C],[°C],[°C],[s],-
        TT-101,reactor.T,65,70,80,20,{STOP}""",
    "a matrix": f"{WIDE},{STOP},reactor.valve = 1\nTT-101,reactor.T,°C,65,70,80,20 s,X,",
    "a matrix of values": f"{WIDE},reactor.feed\nTT-101,reactor.T,°C,65,70,80,20 s,0",
    "a matrix under a group": f"""{WIDE},Effects,
        ,,,,,,,reactor.valve = 1,{STOP}
        TT-101,reactor.T,°C,65,70,80,20 s,no,✓""",
    "a row for each parameter": f"""Tag,Variable,Parameter,Value,Units,Response time,Action
        TT-101,reactor.T,PVHI,65,°C,,
        TT-101,,PVHH,70,°C,20 s,{STOP}
        TT-101,,Safe high,80,°C,,
        FT-900,none,PVHI,12,,,""",
    "a row for each tag": f"""{WIDE},Action
        TAH-101,reactor.T,°C,65,,80,,
        TSHH-101,reactor.T,°C,,70,80,20 s,{STOP}""",
    "types for each tag": f"""Tag,Description,Variable,Type,Setpoint,Units,Response time,Action
        TAH-101,Temperature high,reactor.T,High,65,°C,,
        TSHH-101,Temperature high high,reactor.T,Trip,70,°C,20 s,{STOP}
        T-101,Design temperature,reactor.T,Safe high,80,°C,,""",
    "letters for each tag": f"""Tag,Variable,Set point,Units,Safe high,Response time,Action
        TAH-101,reactor.T,65,°C,80,,
        TSHH-101,reactor.T,70,°C,,20 s,{STOP}""",
}


def written(folder, text, name="limits.csv"):
    (folder / name).write_text("\n".join(map(str.strip, text.splitlines())), encoding="utf-8")
    return folder / name


def rows_of(text):
    return [line.strip().split(",") for line in text.splitlines()]


def imported(path, causes=None, m=None):
    if m is None:
        m = cooled_reactor.annotated()
        pr.annotate(m.reactor, inputs={"valve": (0, 1)}, start={}, time_units="s")
    return import_tables(m, path, causes), annotation_of(m.reactor)


def with_tags(tags):
    return [replace(each, tag=tag) for each, tag in zip((ALARM, TRIP), tags, strict=True)]


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_alarm_trip_and_limit(tmp_path, layout):
    text = LAYOUTS[layout]
    for path in (written(tmp_path, text), xlsx_file(tmp_path, Register=rows_of(text))):
        tables, annotation = imported(path)
        assert tables.safeguards == with_tags(BY_ROW if "each tag" in layout else BY_LEVEL)
        assert annotation.limits == {"T": (None, 353.15)}


@pytest.mark.parametrize("seed", range(4))
def test_the_order_of_rows_and_columns_changes_no_safeguard(tmp_path, seed):
    rng = random.Random(seed)
    layout = rng.choice([name for name in LAYOUTS if "for each" in name])
    header, *rows = rows_of(LAYOUTS[layout])
    order = rng.sample(range(len(header)), len(header))
    lines = (",".join(row[at] for at in order) for row in (header, *rng.sample(rows, len(rows))))
    tables, _ = imported(written(tmp_path, "\n".join(lines)))
    assert tables.safeguards == with_tags(BY_ROW if "each tag" in layout else BY_LEVEL)


def test_a_header_of_merged_cells(tmp_path):
    def merge(sheet):
        for cells in ("A1:A3", "B1:B3", "C1:D1", "E1:F1", "G1:G2", "H1:H2", "I1:I3"):
            sheet.merge_cells(cells)

    path = xlsx_file(tmp_path, merge, Limits=rows_of(LAYOUTS["a header of three rows"]))
    assert imported(path)[0].safeguards == with_tags(BY_LEVEL)


def test_a_matrix_on_a_sheet_or_in_a_file_of_its_own(tmp_path):
    register = "Tag,Variable,Units,H,HH,Safe high\nTT-101,reactor.T,°C,65,70,80"
    matrix = f"Cause,Response time,{STOP}\nTT-101 HH,20 s,X"
    foreign = "Tag,H,HH\nPT-900,5,6"
    sheets = {"C&E": rows_of(matrix), "Other": rows_of(foreign), "Set points": rows_of(register)}
    tables, _ = imported(xlsx_file(tmp_path, **sheets))
    assert tables.safeguards == with_tags(BY_LEVEL)
    assert any("'Other'" in each.what and each.has_numbers for each in tables.unused)
    files = [written(tmp_path, matrix, "matrix.csv"), written(tmp_path, register)]
    assert imported(files)[0].safeguards == with_tags(BY_LEVEL)


def test_an_export_with_no_variables_uses_the_models_tags(tmp_path):
    m = cooled_reactor.build()
    pr.annotate(m.reactor, limits={"T": (None, 353.15)}, tags={"T": "TT-101"}, time_units="s")
    path = written(tmp_path, f"Tag,EU,PVHI,PVHH,Delay,Action\nTT-101,°C,65,70,20 s,{STOP}")
    assert imported(path, m=m)[0].safeguards == with_tags(BY_LEVEL)


def test_one_row_with_an_operator_a_trip_that_resets_and_a_relief(tmp_path):
    text = f"""{WIDE},Action,Stroke time,Reset,Operator time,Operator action,Relief,Reseat,\
Relief action
        TT-101,reactor.T,°C,65,70,80,2 s,{STOP},,60,10 min,reactor.valve=1 in 1 min,75,72,{STOP}"""
    stop = {"reactor.feed": 0}
    opening = {"reactor.valve": pr.Ramp(1, 60)}
    assert imported(written(tmp_path, text))[0].safeguards == [
        replace(ALARM, delay=600, actions=opening, tag="TT-101 H"),
        replace(TRIP, delay=2, reset=333.15, tag="TT-101 HH"),
        pr.Relief("reactor.T", above=348.15, reseat=345.15, actions=stop, tag="TT-101 PSV"),
    ]


def test_a_row_for_each_of_them(tmp_path):
    text = f"""Tag,Variable,Set point,Units,Safe high,Reseat,Response time,Stroke time,Action
        TAH-101,reactor.T,65,°C,80,,10 min,,{STOP}
        TAL-101,reactor.T,40,°C,,,5 min,,Check the feed
        TSHH-101,reactor.T,70,°C,,,2 s,20 s,{STOP}
        TSV-101,reactor.T,75,°C,,72,,,{STOP}"""
    stop = {"reactor.feed": 0}
    assert imported(written(tmp_path, text))[0].safeguards == [
        replace(ALARM, delay=600, actions=stop, tag="TAH-101"),
        pr.Alarm("reactor.T", below=313.15, tag="TAL-101"),
        replace(TRIP, delay=2, actions={"reactor.feed": pr.Ramp(0, 20)}, tag="TSHH-101"),
        pr.Relief("reactor.T", above=348.15, reseat=345.15, actions=stop, tag="TSV-101"),
    ]


VOTED = "Tag,Variable,Units,Trip high,Safe high,Vote,Response time,Action,Voting group"


@pytest.mark.parametrize(
    ("rows", "names", "tag"),
    [
        ([f"TT-1A/B/C,reactor.T,°C,70,80,2oo3,20 s,{STOP},"], "TT-1B TT-1C", "TT-1 HH"),
        (
            [f"TT-1{x},reactor.T,°C,70,80,2 of 3,20 s,{STOP}," for x in "ABC"],
            "TT-1B TT-1C",
            "TT-1 HH",
        ),
        (
            [f"TT-{x},reactor.T,°C,70,80,2oo3,20 s,{STOP * (x == 2)},SIF 7" for x in (1, 2, 3)],
            "TT-2 TT-3",
            "SIF 7",
        ),
    ],
)
def test_transmitters_of_one_variable_vote(tmp_path, rows, names, tag):
    tables, annotation = imported(written(tmp_path, "\n".join([VOTED, *rows])))
    voted = replace(TRIP, name=["reactor.T", *names.split()], vote=2, tag=tag)
    assert tables.safeguards == [voted] and annotation.tags["T"][1:] == tuple(names.split())


def test_variables_of_their_own_vote(tmp_path):
    m = cooled_reactor.annotated()
    for name in "ABC":
        copy = pyo.Expression(m.reactor.T.index_set(), rule=lambda block, t: block.T[t])
        m.reactor.add_component(name, copy)
    text = f"""{VOTED}
        TT-1,reactor.T,°C,,80,,,,
        TSHH-1,reactor.A; reactor.B; reactor.C,°C,70,,2oo3,20 s,{STOP},"""
    voted = replace(TRIP, name=["reactor.A", "reactor.B", "reactor.C"], vote=2, tag="TSHH-1")
    assert imported(written(tmp_path, text), m=m)[0].safeguards == [voted]


def test_the_controller_reads_the_transmitter_that_sets_off_no_trip(tmp_path):
    text = f"""{WIDE},Action,Transmitter
        TSHH-7,reactor.T,°C,,70,80,20 s,{STOP},TT-102
        TIC-101,reactor.T,°C,65,,,,,Rosemount"""
    causes = """Scenario,Kind,Tag,Units,Value
        Control,sensor,TIC-101,K,-30
        Shutdown,sensor,TSHH-7,K,-30"""
    tables, annotation = imported(written(tmp_path, text), written(tmp_path, causes, "c.csv"))
    assert annotation.tags == {"T": ("TIC-101", "TT-102")}
    assert [each.name for each in tables.safeguards] == ["reactor.T", "TT-102"]
    assert [s.sensors for s in tables.scenarios] == [{"reactor.T": -30}, {"TT-102": -30}]


def test_the_order_of_the_rows_does_not_choose_the_controllers_transmitter(tmp_path):
    text = f"{WIDE}\nTT-102,reactor.T,°C,66,,80,\nTIC-101,reactor.T,°C,65,70,,"
    assert imported(written(tmp_path, text))[1].tags == {"T": ("TIC-101", "TT-102")}
    unclear = written(tmp_path, text.replace("TIC-101", "TT-101").replace(",70,", ",,"))
    with pytest.raises(pr.ModelError, match="which of them the control laws read"):
        imported(unclear)
    m = cooled_reactor.build()
    pr.annotate(m.reactor, limits={"T": (None, 353.15)}, tags={"T": ["TT-101", "TT-102"]})
    assert imported(unclear, m=m)[1].tags == {"T": ("TT-101", "TT-102")}


def test_the_kinds_of_failure(tmp_path):
    causes = """Scenario,Kind,Variable,Units,Low,High,Value,Over,Onset from,Onset to,Failed
        Held,stuck,reactor.valve,,,,,,,,tt-101 hh
        Held,frozen,TT-101,,,,,,,,TT-101 H
        Somewhere,constant,reactor.valve,,0,0.5,,,,2 h,
        Somewhere,offset,TT-101,K,-2,2,,,,,
        Coasting,,reactor.valve,,,,0,2 min,1 h,,
        Nothing,,none,,,,,,,,"""
    paths = written(tmp_path, LAYOUTS["a matrix"]), written(tmp_path, causes, "causes.csv")
    bare = [s.with_safeguards([]) for s in imported(*paths)[0].scenarios[1:]]
    held = imported(*paths)[0].scenarios[0]
    assert (held.causes, held.sensors) == ({"reactor.valve": pr.Stuck()}, {"reactor.T": pr.Stuck()})
    assert sorted(held.failed) == list(BY_LEVEL)
    assert bare == [
        pr.Scenario(
            "Somewhere",
            causes={"reactor.valve": pr.Stuck(0, 0.5)},
            sensors={"reactor.T": pr.Stuck(-2, 2)},
            onset=(0, 7200),
        ),
        pr.Scenario("Coasting", causes={"reactor.valve": pr.Ramp(0, 120)}, onset=3600),
        pr.Scenario("Nothing"),
    ]
    unknown = written(tmp_path, causes.replace("tt-101 hh", "TSHH-9"), "causes.csv")
    with pytest.raises(pr.ModelError, match="'Failed': no safeguard.*TT-101 H, TT-101 HH"):
        imported(paths[0], unknown)


TYPED = "Tag,Variable,Type,Set point,Units,Safe high"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"{WIDE}\nTT-1,reactor.T,°C,< 65,70,80,", "'Alarm high': the sign"),
        (f"{WIDE}\nTT-1,reactor.T,°C,65,70,80,> 20 s", "'Response time': the sign"),
        (f"{WIDE},Action\nTT-1,reactor.T,°C,65,,80,20 s,{STOP}", "no trip sets it off"),
        (f"{WIDE},{STOP}\nTT-1,reactor.T,°C,65,,80,20 s,X", "no trip sets it off"),
        (f"{WIDE},{STOP}\nTT-1,reactor.T,°C,65,70,80,20 s,TD", "cannot tell whether 'TD'"),
        (f"{WIDE},reactor.feed\nTT-1,reactor.T,°C,65,70,80,20 s,X", "to what value"),
        (f"{WIDE},reactor.feed\nTT-1,reactor.T,°C,65,70,80,20 s,1", "to what value"),
        (f"{WIDE},Close XV-1\nTT-1,reactor.T,°C,65,70,80,20 s,X", "to what value"),
        (f"{WIDE},Reset\nTT-1,reactor.T,°C,65,70,80,20 s,Automatic", "give the level"),
        (f"{WIDE},Reset\nTT-1,reactor.T,°C,65,70,80,20 s,72", "wrong side"),
        (f"{WIDE},Reseat\nTT-1,reactor.T,°C,65,70,80,20 s,72", "has no relief"),
        (f"{WIDE},Relief\nTT-1,reactor.T,°C,65,70,80,20 s,72", "no actions"),
        (f"{WIDE}\nTT-1,reactor.T,°C,65,,80,\nTT-1,reactor.T,°C,66,,80,", "TT-1 H is repeated"),
        (f"{WIDE}\nTAH-1,reactor.T,°C,65,,80,\nTSHH-1,reactor.T,,,70,,", "70 may be in °C"),
        (f"{WIDE}\nTAH-1,reactor.T,°C,65,,80,\nTSHH-1,reactor.T,°C,,70,85,", "another Safe"),
        (f"{WIDE}\nTAH-1,reactor.T,°C,65,,80,\nTSHH-9,,,,,,20 s", "no row gives it a set"),
        (f"{TYPED}\nTIC-1,reactor.T,,60,°C,80", "'Type': it is empty"),
        (f"{TYPED}\nTT-1,reactor.T,Deviation,5,°C,80", "'Deviation' is not known"),
        (f"{TYPED}\nTAL-1,reactor.T,H,65,°C,80", "the tag says Alarm low"),
        (f"{VOTED}\nTT-1,reactor.T,°C,70,80,4oo3,,,", "a vote such as 2oo3"),
        (f"{VOTED}\nTT-1A/B,reactor.T,°C,70,80,2oo3,,,", "3 readings, and 2 were found"),
        (f"{VOTED}\nTT-1,reactor.T,°C,70,80,2oo3,,,\nTT-2,reactor.T,°C,70,,2oo3,,,", "Voting gr"),
        ("Tag,Variable,Safe high,Old,\n,,°C,L,H\nTT-1,reactor.T,80,,65", "'Old H'.*a number"),
        ("Tag,Variable,Safe high,H\n,,°C,\nTT-1,reactor.T,80,65", "65 may be in °C"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, text, message):
    with pytest.raises(pr.ModelError, match=message):
        imported(written(tmp_path, text))


@pytest.mark.slow
def test_an_open_document_is_named_as_such(tmp_path):
    folder = resaved(xlsx_file(tmp_path, Limits=rows_of(LAYOUTS["a matrix"])), "ods")
    with pytest.raises(pr.ModelError, match=r"OpenDocument file \(\.ods\).*Save it as xlsx"):
        imported(folder / "limits.ods")


@pytest.mark.parametrize(
    ("heading", "cell", "remedy"),
    [
        ("Architecture", "2oo2", "under Vote"),
        ("SIF", "2 out of 3", "under Vote"),
        ("Reset mode", "Auto", "under Reset"),
        ("Latching", "No", "under Reset"),
        ("Safeguards out of service", "TT-101 HH", "under Failed"),
        ("Architecture", "1oo2", None),
        ("Reset mode", "Manual", None),
        ("Latching", "Yes", None),
        ("Bypassed", "No", None),
        ("Note on voting", "2oo3", None),
    ],
)
def test_a_column_that_would_weaken_a_trip_is_not_taken_for_a_remark(
    tmp_path, heading, cell, remedy
):
    path = written(tmp_path, f"{WIDE},{heading}\nTT-101,reactor.T,°C,65,70,80,20 s,{cell}")
    if remedy is None:
        assert len(imported(path)[0].safeguards) == 2
    else:
        with pytest.raises(pr.ModelError, match=remedy):
            imported(path)


def test_the_report_of_analyze_has_a_row_for_each_trip(tmp_path):
    """The tank takes 35 min to its limit, so a response has 17.5."""
    text = """Tag,Variable,Trip high,Safe high,Response time,Stroke time,Action
        LSHH-1,tank.level,7,9,1,,tank.drain = 2
        LSHH-2,tank.level,8,9,12,10,tank.feed = 0
        LSHH-3,tank.level,8.5,9,,,tank.feed = 0"""
    pr.read_limits(m := tank(), written(tmp_path, text))
    pr.analyze(m).save(tmp_path / "proof.json")
    contents = pr.verify(tmp_path / "proof.json")._contents
    rows = [list(map(str, row)) for row in trips_table(contents).rows]
    assert [row[1][-7:-1] for row in rows] == ["LSHH-1", "LSHH-2", "LSHH-3"]
    assert "from the fault, yes" in rows[0][2] and "yes" not in rows[1][2] + rows[2][2]
    assert [trip.response for trip in contents.legend.of("tank.level").trips] == [1, 22, None]
