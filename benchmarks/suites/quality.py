"""The default calls against the best lam in hindsight, and against other libraries' defaults."""

import warnings
from collections.abc import Callable
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import signals
from benchmarks.registry import Context, study
from benchmarks.suites.varying_regression_changes import annotated_series, cover, f1
from tvopt.arrays import Array
from tvopt.problems import quantile_trend, trend, varying_regression, volatility

Row = dict[str, Any]


def _bridged(y: Array) -> Array:
    """For the peers, which take no gaps."""
    return pd.Series(y).interpolate(limit_direction="both").to_numpy()


def _season(y: Array) -> int:
    """STL has no default period, so it gets the strongest short cycle in the changes."""
    power = np.abs(np.fft.rfft(np.diff(y) - np.diff(y).mean())) ** 2
    cycles = 12 + int(np.argmax(power[12:]))
    return max(round((len(y) - 1) / cycles), 2)


def trend_peers(y: Array) -> dict[str, Array]:
    from statsmodels.nonparametric.smoothers_lowess import lowess
    from statsmodels.tsa.filters.hp_filter import hpfilter
    from statsmodels.tsa.seasonal import STL

    y = _bridged(y)
    return {
        "STL": STL(y, _season(y)).fit().trend,
        "HP": hpfilter(y)[1],
        "lowess": lowess(y, np.arange(len(y)), return_sorted=False, delta=len(y) / 200),
    }


def baseline_peers(y: Array) -> dict[str, Array]:
    from pybaselines import Baseline

    return {name: getattr(Baseline(), name)(_bridged(y))[0] for name in ("arpls", "asls")}


def pelt(y: Array) -> list[int]:
    """ruptures has no default penalty. This is the BIC, with the noise from the differences."""
    import ruptures

    y = y.reshape(len(y), -1)
    noise = np.median(np.abs(np.diff(y, axis=0)), axis=0) / 0.954
    scaled, penalty = y / np.where(noise > 0, noise, 1), (y.shape[1] + 1) * np.log(len(y))
    return ruptures.KernelCPD("linear").fit_predict(scaled, pen=penalty)[:-1]


def _rms(errors: Array) -> float:
    return float(np.sqrt(np.mean(errors**2)))


def _judged(draw: signals.Draw, estimate: Callable[[Any], tuple[Array, float]], step: float) -> Row:
    """The best lam is sought from the chosen one, both ways, until the error has tripled."""
    with warnings.catch_warnings(action="ignore"):
        found, lam = estimate("auto")
        error = least = _rms(found - draw.truth)
        for sign in (1, -1):
            last = error
            for k in count(1):
                latest = _rms(estimate(lam * step ** (sign * k))[0] - draw.truth)
                least, is_level = min(least, latest), abs(latest - last) < 1e-4 * latest
                if latest > 3 * least or k == 24 or (is_level and sign > 0):
                    break
                last = latest
    return {"kind": draw.kind, "noise": draw.noise, "error": error, "best lam": least}


def one_trend(seed: int) -> Row:
    draw = signals.draw_trend(seed)

    def estimate(lam: Any) -> tuple[Array, float]:
        fit = trend.fit(draw.y, lam, degree=draw.degree)
        return fit.trend, fit.lam

    peers = {name: _rms(values - draw.truth) for name, values in trend_peers(draw.y).items()}
    return _judged(draw, estimate, 2 ** ((draw.degree + 1) / 2)) | peers


def one_baseline(seed: int) -> Row:
    draw = signals.draw_baseline(seed)

    def estimate(lam: Any) -> tuple[Array, float]:
        fit = quantile_trend.fit(draw.y, draw.level, lam)
        return fit.trend[:, 0], fit.lam[0]

    row = _judged(draw, estimate, np.e)
    if draw.level < 0.2:
        # They aim at no particular quantile, so a constant offset is not held against them.
        with warnings.catch_warnings(action="ignore"):
            row |= {name: np.std(v - draw.truth) for name, v in baseline_peers(draw.y).items()}
    return row


def one_variance(seed: int) -> Row:
    draw = signals.draw_variance(seed)

    def estimate(lam: Any) -> tuple[Array, float]:
        fit = volatility.fit(draw.y, lam)
        return fit.log_variance, fit.lam_time

    return _judged(draw, estimate, 2.0)


def _ratios(rows: list[Row]) -> dict[str, pd.DataFrame]:
    """Of tvopt's error to each other's: below 1, tvopt is better."""
    table = pd.DataFrame(rows)
    ratios = table.drop(columns=["kind", "noise", "error"]).rdiv(table["error"], axis=0)
    overall = {"median": ratios.median(), "90%": ratios.quantile(0.9), "worst": ratios.max()}
    overall |= {"over 3": (ratios > 3).sum(), "series": ratios.count()}
    tables = {"all": pd.DataFrame(overall).reset_index(names="over")}
    for column in ("kind", "noise"):
        worst = ratios["best lam"].groupby(table[column]).max().rename("best lam, worst")
        tables[f"medians by {column}"] = (
            ratios.groupby(table[column]).median().join(worst).reset_index()
        )
    return tables


@study("quality", "defaults: trend")
def trends(context: Context) -> dict[str, pd.DataFrame]:
    return _ratios(context.replicate(one_trend, [(s,) for s in context.size(range(180), [3])]))


@study("quality", "defaults: quantile_trend")
def baselines(context: Context) -> dict[str, pd.DataFrame]:
    return _ratios(context.replicate(one_baseline, [(s,) for s in context.size(range(96), [3])]))


@study("quality", "defaults: volatility")
def variances(context: Context) -> dict[str, pd.DataFrame]:
    return _ratios(context.replicate(one_variance, [(s,) for s in context.size(range(60), [3])]))


def one_segmentation(seed: int) -> Row:
    draw = signals.draw_trend(
        len(signals.TRENDS) * (seed // 3) + len(signals.TRENDS) - 1 - seed % 3
    )
    y, marks = _bridged(draw.y), [(np.flatnonzero(np.diff(draw.truth)) + 1).tolist()]
    found = varying_regression.fit(np.ones(len(y)), draw.y).change_points.tolist()
    return {"noise": draw.noise, "tvopt": f1(marks, found), "PELT": f1(marks, pelt(y))}


@study("quality", "defaults: changes in the mean")
def changes(context: Context) -> dict[str, pd.DataFrame]:
    """F1 within five steps. The real series' changes are those of TCPD's human annotators."""
    drawn = pd.DataFrame(
        context.replicate(one_segmentation, [(s,) for s in context.size(range(54), [2])])
    )
    simulated = drawn.groupby("noise").median()
    simulated.loc["all"] = drawn.median(numeric_only=True)
    rows = []
    for name, y, marks in annotated_series(context):
        y = (y - y.mean(axis=0)) / y.std(axis=0)
        found = {
            "tvopt": varying_regression.fit(np.ones(len(y)), y).change_points.tolist(),
            "PELT": pelt(y),
        }
        row = {f"{method}, F1": f1(marks, points) for method, points in found.items()}
        row |= {
            f"{method}, cover": cover(marks, points, len(y)) for method, points in found.items()
        }
        rows.append(pd.Series(row, name=name))
    real = pd.DataFrame(rows)
    real.loc["median"] = real.median()
    return {"simulated": simulated.reset_index(), "TCPD": real.reset_index(names="series")}


@study("quality", "defaults: real series")
def real_series(context: Context) -> dict[str, pd.DataFrame]:
    """No truth is known, so trends are only described, and baselines get known peaks to keep."""
    names = ["sp500_1999-2007.csv", "irish_wind_daily.csv", "chickenpox_weekly.csv"]
    names += ["molene_temperature_hourly.csv", "chicago_pickups_by_area_2024-04_05.csv"]
    names += [f"tcpd/{n}.csv" for n in ("brent_spot", "jfk_passengers", "nile", "seatbelts")]
    series = {
        n: pd.read_csv(p).iloc[:, -1].to_numpy(float) for n in names if (p := context.file(n))
    }
    if context.quick or not series:
        series = {"simulated": signals.draw_trend(3).y}
    rows = []
    for name, y in series.items():
        fit = trend.fit(y)
        smooth = {"tvopt": fit.trend, **trend_peers(y)}
        turns = {m: np.count_nonzero(np.diff(np.sign(np.diff(v)))) for m, v in smooth.items()}
        rows.append({"series": name, "points": len(y), "knots": fit.df, **turns})
    tables = {"turning points of each trend": pd.DataFrame(rows)}

    file = context.file("spod_2017-04-13_1hz.csv.gz")
    if file is not None and not context.quick:
        day, t = pd.read_csv(file), np.arange(7200)
        peaks = np.exp(
            -0.5 * ((t[:, None] - np.arange(400, 7200, 800)) / np.geomspace(5, 60, 9)) ** 2
        )
        added, rows = 0.3 * peaks.sum(axis=1), []
        for sensor, start in ((s, k) for s in "abc" for k in range(0, 86_400 - 7200, 18_000)):
            y = _bridged(day[sensor].to_numpy()[start : start + 7200])
            with warnings.catch_warnings(action="ignore"):
                fits = [
                    {"tvopt": quantile_trend.fit(v, 0.05).trend[:, 0], **baseline_peers(v)}
                    for v in (y, y + added)
                ]
            rows.append({m: abs(np.sum(fits[1][m] - fits[0][m])) / added.sum() for m in fits[0]})
        lost = pd.DataFrame(rows).agg(["median", "max"])
        tables["share lost of peaks added to the sensor day"] = lost.reset_index(
            names="over 15 stretches"
        )
    return tables
