"""`pymc-hsmm forecast`."""

import contextlib
from argparse import Namespace
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymc_hsmm as hsmm
from pymc_hsmm.analysis.columns import columns_of
from pymc_hsmm.analysis.fit import Fit
from pymc_hsmm.cli.inspect import reading_options
from pymc_hsmm.cli.output import write_csv
from pymc_hsmm.cli.report import drawn
from pymc_hsmm.data.clock import Clock
from pymc_hsmm.data.description import Description
from pymc_hsmm.data.folders import new_folder
from pymc_hsmm.data.grid import fill_gaps
from pymc_hsmm.data.labels import is_time
from pymc_hsmm.errors import UnknownColumnError


def _labelled(description: Description) -> list[Hashable]:
    """Return the observed columns that may hold text."""
    return [column for x in description.responses if x.levels for column in x.columns]


def _how_to_read(settings: dict[str, Any], description: Description) -> dict[str, Any]:
    """Return the options with which the fitted file was read; for a fit made in Python, alike."""
    if "read" in settings:
        return {k: v for k, v in settings["read"].items() if k not in ("start", "end")}
    own = description.settings
    options: dict[str, Any] = {
        "y": [name for name in own.y if name not in _labelled(description)],
        "covariates": description.covariates,
        "sequence": own.keys,
    }
    zone = getattr(description.frame.index, "tz", None)
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        options["timezone"] = name
    return options | ({} if own.time is None else {"time": own.time})


def _read(
    path: str, options: dict[str, Any], known: Hashable | None, labels: list[Hashable]
) -> pd.DataFrame:
    """Read the covariates without filling their gaps, and the known states if the file has them."""
    wanted: dict[str, Any] = options | {"covariates": None, "split_gap": None}
    columns = [*options["covariates"], *(labels if options["y"] is not None else [])]
    if known is not None:
        with contextlib.suppress(UnknownColumnError):
            wanted["columns"] = [*columns, known]
            return hsmm.read_series(path, **wanted)
    wanted["columns"] = columns
    return hsmm.read_series(path, **wanted)


def _of(frame: pd.DataFrame, labels: pd.Series) -> pd.DataFrame:
    return frame[(frame[labels.index].astype(object) == labels).all(axis=1)]


def _followed(fitted: pd.DataFrame, keys: list[str], files: list[pd.DataFrame]) -> pd.Series:
    """Return the labels of the last fitted sequence that the files go on with."""
    for _, labels in fitted[keys].astype(object).iloc[::-1].drop_duplicates().iterrows():
        if all(len(_of(frame, labels)) for frame in files):
            return labels
    if keys:
        raise ValueError(f"The new rows have no {' and '.join(keys)} that was fitted.")
    return pd.Series(dtype=object)


def _later_rows(
    path: str, frame: pd.DataFrame, options: dict[str, Any], past: pd.DataFrame, clock: Clock
) -> pd.DataFrame:
    """Return the rows of a file that follow `past`, on its grid."""
    keys, covariates = options["sequence"], options["covariates"]
    if any("no time column" in note for note in frame.attrs["notes"]):
        frame = frame.set_axis(clock.after(past.index, len(frame)))  # all its rows are new
    if isinstance(past.index, pd.PeriodIndex) and isinstance(frame.index, pd.DatetimeIndex):
        frame = frame.to_period(past.index.freq)
    if not is_time(past.index):
        raise ValueError(f"The fitted rows have no times to match {path} to. Add --no-time.")
    if isinstance(frame.index, pd.DatetimeIndex) != isinstance(past.index, pd.DatetimeIndex) or (
        (getattr(frame.index, "tz", None) is None) != (getattr(past.index, "tz", None) is None)
    ):
        raise ValueError(
            f"The times of {path} are of another kind than the fitted ones; see `timezone`."
        )
    frame = frame[frame.index > past.index[-1]]
    if frame.empty:
        raise ValueError(f"{path} has no row after {past.index[-1]}.")
    limit = options.get("max_steps") or 10 * len(frame) + 1000
    grid = clock.after(past.index, len(frame))
    while grid[-1] < frame.index[-1] and len(grid) < limit:
        grid = clock.after(past.index, min(2 * len(grid), limit))
    if grid[-1] < frame.index[-1]:
        raise ValueError(
            f"{path} starts long after {past.index[-1]}. Fit it afresh, or set `max_steps`."
        )
    grid = grid[grid <= frame.index[-1]]
    if isinstance(clock.step, pd.offsets.BusinessDay):  # the reader has filled in the days off
        frame = frame[frame.index.isin(grid) | frame.drop(columns=keys).notna().any(axis=1)]
    if not frame.index.isin(grid).all():
        raise ValueError(
            f"The times of {path} are off the fitted grid. Set `step` to aggregate them."
        )
    frame = frame.reindex(grid)
    for name in covariates:
        both = pd.concat([past[name].iloc[-1:], frame[name]])
        frame[name] = fill_gaps(both, options.get("max_fill", 12)).iloc[1:]
    return frame.assign(**past[keys].iloc[-1])


def run(arguments: Namespace) -> int:
    """Write forecast.csv and forecast.png, and print the outlook."""
    results = hsmm.load_results(arguments.results)
    out = Path(arguments.out or Path(arguments.results) / "forecast")
    fit = Fit(results.idata, results.model)
    description = fit.description
    assert description is not None
    options = _how_to_read(results.settings, description) | reading_options(arguments)
    with new_folder(out, arguments.overwrite, "forecast.csv") as folder:
        sources = {"data": options, "future": options | {"y": None}}
        given = {name: path for name in sources if (path := getattr(arguments, name)) is not None}
        known = description.settings.known_states
        files = {
            name: _read(path, sources[name], known, _labelled(description))
            for name, path in given.items()
        }
        labels = _followed(results.data, options["sequence"], list(files.values()))
        past = _of(results.data, labels)
        rows: dict[str, pd.DataFrame] = {}
        for name, frame in files.items():
            before = pd.concat([past, *rows.values()])
            own = _later_rows(given[name], _of(frame, labels), options, before, description.clock)
            rows[name] = own.assign(**past[description.settings.keys].iloc[-1])
        new, future = rows.get("data"), rows.get("future")
        now = (past if new is None else new).index[-1]
        if len(labels):
            print("Following", ", ".join(f"{key} {label}" for key, label in labels.items()))
        if new is None and _of(results.data.iloc[-1:], labels).empty:
            raise ValueError("--future names another sequence than the last. Give its --data too.")
        n_draws = int(np.clip(2e7 / fit.n_steps, 200, 2000))
        draws = hsmm.forecast(
            fit,
            arguments.horizon,
            data=future,
            new_data=new,
            max_draws=n_draws,
            random_seed=arguments.seed,
        )
        paths = draws["states"].values.reshape(-1, arguments.horizon)
        table = pd.DataFrame(index=draws.indexes["time"])
        for j, state in enumerate(fit.states):
            table[f"probability_{state}"] = (paths == j).mean(axis=0)
        for column in columns_of(fit):
            values = column.of(draws, 3).reshape(paths.shape)
            for code, level in enumerate(column.levels):
                table[f"{column.name}_probability_{level}"] = (values == code).mean(axis=0)
            band = column.observation.family.describe(values, 0.9)
            for key in () if column.levels else ("mean", "lower", "upper"):
                table[f"{column.name}{'_level' * column.standardized}_{key}"] = band[key]
        if image := drawn(lambda: hsmm.plot_forecast(fit, draws, new_data=new), "The forecast"):
            (folder / "forecast.png").write_bytes(image)
        write_csv(table, folder / "forecast.csv")
    shown = {"float_format": "{:.2f}".format, "na_rep": ""}
    ahead: dict[str, Any] = {"data": future, "new_data": new, "max_draws": n_draws // 10}
    left = hsmm.time_left(fit, random_seed=arguments.seed, **ahead)
    print(f"Steps left in the current state after {now}, with 90% intervals:")
    print(left.to_string(**shown), "\nThe next state:", sep="\n")
    print(hsmm.next_state(fit, **ahead).to_string(**shown))
    print(f"\nThe forecast is in {out}")
    return 0
