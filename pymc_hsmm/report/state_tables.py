"""The CSV tables of decoded states: by step, by stay and by sequence."""

from pathlib import Path

import numpy as np
import pandas as pd

from pymc_hsmm.kernels.stays import BOTH_CENSORED, Stays
from pymc_hsmm.posterior.sequences import NUMBER, with_labels
from pymc_hsmm.predict.joined import Joined
from pymc_hsmm.report.csv_tables import write_csv

STATES = "states.csv"


def write_state_tables(
    folder: Path, joined: Joined, chances: np.ndarray, best: np.ndarray, shares: pd.DataFrame
) -> None:
    """`chances` and the `best` path are in the order of the parts; `shares` is `time_in_states`."""
    states, time = joined.states, joined.time
    steps = pd.DataFrame({"most_probable": states[chances.argmax(axis=1)]}, time)
    steps["best_path"] = states[best]
    steps[[f"probability_{state}" for state in states]] = chances.round(6)
    steps = with_labels(joined, steps, np.arange(len(time)))
    write_csv(steps.iloc[joined.as_given], folder / STATES)

    start, state, length, _, censoring = Stays.of(best, joined.lengths, BOTH_CENSORED)
    stays = {"state": states[state], "start": time[start]}
    stays |= {"end": time[start + length - 1], "length": length, "cut_off": censoring > 0}
    along = np.add.reduceat(chances[np.arange(len(best)), best], start)
    stays["probability"] = (along / length).round(4)
    table = with_labels(joined, pd.DataFrame(stays), start)
    table = table.sort_values(NUMBER, kind="stable", ignore_index=True)
    write_csv(table.rename_axis("stay"), folder / "stays.csv")
    write_csv(shares, folder / "time_in_states.csv")
