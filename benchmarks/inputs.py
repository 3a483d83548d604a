"""Time and memory to read years of quarter hours, beside pandas; and the time to refuse too much.

    python benchmarks/inputs.py [--years 1 5 10]

Each reading runs in a process of its own, after its imports. pandas is told the separator, the
format of the stamps and the zone, all of which the planner has to find out. Both must give the same
instants and values.
"""

import argparse
import json
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np

from planner.ingest import limits
from planner.ingest.series.feed import PRICE, Wanted
from planner.ingest.series.files import load_series
from planner.ingest.sources import TariffSource
from planner.model.errors import InputError

ZONE = "Europe/Budapest"
QUARTER = timedelta(minutes=15)
COLUMN = "Price (EUR/MWh)"
LOCAL, SLASHED = "%d.%m.%Y %H:%M", "%d/%m/%Y %H:%M:%S"
DIALECTS = ("ISO with offsets", "local, decimal comma", "interval in one cell", "JSON", "daily files")
REPEATS = 3


def quarters(years):
    first, zone = datetime(2005, 12, 31, 23, tzinfo=UTC), ZoneInfo(ZONE)
    prices = np.random.default_rng(1).integers(-5000, 40000, round(years * 365.25) * 96) / 100
    return [((first + n * QUARTER).astimezone(zone), price) for n, price in enumerate(prices.tolist())]


def text_of(dialect, rows):
    if dialect == "JSON":
        return json.dumps([{"time": start.isoformat(), COLUMN: price} for start, price in rows])
    if dialect == "local, decimal comma":
        lines = (f"{start:{LOCAL}};{str(price).replace('.', ',')}\n" for start, price in rows)
        return f"time;{COLUMN}\n" + "".join(lines)
    if dialect == "interval in one cell":
        lines = (f'"{t:{SLASHED}} - {t + QUARTER:{SLASHED}}","BZN|HU","{price}"\n' for t, price in rows)
        return f'"time","Area","{COLUMN}"\n' + "".join(lines)
    return f"time,{COLUMN}\n" + "".join(f"{start.isoformat()},{price}\n" for start, price in rows)


def write(dialect, rows, folder):
    size = 96 if dialect == "daily files" else len(rows)
    for first in range(0, len(rows), size):
        (folder / f"{first:08}.txt").write_text(text_of(dialect, rows[first : first + size]))


def by_planner(_dialect, folder):
    feed = load_series(TariffSource(csv="*.txt"), folder, Wanted.tariff("EUR", ZONE))
    return feed.series[PRICE].rows.starts, feed.series[PRICE].rows.values


def by_pandas(dialect, folder):
    import pandas as pd

    paths = sorted(folder.iterdir())
    if dialect == "JSON":
        frame = pd.read_json(paths[0], convert_dates=False)
    else:
        marks = {"sep": ";", "decimal": ","} if dialect == "local, decimal comma" else {}
        frame = pd.concat([pd.read_csv(path, **marks) for path in paths], ignore_index=True)
    if layout := {"local, decimal comma": LOCAL, "interval in one cell": SLASHED}.get(dialect):
        stamps = pd.to_datetime(frame["time"].str[:19] if layout == SLASHED else frame["time"], format=layout)
        stamps = stamps.dt.tz_localize(ZONE, ambiguous="infer")
    else:
        stamps = pd.to_datetime(frame["time"], format="ISO8601", utc=True)
    return stamps.dt.as_unit("s").astype("int64").to_numpy(), frame[COLUMN].to_numpy() / 1000


def peak_mb():
    """Unlike ru_maxrss, this does not start from the parent's peak."""
    status = Path("/proc/self/status")
    if not status.exists():
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024


def timed(reader, dialect, folder):
    if reader is by_pandas:
        import pandas  # noqa: F401
    before, times, peaks = peak_mb(), [], []
    for _ in range(REPEATS):
        started = time.perf_counter()
        result = reader(dialect, folder)
        times.append(time.perf_counter() - started)
        peaks.append(peak_mb() - before)
    return min(times), peaks[0], result


def apart(*task):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(timed, *task).result()


def race(dialect, years, rows):
    with tempfile.TemporaryDirectory() as name:
        write(dialect, rows, Path(name))
        ours, peer = (apart(reader, dialect, Path(name)) for reader in (by_planner, by_pandas))
    assert np.array_equal(ours[2][0], peer[2][0]) and np.allclose(ours[2][1], peer[2][1]), dialect
    cells = [dialect, f"{years:g}", f"{len(rows):,}", f"{ours[0]:.2f}", f"{1e6 * ours[0] / len(rows):.1f}"]
    cells += [f"{peer[0]:.2f}", f"{ours[0] / peer[0]:.2f}", f"{ours[1]:.0f}", f"{peer[1]:.0f}"]
    print(f"| {' | '.join(cells)} |", flush=True)


def refusals():
    print("\n| too much | refused in, s |\n| --- | ---: |")
    excess = {
        "bytes": b"1" * (limits.FILE_BYTES + 1),
        "lines": b"1\n" * (limits.LINES + 1),
        "columns": b"1," * (limits.COLUMNS + 1),
        "nesting": b"[" * 10**7,
    }
    for what, content in excess.items():
        with tempfile.TemporaryDirectory() as name:
            (Path(name) / "big.txt").write_bytes(content)
            started = time.perf_counter()
            try:
                by_planner("", Path(name))
            except InputError as error:
                assert "over the limit" in str(error), error
                print(f"| {what} | {time.perf_counter() - started:.3f} |")
            else:
                raise AssertionError(f"too many {what} were taken")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--years", type=float, nargs="+", default=[1, 5, 10])
    histories = {years: quarters(years) for years in parser.parse_args().years}
    print("| form | years | rows | seconds | µs a row | pandas, s | ratio | MB | pandas, MB |")
    print("| --- |" + " ---: |" * 8)
    for dialect in DIALECTS:
        for years, rows in histories.items():
            race(dialect, years, rows)
    refusals()


if __name__ == "__main__":
    main()
