"""Files as people really save them give a clean one's numbers, or an error with the way out."""

import gzip
import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from tvopt import InputError, TvoptWarning
from tvopt.io import limits, read


@pytest.fixture
def read_text(tmp_path):
    def call(text, **options):
        (tmp_path / "data.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
        return read(tmp_path / "data.csv", **options)

    return call


DATE_STYLES = [
    "%Y-%m-%dT%H:%M:%S",
    "%Y-%m-%d %H:%M",
    "%Y/%m/%d %H:%M:%S",
    "%d.%m.%Y %H:%M",
    "%d/%m/%Y %H:%M:%S",
    "%m/%d/%y %I:%M %p",
    "%d-%b-%Y %H:%M",
    "%a, %d %B %Y %H:%M:%S",
    "%Y%m%d%H%M",
    "%Y%m%dT%H%M%S",
    "%d/%m/%Y{}%H:%M",
]


@settings(max_examples=120)
@given(
    seed=st.integers(0, 1000),
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    grouping=st.sampled_from(["", "other", " ", "'"]),
    style=st.sampled_from(DATE_STYLES),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    marker=st.sampled_from(["", "NA", "n/a", "-", "NULL", "#N/A"]),
    oddities=st.sets(st.sampled_from(["title", "footer", "blank", "quote", "zip", "reverse"])),
)
def test_any_dialect_reads_back(
    tmp_path_factory, seed, delimiter, decimal, grouping, style, encoding, ending, marker, oddities
):
    times = pd.date_range("2023-03-09 22:00", periods=30, freq="5h")
    values = np.round(np.random.default_rng(seed).normal(0, 3000, 30), 2)
    values[seed % 30] = np.nan
    if "reverse" in oddities:
        times, values = times[::-1], values[::-1]
    separator = {".": ",", ",": "."}[decimal] if grouping == "other" else grouping

    def spell(value):
        return f"{value:,.2f}".translate({ord(","): separator, ord("."): decimal})

    rows = [["Date", "Time", "Wärme"] if "{}" in style else ["Time", "Wärme"]]
    rows += [
        [*t.strftime(style).split("{}"), marker if np.isnan(v) else spell(v)]
        for t, v in zip(times, values)
    ]
    quoted = [
        [f'"{c}"' if "quote" in oddities or delimiter in c else c for c in row] for row in rows
    ]
    lines = [delimiter.join(row) for row in quoted]
    if "blank" in oddities:
        lines[10:10] = ["", delimiter]
    lines = ["Export of logger 7", ""] * ("title" in oddities) + lines
    lines += ["", "End of report"] * ("footer" in oddities)
    content = (ending.join(lines) + ending).encode(encoding)
    path = tmp_path_factory.mktemp("dialect") / "data"
    path.write_bytes(gzip.compress(content) if "zip" in oddities else content)

    frame = read(path)
    assert list(frame.columns) == ["Wärme"] and list(frame.index) == list(times)
    assert frame["Wärme"].to_numpy() == pytest.approx(values, nan_ok=True)


def test_a_sensor_export(read_text):
    text = "\ufeffExport For Device 1,,,\r\nTaken in June,,,\r\nUTC,Local,ppb,flag\r\n"
    for k, minute in enumerate(pd.date_range("2023-06-07 23:57", periods=6, freq="min").repeat(2)):
        local = minute - pd.Timedelta(hours=4)
        text += (
            ",".join(f"{t.month}/{t.day}/{t.year} {t.hour}:{t.minute:02}" for t in (minute, local))
            + f",{k}.5,\r\n"
        )
    with pytest.raises(InputError, match=r"'UTC', 'Local'\. Choose one with --time"):
        read_text(text)
    frame = read_text(text, time="local")
    assert frame.index[0] == pd.Timestamp("2023-06-07 19:57") and len(frame) == 12
    assert frame.attrs["notes"][0].startswith("skipped 2 lines above the data, from 'Export")


def test_a_smart_plug_and_a_tide_gauge(read_text):
    plug = read_text("16/05/2012 00:00:06;77;75\n16/05/2012 00:00:11;78;75\n")
    assert plug["2"].tolist() == [77, 78] and plug.index[1] == pd.Timestamp("2012-05-16 00:00:11")
    tide = read_text(
        '"Date","Time","A","B"\n"2021/01/01","00:00","-","0.33"\n"2021/01/01","00:06","-","0.2"'
    )
    assert tide["B"].tolist() == [0.33, 0.2] and tide["A"].isna().all()
    assert tide.index[1] == pd.Timestamp("2021-01-01 00:06")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("t v\n1 100\n2 200\n", [100, 200]),
        ("# run 7\n1,10\n2,20\n", [10, 20]),
        ("site,v\nA,\nB,2\nC,3\nD,\n", [np.nan, 2, 3, np.nan]),
        ("name,v\na,1\nb,2\nTotal,3\n", [1, 2]),
        ("time,v\ns,V\n0,1\n# a remark\n1,2\n", [1, 2]),
        ("Station,North\nRows,2\nt,y\n0,1\n1,2\n", [1, 2]),
        ("1.5\n2.5\n", [1.5, 2.5]),
        ("y\n1\n\n3\n", [1, np.nan, 3]),
        ("y\n\n2\n3\n", [np.nan, 2, 3]),
        ("y\n1,5\n2,25\n", [1.5, 2.25]),
        ("t  y\n 0  1.5\n 1 -2\n", [1.5, -2]),
        ("# note\n# t,y\n0,1\n1,2\n", [1, 2]),
        ("sep=;\nt;y\n0;1\n1;2\n", [1, 2]),
        ("t,y,\n0,1,\n1,2,\n", [1, 2]),
        (",0\n0,5.5\n1,6.5\n", [5.5, 6.5]),
        ("date,y\n,(m)\n2020-01-01,1\n2020-01-02,2\n", [1, 2]),
        ("date,y\n,-\n2020-01-01,1\n2020-01-02,2\n", [1, 2]),
        ("date,y\n2020-01-01,1\n2020-01-02,2\nTotal,3\n", [1, 2]),
        ("date,y\n2020-01-01,1\n2020-01-02,2\n,3\n", [1, 2, 3]),
        ("date,101\n2020-01-01,1\n2020-01-02,2\n", [1, 2]),
        ('t,y\n0,"$1,200.50"\n1,(3.25)\n2,\N{MINUS SIGN}4\n', [1200.5, -3.25, -4]),
        ("t;a;y\n0;0,5;1.234\n1;1,5;2.345\n", [1234, 2345]),
        ('t,note,y\n0,"two\nlines",1\n1,b,2\n', [1, 2]),
        ('t,y,note\n0,1,"two\nlines"\n1,2,\n2,3,\n3,4,\n', [1, 2, 3, 4]),
    ],
)
def test_small_oddities(read_text, text, expected):
    values = (
        read_text(text).select_dtypes("number").dropna(axis=1, how="all").iloc[:, -1].to_numpy()
    )
    assert values == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(
    ("column", "options", "second"),
    [
        (["1700000000", "1700000060"], {}, "2023-11-14 22:14:20Z"),
        (["1700000000000", "1700000000500"], {}, "2023-11-14 22:13:20.5Z"),
        (["20240131", "20240201"], {}, "2024-02-01"),
        (["45356", "45357.5"], {}, "2024-03-06 12:00"),
        (["01022024", "02022024"], {"dates": "%d%m%Y"}, "2024-02-02"),
        (["24-01-30", "24-01-31", "24-02-01"], {}, "2024-01-31"),
        (["Nov-68", "Dec-68", "Jan-69"], {}, "1968-12-01"),
        (["2024-01", "2024-02"], {}, "2024-02-01"),
        (["2024Q1", "2024Q2"], {}, "2024-04-01"),
        (["Jan 2024", "Feb 2024"], {}, "2024-02-01"),
        (["01/02/2024", "02/03/2024"], {"dates": "day-first"}, "2024-03-02"),
        (["01/02/2024", "02/03/2024"], {"dates": "month-first"}, "2024-02-03"),
        (["2024_031", "2024_032"], {"dates": "%Y_%j", "time": "date"}, "2024-02-01"),
        (["1/13/2024", "1/13/2024 0:30"], {}, "2024-01-13 00:30"),
        (["2023-10-29T02:30+02:00", "2023-10-29T02:30+01:00"], {}, "2023-10-29 01:30Z"),
        (["29.10.2023 02:30 CEST", "29.10.2023 02:30 CET"], {}, "2023-10-29 01:30Z"),
        (
            ["2023-10-29 02:30", "2023-10-29 02:30"],
            {"timezone": "Europe/Paris"},
            "2023-10-29 01:30Z",
        ),
    ],
)
def test_times(read_text, column, options, second):
    frame = read_text("date,y\n" + "".join(f"{text},1\n" for text in column), **options)
    assert frame.index[1] == pd.Timestamp(second)


def test_times_in_several_columns_or_on_a_clock_alone(read_text):
    assert read_text("Year,Month,Day,y\n2020,2,28,1\n2020,2,29,2\n").index[1] == pd.Timestamp(
        "2020-02-29"
    )
    assert np.diff(read_text("clock,y\n23:59:59,1\n00:00:01,2\n").index) == pd.Timedelta(seconds=2)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("", "no rows of data"),
        ("v\n1\n2\n3\n<0.5\n", "line 5: '<0.5'"),
        ("a,b\nERR,5\n1,2\n2,3\n3,4\n", "line 2: 'ERR' in column 'a'"),
        ('t,y,n\n0,1,rain\n1,2,"\n2,3,"\n3,4,d\n', "stray quote"),
        ("t a b\n0 1.0 10\n1     20\n2 3.0 30\n", "fewer fields"),
        ("date,y\nJan 29,1\nJan 30,2\n", "--dates"),
        ("date,y\n2024_01_01,1\n2024_01_02,2\n", "--dates"),
        ("t\ty\n0\t1.234\n1\t987\n", "--decimal"),
        ("t,y\n", "no rows of data"),
        ("date,y\n01/02/2024,1\n01/03/2024,2\n01/04/2024,2\n", "--dates day-first"),
        ("t;y\n0;1.234\n1;2.345\n", "--decimal"),
        ('t,y\n0,"1,234"\n1,"2,345"\n', "--decimal"),
        ("t,y\n0,1\n1,LOD\n2,3\n", "line 3: 'LOD' in column 'y'.*--missing"),
        ("t,y\n0,LOD\n1,2\n2,3\n", "line 2: 'LOD'"),
        ("t,y\n0,1\n1,2\n2,LOD\n", "line 4: 'LOD'"),
        ("t;y\n0;1,5\n1;2.5\n2;3,5\n", "line 3: '2.5'"),
        ("t,y\n0,1\n1,inf\n", "line 3.*infinite"),
        ("date,y\n2024-01-01,1\n2024-02-30,2\n2024-03-01,2\n", "line 3: '2024-02-30'"),
        ("date,y\n2024-01-01,1\n2024-01-02,1\n2024-02-30,2\n", "line 4: '2024-02-30'"),
        ("t,y\n0,1,5\n1,2,5\n", "decimal mark"),
        ("t,y\n" + "0,1\n" * 500 + "1,2,3\n0,1\n", "line 502"),
        (gzip.compress(b"t,y\n" + b"0,1\n" * 99)[:-9], "cut-off"),
        (b"PAR1 and no more", "Cannot read"),
        (b"PK\x03\x04 and no more", "Cannot read"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\rIHDR" + bytes(range(256)), "not a text file"),
    ],
    ids=range(25),
)
def test_refusals_name_the_cause(read_text, text, words):
    with pytest.raises(InputError, match=words):
        read_text(text)


def test_markers_of_ones_own(read_text):
    text = "t,y\n0,1\n1,-9999\n2,LOD\n3,2\n"
    assert read_text(text, missing=["lod", -9999])["y"].isna().tolist() == [
        False,
        True,
        True,
        False,
    ]
    with pytest.warns(TvoptWarning, match="--missing=-9999"):
        assert "--missing=-9999" in read_text(text, missing="LOD").attrs["notes"][0]


def test_every_format_gives_the_same_table(tmp_path, monkeypatch):
    frame = pd.DataFrame(
        {"y": [1.5, np.nan, 3]}, pd.date_range("2024-01-01", periods=3, name="time")
    )
    frame.to_csv(tmp_path / "a.tsv.gz", sep="\t")
    frame.to_parquet(tmp_path / "a.parquet")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"About": ["this file"]}).to_excel(book, sheet_name="Notes", index=False)
        frame.to_excel(book, sheet_name="Data", startrow=2)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(frame.to_csv().encode())))
    for path in (*tmp_path.iterdir(), "-"):
        pd.testing.assert_frame_equal(read(path), frame, check_freq=False, check_index_type=False)

    np.save(tmp_path / "a.npy", frame["y"].to_numpy())
    assert read(tmp_path / "a.npy")["1"].to_numpy() == pytest.approx(
        frame["y"].to_numpy(), nan_ok=True
    )
    frame.to_xarray().to_netcdf(tmp_path / "a.nc")
    frame.to_xarray().to_zarr(tmp_path / "a.zarr", consolidated=False)
    for name in ("a.nc", "a.zarr"):
        xr.testing.assert_equal(read(tmp_path / name), frame.to_xarray())


def test_a_workbook_with_two_tables_needs_a_sheet(tmp_path):
    book = openpyxl.Workbook()
    for sheet, level in ((book.active, 1), (book.create_sheet("Second"), 2)):
        for row in (["y"], [level], [level]):
            sheet.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="--sheet"):
        read(tmp_path / "a.xlsx")
    assert read(tmp_path / "a.xlsx", sheet="second")["y"].tolist() == [2, 2]


@pytest.mark.parametrize("limit", ["rows", "columns", "table cells", "bytes of text"])
def test_limits(read_text, monkeypatch, limit):
    monkeypatch.setitem(limits.LIMITS, limit, 2 if limit == "columns" else 200)
    with pytest.raises(InputError, match=f"{limit} that tvopt reads"):
        read_text(gzip.compress(b"t,a,b,c\n" + b"0,1,2,3\n" * 1000))


@pytest.mark.parametrize(
    ("name", "time", "rows", "first"),
    [
        ("SAMPLE_Data_Export_0000_2023-06_12.csv", "Local Date Time", 7979, "2023-06-07"),
        ("dev_D32131_2012.05.16.csv", None, 18370, "2012-05-16 00:00:06"),
        ("CO-OPS_9415020_wl.csv", None, 7440, "2021-01-01"),
    ],
)
def test_real_exports(data_file, name, time, rows, first):
    frame = read(data_file(f"raw/{name}"), time=time)
    assert len(frame) == rows and frame.index[0] == pd.Timestamp(first)


def test_a_workbooks_numbers_ignore_the_decimal_mark_of_its_text(tmp_path):
    pd.DataFrame({"a": ["1,5", "2,5"], "b": [1.234, 2.345]}).to_excel(
        tmp_path / "a.xlsx", index=False
    )
    assert read(tmp_path / "a.xlsx").to_numpy().tolist() == [[1.5, 1.234], [2.5, 2.345]]


def test_a_marker_is_found_in_single_precision(tmp_path):
    pd.DataFrame({"y": np.float32([1, -999.9])}).to_parquet(tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet", missing=-999.9)["y"].isna().tolist() == [False, True]


def test_a_delimiter_at_the_end_of_each_line_adds_no_column(read_text):
    assert list(read_text("date,y,\n2024-01-01,1,\n2024-01-02,2,\n").columns) == ["y"]
