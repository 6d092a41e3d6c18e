"""Set `read_series` against `pandas.read_csv` on a million simulated rows, in several layouts.

Run as `python tests/benchmarks/reading.py [ROWS]`. Times are CPU seconds, the best of three.
Memory is the growth of a fresh process's peak, on Linux.
"""

import multiprocessing
import re
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

from pymc_hsmm import read_series


def layouts(n_rows):
    """Yield a name, a frame, how to write it, and what pandas must be told."""
    rng = np.random.default_rng(0)
    when = pd.date_range("2020-01-01", periods=n_rows, freq="min")
    values = pd.DataFrame(rng.normal(20, 5, (n_rows, 5)).round(2), columns=list("abcde"))
    values = values.mask(rng.random(values.shape) < 0.01)

    def timed(**columns):
        return pd.concat([pd.DataFrame(columns), values], axis=1)

    fields = {name: getattr(when, name) for name in ("year", "month", "day", "hour", "minute")}
    late = when + pd.to_timedelta(rng.integers(0, 3, n_rows), unit="s")
    european = {"sep": ";", "decimal": ","}
    yield "ISO times", timed(time=when), {}, {}
    yield "one column of readings", timed(time=when)[["time", "a"]], {}, {}
    yield "jitter and gaps", timed(time=late)[rng.random(n_rows) > 0.05], {}, {}
    yield "US times, quoted", timed(time=when.strftime("%m/%d/%y %I:%M %p")), {"quoting": 2}, {}
    apart = timed(date=when.strftime("%d.%m.%Y"), time=when.strftime("%H:%M"))
    yield "date and clock, decimal commas", apart, european, european
    yield "fields and spaces", timed(**fields), {"sep": " ", "na_rep": "NA"}, {"sep": r"\s+"}
    yield "Unix time", timed(time=when.as_unit("s").asi8), {}, {}
    yield "compact times", timed(time=when.strftime("%Y%m%d:%H%M")), {}, {}
    long = timed(time=when)[: n_rows // 5].melt("time", var_name="parameter")
    yield "long format", long.sort_values("time", kind="stable"), {}, {}


def peak():
    return int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1000


def measure(read, path, options):
    before, spent = peak(), []
    for _ in range(3):
        began = time.process_time()
        read(path, **options)
        spent.append(time.process_time() - began)
        if len(spent) == 1:
            memory = peak() - before
    return min(spent), memory


def main(n_rows=1_000_000):
    context = multiprocessing.get_context("spawn")
    pool = ProcessPoolExecutor(1, context, max_tasks_per_child=1)
    with tempfile.TemporaryDirectory() as folder, pool:
        path = Path(folder, "long.csv")
        for name, frame, writing, reading in layouts(n_rows):
            frame.to_csv(path, index=False, **writing)
            base, base_memory = pool.submit(measure, pd.read_csv, path, reading).result()
            options = {"y": "a", "columns": ["b", "c"]} if name == "long format" else {}
            own, memory = pool.submit(measure, read_series, path, options).result()
            print(
                f"{name:32}{path.stat().st_size / 1e6:4.0f} MB: {own:.2f} s, {own / base:.1f} "
                f"times pandas; {memory:.0f} MB, {memory / base_memory:.1f} times pandas"
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
