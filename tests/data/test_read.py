import datetime
from pathlib import Path

import numpy as np
import openpyxl
import pytest
from helpers import ROOT
from hypothesis import given
from hypothesis import strategies as st

import jaxdelay as jd

SHARED = ROOT.parent / "shared" / "data"


def read(text, encoding_="utf-8", **options):
    Path("d.csv").write_bytes(text.encode(encoding_))
    return jd.read_data("d.csv", **options)


@pytest.mark.parametrize(
    "text",
    [
        "date,cases\n2020-03-12,1250\n2020-03-13,NA\n2020-03-15,2.5\n",
        'Date , Cases\r\n"12 Mar 2020","1,250"\r\n13 March 2020,\r\n"Mar 15, 2020",2.5',
        "Datum;Cases\n15.03.2020;2,5\n13.03.2020;.\n12.03.2020;1.250\n;\n"
        "Quelle: RKI;\n",
        "sep=;\ndate;cases;\n3/12/20;1 250;\n\n3/13/20;-;\n3/15/20;2,5;\n",
        "Cases, by day\n\ndate\tcases\n(day)\t(n)\n2020/03/12\t1.25e3\n"
        "2020/03/13\t#N/A\n"
        "2020/03/15\t2.5\nTotal\t1252.5\n",
        "Source,CDC\nExported,2021-01-01\n\ndate,cases\n43902,1250\n43903,X\n43905,2.5\n",
        '# a note, with "a quote\nyear month day cases\n'
        "2020  3 12 1250\n2020 Mar 13 NaN\n2020 3 15 2.5\n",
        '"cases" "date"\n"1" 1250 20200312\n"2" NA 20200313\n"3" 2.5 20200315\n',
        "# date cases\n2020-03-12T01:00+01:00 1250\n"
        "2020-03-13T00:00Z nan\n2020-03-15 2.5\n",
    ],
    ids=range(9),
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_one_table_as_people_save_it(text, encoding):
    frame = read(text, encoding)
    assert frame.index.tolist() == [0, 1, 3] and frame.columns[-1].lower() == "cases"
    np.testing.assert_array_equal(frame.iloc[:, -1], [1250, np.nan, 2.5])
    assert "since 2020-03-12" in " ".join(frame.attrs["notes"])


def test_a_legacy_code_page_is_named():
    frame = read("t;Fälle\n1;2\n2;3\n", "cp1252")
    assert list(frame) == ["Fälle"] and "cp1252" in frame.attrs["notes"][0]


def test_a_workbook():
    book = openpyxl.Workbook()
    for row in (
        ["Weekly report"],
        [],
        ["date", "cases"],
        [datetime.date(2020, 3, 1), 1.336],
        [datetime.date(2020, 3, 8), "n/a"],
    ):
        book.active.append(row)
    book.save("d.xlsx")
    assert jd.read_data("d.xlsx", unit="weeks")["cases"].fillna(0).to_dict() == {
        0: 1.336,
        1: 0,
    }
    book.copy_worksheet(book.active)
    book.active["B5"] = "=1+1"
    book.save("d.xlsx")
    for options, message in (
        ({}, "--sheet"),
        ({"sheet": "Sheet"}, "'=1\\+1' is not a number"),
    ):
        with pytest.raises(jd.JaxdelayError, match=message):
            jd.read_data("d.xlsx", **options)


@pytest.mark.parametrize(
    ("text", "message", "options", "expected"),
    [
        (
            "date,n\n01/02/2020,1\n01/03/2020,2\n",
            "dayfirst",
            {"dayfirst": True},
            {0: 1, 29: 2},
        ),
        (
            "t;n\n1;1.250\n2;984\n",
            "line 2.*1.25 or 1250",
            {"decimal": ","},
            {1: 1250, 2: 984},
        ),
        (
            "t,n,set\n1,5,a\n2,6,a\n1,7,b\n2,8,b\n",
            "--where set=a",
            {"where": {"SET": "B"}},
            {1: 7, 2: 8},
        ),
        ("a,b,n\n1,2,3\n2,3,4\n", "--time", {"time": "B"}, {2: 3, 3: 4}),
        (
            "t,n\n1,<5\n2,6\n3,7\n",
            "line 2, column n",
            {"missing": ["<5"], "start": 2},
            {2: 6, 3: 7},
        ),
        (
            "year,week,n\n2014,50,1\n2015,3,2\n",
            "--weeks",
            {"weeks": "mmwr"},
            {0: 1, 42: 2},
        ),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(
    text, message, options, expected
):
    with pytest.raises(jd.JaxdelayError, match=message):
        read(text)
    assert read(text, **options)["n"].to_dict() == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("t,n\n", "no rows"),
        ("1,2\n3,4\n", "header"),
        ("t,n\n1,5\n2,1,250\n3,4\n", "line 3 has 3 fields"),
        ("t,n,n\n1,2,3\n", "2 columns named 'n'"),
        ("date,n\n2020-02-28,1\n2020-02-30,2\n", "line 3.*not a valid time"),
        ("t,n\n1,5\n,6\n3,7\n", "line 3.*missing"),
        ("t,n\n1,5\n2,6\n,7\n", "line 4.*missing"),
        ('t,n,note\n1,5,"open\n2,6,a\n3,7,b\n', "never closed"),
    ],
)
def test_broken_tables_are_refused(text, message):
    with pytest.raises(jd.JaxdelayError, match=message):
        read(text)


def test_ranges_origins_units_and_weeks():
    text = "date,n\n" + "".join(
        f"2020-01-{day:02} 12:00,{day}\n" for day in range(1, 30)
    )
    frame = read(
        text,
        start="2020-01-08",
        end="2020-01-15",
        origin="2020-01-01 12:00",
        unit="weeks",
    )
    assert (frame.index[0], frame.index[-1], len(frame)) == (1, 2, 8)
    assert read("year,n\n1980,1\n1982,2\n", origin=1979).index.tolist() == [1, 3]
    for year in (
        2014,
        2015,
    ):  # the first has a week 53 only in MMWR weeks, and the second only in ISO weeks
        assert read(
            f"Year,Week,n\n{year},52,1\n{year},53,1\n{year + 1},1,1\n"
        ).index.tolist() == [0, 7, 14]


@given(
    st.lists(st.integers(-(10**9), 10**9), min_size=2, max_size=6),
    st.sampled_from(
        [
            (",", ".", ","),
            (";", ",", "."),
            ("\t", ",", " "),
            ("\t", ".", ""),
            ("|", ".", "'"),
        ]
    ),
)
def test_numbers_survive_any_convention(hundredths, convention):
    separator, point, group = convention
    marks = str.maketrans({",": group, ".": point})
    texts = [f"{value / 100:,.2f}".translate(marks) for value in hundredths]
    rows = [f'{time}{separator}"{text}"' for time, text in enumerate(texts)]
    assert read("\n".join([f"t{separator}n", *rows]))["n"].tolist() == [
        value / 100 for value in hundredths
    ]


@pytest.mark.skipif(
    not SHARED.exists(),
    reason="the publishers' files are not distributed with the project",
)
@pytest.mark.parametrize(
    ("name", "options", "rows", "gaps", "column", "time", "value"),
    [
        ("blowflies.csv", {"where": {"set": 4}}, 361, (2, 2), "count", 720, 6803),
        ("bsflu_data.txt", {}, 14, (1, 1), "B", 1, 1),
        ("UniqueNotifications.csv", {}, 43, (1, 1), "notifications", 1985, 2095),
        (
            "dpc-covid19-ita-andamento-nazionale.csv",
            {},
            1781,
            (0.95, 1.05),
            "nuovi_positivi",
            1,
            93,
        ),
        ("ILINet.csv", {}, 1095, (7, 7), "ILITOTAL", 7, 615),
        ("meas_uk__lon_1944-94_wk.csv", {}, 2661, (6, 9), "cases", 18621, 23),
        (
            "Nowcasting_Zahlen_csv.csv",
            {},
            360,
            (1, 1),
            "OG_PI_Neuerkrankungen",
            5,
            1010,
        ),
    ],
)
def test_real_files(name, options, rows, gaps, column, time, value):
    frame = jd.read_data(SHARED / name, **options)
    assert len(frame) == rows and frame[column][time] == value
    assert (
        gaps[0] <= np.diff(frame.index).min() <= np.diff(frame.index).max() <= gaps[1]
    )
