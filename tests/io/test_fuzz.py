"""Damaged files are read or refused with a message: no traceback, no hang, no runaway memory.

The reading runs in a child process under caps. For a longer campaign, give this file a first seed
and a count: python tests/io/test_fuzz.py 0 100000
"""

import gzip
import os
import random
import signal
import subprocess
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest
import xarray as xr

from tvopt import InputError
from tvopt.cli.source import Source
from tvopt.io import read, writing
from tvopt.io.settings import Settings

resource = pytest.importorskip("resource")

CPU_SECONDS_EACH, SPARE_MEMORY = 10, 2 << 30
TIMES = pd.date_range("1999-12-30 20:00", periods=14, freq="5h")
LAYOUTS = [
    ("time,y\n", "{t},{y}"),
    ("# -999 is missing\n# year month day hour y\n", "{t:%Y %m %d %H} {y}"),
    ("Date;Time;y;;\n", "{t:%d/%m/%Y;%H.%M.%S};{k},5;;"),
    ('"TOA5","x"\n"TIMESTAMP","y"\n"TS","m"\n', '"{t}",{y}'),
    ("Price,a,a\nTicker,A,B\nDate,,\n", "{t:%d %b %y %I:%M %p},{y},$1"),
    ("YEAR\tDOY\tHHMM\tsite\ty\n", "{t:%y\t%j\t%H%M}\ta\t{y}"),
    ("date,hour,y\n", "{t:%Y%m%d,%H},{y}"),
    ("year,week,month,y\n", "{t:%Y,%V,%b},{y}"),
    ("ts,y\n", "17000000{k:02d},{y}"),
    ("time|y\n", "{t:%Y-%m-%dT%H:%M}+01:00|{y}"),
    ("id,1990,1991,1992\n", "s{k},{y},2,1"),
    ("", "{y}"),
]
PIECES = [*"\n\n,,;\t \"'#%-.:/0179eT\x00\x1b\r", "NA", "inf", "1e400", "9" * 25, "24:00", "\xff"]
PIECES += ["2024-02-30", "0000", "-9999", "Z", "time", "year", "\n\n", "sep=", "\u0663", "\u00b2"]
OPTIONS = [{}] * 8 + [{"header": 0}, {"header": 2}, {"transpose": True}, {"time": "1,2"}]
OPTIONS += [{"time": "2"}, {"decimal": ","}, {"timezone": "Europe/Paris"}, {"dates": "day-first"}]


def binary_samples(folder):
    frame = pd.DataFrame({"y": np.arange(14.0)}, TIMES.rename("time"))
    frame.to_parquet(folder / "a.parquet")
    frame.to_excel(folder / "a.xlsx")
    np.save(folder / "a.npy", frame.to_numpy())
    return [(folder / name).read_bytes() for name in ("a.parquet", "a.xlsx", "a.npy")]


def damaged_text(rng):
    head, form = rng.choice(LAYOUTS)
    times = TIMES[: rng.choice([1, 2, 3, 14, 14, 14])]
    text = head + "".join(form.format(k=k, t=t, y=k / 4) + "\n" for k, t in enumerate(times))
    for _ in range(rng.choice([1, 1, 2, 4, 12])):
        at, length = rng.randrange(len(text) + 1), rng.choice([0, 0, 1, 1, 3, 30])
        piece = rng.choice(
            ["", rng.choice(PIECES), rng.choice(PIECES), text[rng.randrange(99) :][:40]]
        )
        if rng.random() < 0.15:
            text = text.replace(text[at : at + 2] or "\n", piece[:5])[:5000]
        else:
            text = text[:at] + piece * rng.choice([1] * 9 + [300]) + text[at + length :]
    content = text.encode(rng.choice(["utf-8"] * 8 + ["utf-16", "cp1252"]), "replace")
    return gzip.compress(content) if rng.random() < 0.05 else content


def damaged_bytes(rng, content):
    content = bytearray(content)
    for _ in range(rng.choice([1, 3, 10])):
        content[rng.randrange(len(content))] = rng.randrange(256)
    return bytes(content[: rng.choice([None, None, rng.randrange(len(content))])])


def odd_cube(rng, path):
    """Whole as a file, since its bytes are the NetCDF library's business, but with odd content."""
    odd = ["", "x", "-1", 0, -1.5, np.nan, 1e300, [1, 2, 3], [5.0, 1.0], "time", "360_day"]
    odd += ["months since 0-0", "years since 1950", "days since 2000-01-01", "day as %Y%m%d.%f"]
    keys = [
        "units",
        "units",
        "calendar",
        "valid_range",
        "valid_min",
        "bounds",
        "axis",
        "fill_value",
    ]
    times = np.arange(6) * rng.choice([1, 0, -1, 0.5, 1e9]) + rng.choice(
        [0, 20240228, 1e18, np.nan]
    )
    attributes = [{rng.choice(keys): rng.choice(odd) for _ in range(3)} for _ in "ty"]
    for each in attributes:  # xarray writes no other kind of bounds.
        each |= {"bounds": str(each["bounds"])} if "bounds" in each else {}
    shape = (6, *rng.choice([(), (1,), (2,), (0,), (1, 2, 2)]))
    axes = ("time", *rng.sample(["level", "expver", "x"], len(shape) - 1))
    variables = {"y": (axes, np.ones(shape), attributes[1]), "time": ("time", times, attributes[0])}
    xr.Dataset(variables).to_netcdf(path)


def try_seed(seed, path, samples):
    rng = random.Random(seed)
    kind, options = rng.random(), rng.choice(OPTIONS)
    if kind < 0.1:
        odd_cube(rng, path := path.with_name(f"{seed}.nc"))
    else:
        path.write_bytes(
            damaged_bytes(rng, rng.choice(samples)) if kind < 0.2 else damaged_text(rng)
        )
    read(path, **options)
    source = Source(str(path), Settings(**options), rng.choice([None] * 5 + ["1D", "2"]))
    values = source.frame(even=rng.random() < 0.5)
    results = values if source.is_cube else values.iloc[:, 0]
    output = source.beside_input({"trend": results}, as_text=True)
    if not source.is_cube:
        writing.write(
            output, path.with_name(rng.choice(["out.csv"] * 4 + ["out.nc", "out.parquet"]))
        )


def campaign(first, count):
    """The seeds that ended in anything but a result or an InputError."""

    def overrun(*_):
        raise KeyboardInterrupt(f"more than {CPU_SECONDS_EACH} s")

    warnings.simplefilter("ignore")
    signal.signal(signal.SIGVTALRM, overrun)
    failures = []
    with tempfile.TemporaryDirectory() as folder:
        samples = binary_samples(Path(folder))
        most = psutil.Process().memory_info().vms + SPARE_MEMORY
        resource.setrlimit(resource.RLIMIT_AS, (most, resource.getrlimit(resource.RLIMIT_AS)[1]))
        for seed in range(first, first + count):
            signal.setitimer(signal.ITIMER_VIRTUAL, CPU_SECONDS_EACH)
            try:
                try_seed(seed, Path(folder) / "data", samples)
            except InputError:
                pass
            except (Exception, KeyboardInterrupt) as error:
                frames = traceback.extract_tb(error.__traceback__)
                ours = [frame for frame in frames if f"tvopt{os.sep}" in frame.filename] or frames
                place = f"{Path(ours[-1].filename).name}:{ours[-1].lineno}"
                failures.append(f"seed {seed}, {place}: {error!r:.200}")
    return failures


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_damaged_files_are_read_or_refused():
    command = [sys.executable, __file__, "0", "300"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert (done.returncode, done.stdout.strip()) == (0, ""), done.stderr[-2000:]


if __name__ == "__main__":
    print("\n".join(campaign(*map(int, sys.argv[1:]))))
