"""Tables in the layouts that agencies, loggers and libraries write, with made-up numbers."""

import numpy as np
import pandas as pd
import pytest

from tvopt import InputError, TvoptWarning
from tvopt.io import read
from tvopt.io.sentinels import suspects

N = 40
Y = np.round(20 + np.random.default_rng(0).normal(0, 1, N), 2)
GAPPED = np.where(np.isin(np.arange(N), [0, 7, 8, N - 1]), np.nan, Y)
KEPT = np.r_[:15, 25 : N + 10]
DAYS = pd.date_range("1999-12-05", periods=N + 10)[KEPT]
HOURS = pd.date_range("2004-03-12 18:00", periods=N + 10, freq="h")[KEPT]
MONTHS = pd.date_range("1966-03-01", periods=N + 10, freq="MS")[KEPT]


@pytest.fixture
def read_text(tmp_path):
    def call(text, **options):
        (tmp_path / "data").write_text(text, encoding="utf-8")
        return read(tmp_path / "data", **options)

    return call


def lines(form, times, gap=None):
    """A line for each time `t` and value `y`. `h` counts the hours from 1 to 24, on the day `d`."""
    values = Y if gap is None else [gap if np.isnan(y) else y for y in GAPPED]
    before = times - pd.Timedelta(hours=1)
    rows = enumerate(zip(times, values, before))
    return "".join(form.format(k=k, t=t, y=y, d=d, h=d.hour + 1) + "\n" for k, (t, y, d) in rows)


TOA5 = (
    '"TOA5","Mast","CR1000","4711","CR1000.Std.32","CPU:met.CR1","2817","Hourly"\n'
    '"TIMESTAMP","RECORD","y","Batt"\n"TS","RN","Deg C","Volts"\n"","","Avg","Min"\n'
)
EXPORTS = {
    "observatory": (
        "# Ask the office first\n#  (-99.99 missing data;  -1 no data for #daily means)\n#\n"
        "#      decimal   average    #days\n#       date\n",
        "{t.year} {t.month:3d} 1966.2 {y:>9} -1", MONTHS, -99.99, "4",
    ),
    "observatory csv": (
        "# Missing months are denoted by -9.99\nyear,month,decimal date,y,ndays\n",
        "{t.year},{t.month},1966.2,{y},-1", MONTHS, -9.99, "y",
    ),
    "satellite service": (
        "-BEGIN HEADER-\nDaily data, native resolution\nDates (month/day/year): 01/01/2020 on\n"
        "The value for missing source data: -999\nT2M   Temperature at 2 Meters (C)\n"
        "-END HEADER-\nYEAR,DOY,y,T\n",
        "{t.year},{t.day_of_year},{y},3.5", DAYS, -999.0, "y",
    ),
    "hourly service": ("YEAR,MO,DY,HR,y\n", "{t:%Y,%m,%d,%H},{y}", HOURS, None, "y"),
    "buoy": (
        "#YY  MM DD hh mm y    VIS\n#yr  mo dy hr mn degC nmi\n",
        "{t:%y %m %d %H %M} {y} MM", HOURS, "MM", "y",
    ),
    "weather office": (
        "# SOURCE: AN OFFICE\n# y = heat, in degrees\n#\n# STN,YYYYMMDD,   HH,   DD,    y\n\n",
        "  260,{d:%Y%m%d},{h:5d},   20,{y:>5}", HOURS, "", "y",
    ),
    "air quality": ("Date;Time;y;T;;\n", "{t:%d/%m/%Y;%H.%M.%S};{y};13.6;;", HOURS, None, "y"),
    "logger": (TOA5, '"{t}",{k},{y},12.8', HOURS, '"NAN"', "y"),
    "old logger": ("id,Year,Day,HHMM,y\n", "101,{d:%Y,%j},{h}00,{y}", HOURS, None, "y"),
    "one ticker": (
        "Price,y,High\nTicker,ABC,ABC\nDate,,\n", "{t:%F},{y},30", DAYS, None, "y",
    ),
    "one price": ("Price,y\nTicker,ABC\nDate,\n", "{t:%F},{y}", DAYS, None, "y"),
    "two tickers": (
        "Price,Close,Close,High,High\nTicker,A,B,A,B\nDate,,,,\n",
        "{t:%F},1,{y},2,3", DAYS, None, "Close B",
    ),
    "by ticker": ("Ticker,A,A\nPrice,Open,y\nDate,,\n", "{t:%F},1,{y}", DAYS, None, "y"),
    "two levels": (",a,a\n,min,max\nwhen,,\n", "{t:%F},1,{y}", DAYS, None, "max"),
    "river gauge": (
        "# Data for 1 site\n#\nagency_cd\tsite_no\tday_dt\ty\n5s\t15s\t20d\t14n\n",
        "GOV\t0011\t{t:%F}\t{y}", DAYS, None, "y",
    ),
    "data server": (
        "station,time,y\n,UTC,degree_C\n", "a,{t:%FT%T},{y}", HOURS, "NaN", "y",
    ),
    "flux tower": (
        "TIMESTAMP_START,TIMESTAMP_END,y\n", "{t:%Y%m%d%H%M},{t:%Y%m%d%H}30,{y}", HOURS, None, "y",
    ),
    "station archive": (
        "STATIONS_ID;MESS_DATUM;  y;eor\n", "  44;{t:%Y%m%d%H};  {y};eor", HOURS, None, "y",
    ),
    "market": ("Date,Hour Ending,y\n", "{d:%m/%d/%Y},{h},{y}", HOURS, None, "y"),
    "midnight as 24:00": ("time,y\n", "{d:%F} {h:02d}:00,{y}", HOURS, None, "y"),
    "periods": ("MTU,y\n", "{t:%d.%m.%Y %H:%M} - {t:%d.%m.%Y %H}:59,{y}", HOURS, None, "y"),
    "yymmdd": ("date,y\n", "{t:%y%m%d},{y}", DAYS, None, "y"),
    "yyyyddd": ("date,y\n", "{t:%Y%j},{y}", DAYS, None, "y"),
    "short years": ("date,y\n", "{t:%d.%m.%y},{y}", MONTHS, None, "y"),
    "named months": ("Year,Month,y\n", "{t:%Y,%B},{y}", MONTHS, "***", "y"),
    "statistics office": ("period,y\n", "{t:%Y}M{t:%m},{y}", MONTHS, None, "y"),
    "labour office": ("Year,Period,y\n", "{t:%Y},M{t:%m},{y}", MONTHS, None, "y"),
    "photometer": ("Date(dd:mm:yyyy),Time,y\n", "{t:%d:%m:%Y,%T},{y}", HOURS, None, "y"),
    "names on two lines": (
        "Yr,Mn,y,a,b,seasonally\n,,,,,adjusted\n,,[ppm],[ppm],[ppm],[ppm]\n",
        "{t:%Y,%m},{y},1,2,3", MONTHS, None, "y",
    ),
    "no header": ("", "{t:%Y %m %d} {y}", DAYS, None, "4"),
    "percent comments": ("% A model\n%\n% Year Month y\n", "{t:%Y %m} {y}", MONTHS, None, "y"),
    "units in names": ("# Date  Depth (m)  y\n", "{t:%F} 3 {y}", DAYS, None, "y"),
    "long preamble": ("# 12 lines, 3 each\n" * 500 + "date,y\n", "{t:%F},{y}", DAYS, None, "y"),
}  # fmt: skip


@pytest.mark.parametrize("copies", [1, 2], ids=["alone", "joined"])
@pytest.mark.parametrize("name", EXPORTS)
def test_an_export_reads_like_a_clean_file(read_text, name, copies):
    head, form, times, gap, column = EXPORTS[name]
    rows = lines(form, times, gap).splitlines(keepends=True)
    frame = read_text(head + "".join(rows[:22]) + head * (copies - 1) + "".join(rows[22:]))
    assert list(frame.index) == list(times)
    np.testing.assert_array_equal(frame[column], Y if gap is None else GAPPED)


@pytest.mark.parametrize(
    ("head", "names"),
    [
        ("# Ask the office\n", ["1", "2", "3"]),
        ("# Station: Hill top\n", ["1", "2", "3"]),
        ("Monthly means at a hill top\n", ["1", "2", "3"]),
        ("# Monthly means\n", ["1", "2", "3"]),
        ("#a b c\n", ["a", "b", "c"]),
        ("## a b c\n# ----\n", ["a", "b", "c"]),
        ("depth y z\nm degC psu\n", ["depth", "y", "z"]),
        ("Shift (1/cm) y z\n", ["Shift (1/cm)", "y", "z"]),
    ],
)
def test_names_between_spaces(read_text, head, names):
    frame = read_text(head + lines("1.5 {y} 7", DAYS))
    assert list(frame.columns) == names and frame[names[1]].tolist() == Y.tolist()


def test_a_temperature_is_no_time(read_text):
    assert read_text("T,rh\n" + lines("{y},50", DAYS))["T"].tolist() == Y.tolist()


def test_parts_of_a_time_can_be_named_by_position(read_text):
    frame = read_text("a,b,c,y\n" + lines("{t:%Y,%j,%H},{y}", HOURS), time="a,b,c")
    assert list(frame.index) == list(HOURS)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("date,y\n" + lines("{t:%d%m%Y},{y}", DAYS), "--dates"),
        ("date,y\n" + lines("{t:%Y%m%d%H},{y}", HOURS) + "2004033501,1\n", "line 42"),
        ("year,doy,y\n2001,365,1\n2001,366,2\n", "line 3"),
    ],
    ids=range(3),
)
def test_numbers_that_are_almost_dates_are_refused(read_text, text, words):
    with pytest.raises(InputError, match=words):
        read_text(text)


@pytest.mark.parametrize("marker", [-200, -99.99, -9999.9, 9999, 99.9, -1, 1e20, -32768, -127])
def test_an_undeclared_marker_is_named_with_its_option(read_text, marker):
    text = "date,y\n" + lines("{t:%F},{y}", DAYS, marker)
    with pytest.warns(TvoptWarning, match=f"--missing={marker:g} ".replace("+", r"\+")):
        assert read_text(text)["y"].iloc[0] == marker
    np.testing.assert_array_equal(read_text(text, missing=marker)["y"], GAPPED)


def test_markers_among_skewed_values_and_none_in_honest_data():
    rng = np.random.default_rng(0)
    skewed = np.round(rng.lognormal(5, 0.8, 5000))
    assert suspects(np.r_[skewed, [-200] * 50]) == [-200]
    assert suspects(np.r_[Y, -9999, -8888]) == [-9999, -8888]
    for honest in (
        skewed,
        rng.standard_cauchy(5000),
        np.r_[np.zeros(50), 75 + Y],
        np.r_[Y, 50, 51],
        np.repeat([0.0, 5, 100], 9),
        rng.integers(20, 100, 500),
        rng.integers(-200, 200, 5000),
    ):
        assert suspects(honest) == []


@pytest.mark.parametrize("axis", [400 + 2 * np.arange(N), DAYS.strftime("%m/%d/%y"), 1960 + KEPT])
def test_series_in_rows_are_turned(read_text, axis):
    text = pd.DataFrame([Y + 5, Y], pd.Index(["bark", "leaf"], name="sample"), axis).to_csv()
    frame = read_text(text)
    assert frame["leaf"].tolist() == Y.tolist()
    assert list(frame.index) == list(DAYS if axis.dtype.kind == "O" else axis)


def test_rows_without_labels_are_turned_when_asked(read_text):
    text = pd.DataFrame([Y + 5, Y]).to_csv(header=False, index=False)
    with pytest.warns(TvoptWarning, match="--transpose"):
        assert read_text(text).shape == (2, N)
    assert read_text(text, transpose=True)["2"].tolist() == Y.tolist()
    assert read_text(text, transpose=False).shape == (2, N)


@pytest.mark.parametrize(
    ("text", "column", "values"),
    [
        ("from to y\n1 2 5\n2 1 6\n", "y", [5, 6]),
        ("# depth of water,y\n1.5,5\n2.5,6\n", "y", [5, 6]),
        ("# 999 is missing\nhPa,y\n999,5\n1003,999\n", "hPa", [999, 1003]),
        ("date,time\n2024-01-01,9.58\n2024-01-01,9.71\n", "time", [9.58, 9.71]),
        ("year,mm,min\n2001,7,3\n2002,11,4\n2003,9,4\n", "min", [3, 4, 4]),
    ],
    ids=range(5),
)
def test_what_only_resembles_a_remark_a_marker_or_a_time_is_kept(read_text, text, column, values):
    frame = read_text(text)
    assert frame[column].tolist() == values and frame.shape[1] > ("date" not in text)
