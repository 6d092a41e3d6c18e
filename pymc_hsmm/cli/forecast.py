"""`pymc-hsmm forecast`."""

import json
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import pymc_hsmm as hsmm
from pymc_hsmm.cli.for_schedulers import (
    STALE,
    age_in_words,
    is_stale,
    last_reading,
    max_age_of,
    question_of,
    warning_record,
)
from pymc_hsmm.cli.futures import followed, following, read_members
from pymc_hsmm.cli.later_rows import (
    how_to_read,
    later_rows,
    read_later,
    require_no_newer_season,
    rows_of,
    with_fitted_labels,
)
from pymc_hsmm.cli.reading_flags import reading_options, sequence_labels, with_flags
from pymc_hsmm.models.description import Description
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.observed_columns import columns_of
from pymc_hsmm.posterior.sequences import has_sequences, with_labels
from pymc_hsmm.report.csv_tables import write_csv
from pymc_hsmm.report.flag_spelling import in_flags
from pymc_hsmm.report.outlook import Outlook
from pymc_hsmm.report.page import drawn
from pymc_hsmm.storage.folders import new_folder
from pymc_hsmm.workflow.results import Results


def _rows(
    arguments: Namespace, results: Results, description: Description
) -> tuple[pd.DataFrame, pd.DataFrame | None, list[pd.DataFrame] | None]:
    """Return the fitted rows of the sequence that is followed, its new ones, and those to come."""
    options = with_flags(how_to_read(results.settings, description), reading_options(arguments))
    keys, files, new = options["sequence"], [], None
    if arguments.where and arguments.data is None and not arguments.future:
        raise ValueError(
            "--where selects rows of --data or --future, and neither was given. A forecast follows "
            "the last fitted sequence, or the one that those files name."
        )
    if arguments.data is not None:
        files = [
            with_fitted_labels(read_later(arguments.data, options, description), results.data, keys)
        ]
    members = read_members(
        arguments.future or [], arguments.member, options, description, results.data
    )
    for file in files:
        require_no_newer_season(arguments.data, file, options, results.data)
    labels = followed(results.data, keys, [*files, *(x for _, x in members)])
    past = rows_of(results.data, labels)
    if files:
        new = later_rows(
            arguments.data, rows_of(files[0], labels), options, past, description.clock
        )
        new = new.assign(**past[description.settings.keys].iloc[-1])
    if len(labels):
        print("Following", ", ".join(f"{key} {label}" for key, label in labels.items()))
    return past, new, following(members, labels, options, description, pd.concat([past, new]))


def _table(fit: Fit, draws: xr.Dataset) -> pd.DataFrame:
    """Summarise the draws of each step."""
    paths = draws["states"].values.reshape(-1, draws.sizes["time"])
    table = pd.DataFrame(index=draws.indexes["time"])
    for j, state in enumerate(fit.states):
        table[f"probability_{state}"] = (paths == j).mean(axis=0)
    for column in columns_of(fit):
        values = column.of(draws, 3).reshape(paths.shape)
        for code, level in enumerate(column.levels):
            table[f"{column.name}_probability_{level}"] = (values == code).mean(axis=0)
        band = column.observation.family.describe(values, 0.9)
        if (
            column.transform.name.startswith("log")
            and "student" in fit.responses[column.observation.name].label
        ):
            band["mean"] = np.nan  # the exponential of a Student variable has none
        keys = ["mean", *["median"] * bool(column.transform.name), "lower", "upper"]
        for key in () if column.levels else keys:
            table[f"{column.name}{'_level' * column.standardized}_{key}"] = band[key]
    return table


def _records(table: pd.DataFrame) -> dict[str, Any]:
    return json.loads(table.rename(index=str).to_json(orient="index"))


def run(arguments: Namespace) -> int:
    """Write forecast.csv and forecast.png, and print the outlook."""
    question, max_age = question_of(arguments), max_age_of(arguments)
    results, horizon = hsmm.load_results(arguments.results), arguments.horizon
    out = Path(arguments.out or Path(arguments.results) / "forecast")
    fit = Fit(results.idata, results.model)
    assert fit.description is not None
    fit.sequences, columns = (
        sequence_labels(results.data, results.settings),
        fit.description.settings.y,
    )
    n_draws = int(np.clip(2e7 / fit.n_steps, 200, 2000))
    with new_folder(out, arguments.overwrite, "forecast.csv") as folder:
        past, new, future = _rows(arguments, results, fit.description)
        outlook = question and Outlook(fit, question, future, new)
        ahead: dict[str, Any] = {"future": future, "new_data": new}
        draws = hsmm.forecast(fit, horizon, max_draws=n_draws, random_seed=arguments.seed, **ahead)
        table = _table(fit, draws)
        if outlook:
            table["exceedance"] = outlook.table["mean"].to_numpy()
            columns = tuple(x for x in columns if str(x) == outlook.threshold.column.name)
        shown: dict[str, Any] = {"new_data": new}
        if question:
            shown |= {"column": str(columns[0]), "threshold": question.threshold}
        if image := drawn(lambda: hsmm.plot_forecast(fit, draws, **shown), "The forecast"):
            (folder / "forecast.png").write_bytes(image)
        if has_sequences(fit):
            last = fit.reading.lengths.cumsum()[draws.attrs["sequence"]] - 1
            table = with_labels(fit, table, np.full(len(table), last), len(table.columns))
        write_csv(table, folder / "forecast.csv")
        left = hsmm.time_left(fit, max_draws=n_draws // 10, random_seed=arguments.seed, **ahead)
        coming = hsmm.next_state(fit, max_draws=n_draws // 10, **ahead)
    seen = pd.concat([past, new])
    reading, style = last_reading(seen, columns), {"float_format": "{:.2f}".format, "na_rep": ""}
    if outlook:
        print(outlook.question, *outlook.sentences(), *map(in_flags, outlook.caveats), "", sep="\n")
    print(f"Steps left in the current state after {seen.index[-1]}, with 90% intervals:")
    print(left.to_string(**style), "\nThe next state:", coming.to_string(**style), sep="\n")
    print(f"\n{age_in_words(reading)}\nThe forecast is in {out}")
    arguments.answer |= {
        "status": "done",
        "last_reading": reading,
        "stale": is_stale(reading, max_age),
        "exceedance": outlook and warning_record(outlook),
        "time_left": _records(left),
        "next_state": _records(coming),
    }
    return STALE if arguments.answer["stale"] else 0
