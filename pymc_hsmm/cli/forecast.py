"""`pymc-hsmm forecast`."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymc_hsmm as hsmm
from pymc_hsmm.cli.later_rows import how_to_read, later_rows, read_later
from pymc_hsmm.cli.reading_flags import reading_options, sequence_labels
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.observed_columns import columns_of
from pymc_hsmm.posterior.sequences import has_sequences, with_labels
from pymc_hsmm.report.csv_tables import write_csv
from pymc_hsmm.report.page import drawn
from pymc_hsmm.storage.folders import new_folder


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


def run(arguments: Namespace) -> int:
    """Write forecast.csv and forecast.png, and print the outlook."""
    results = hsmm.load_results(arguments.results)
    out = Path(arguments.out or Path(arguments.results) / "forecast")
    fit = Fit(results.idata, results.model)
    description = fit.description
    assert description is not None
    options = how_to_read(results.settings, description) | reading_options(arguments)
    fit.sequences = sequence_labels(results.data, results.settings)
    with new_folder(out, arguments.overwrite, "forecast.csv") as folder:
        sources = {"data": options, "future": options | {"y": None}}
        given = {name: path for name in sources if (path := getattr(arguments, name)) is not None}
        files = {name: read_later(path, sources[name], description) for name, path in given.items()}
        labels = _followed(results.data, options["sequence"], list(files.values()))
        past = _of(results.data, labels)
        rows: dict[str, pd.DataFrame] = {}
        for name, frame in files.items():
            before = pd.concat([past, *rows.values()])
            own = later_rows(given[name], _of(frame, labels), options, before, description.clock)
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
        if has_sequences(fit):
            last = fit.reading.lengths.cumsum()[draws.attrs["sequence"]] - 1
            table = with_labels(fit, table, np.full(len(table), last), len(table.columns))
        write_csv(table, folder / "forecast.csv")
    shown = {"float_format": "{:.2f}".format, "na_rep": ""}
    ahead: dict[str, Any] = {"data": future, "new_data": new, "max_draws": n_draws // 10}
    left = hsmm.time_left(fit, random_seed=arguments.seed, **ahead)
    print(f"Steps left in the current state after {now}, with 90% intervals:")
    print(left.to_string(**shown), "\nThe next state:", sep="\n")
    print(hsmm.next_state(fit, **ahead).to_string(**shown))
    print(f"\nThe forecast is in {out}")
    return 0
