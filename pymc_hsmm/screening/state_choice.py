"""Choose the number of states from held-out scores, and say how clear that choice is."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_hsmm.screening.column_series import standard_error

# Two fits of one model differ by about this much in their score, through their draws and modes.
# The blocks of held-out steps cannot show that, so it is added to their standard error.
FITTING_ERROR = 2.0


def _fewest(table: pd.DataFrame, n_errors: float) -> int:
    return int(table.index[table["difference"] >= -n_errors * table["difference_se"]].min())


def scores_compared(terms: Mapping[int, np.ndarray]) -> pd.DataFrame:
    """Tabulate the held-out log densities of the same steps, which each number of states gave.

    The scores rise and fall together from step to step, so their differences are far more certain
    than they are themselves. The choice therefore rests on the errors of the differences.
    """
    terms = {n: x for n, x in terms.items() if np.isfinite(x).all()}
    best = max(terms.values(), key=np.sum, default=np.zeros(0))
    rows = [
        (
            x.sum(),
            standard_error(x),
            (x - best).sum(),
            np.hypot(standard_error(x - best), FITTING_ERROR * (x is not best)),
        )
        for x in terms.values()
    ]
    columns = ["held_out", "held_out_se", "difference", "difference_se"]
    table = pd.DataFrame(rows, list(terms), columns, dtype=float)
    table.attrs = {"chosen": _fewest(table, 1) if terms else None, "close": []}
    if terms:
        rivals = {_fewest(table, 0.5), _fewest(table, 2)} - {table.attrs["chosen"]}
        table.attrs["close"] = sorted(rivals)
    return table


def _states(n: int) -> str:
    return f"{n} state{'s' * (n != 1)}"


def choice_in_words(table: pd.DataFrame) -> str:
    """Explain the choice of `compare_n_states`."""
    if (chosen := table.attrs.get("chosen")) is None:
        text = "No held-out score could be worked out, so the numbers of states were not compared."
        return " ".join([text, *table.attrs.get("notes", ())])
    scored = table.dropna(subset="difference")
    tried, best = ", ".join(map(str, scored.index)), scored["difference"].idxmax()
    text = (
        f"Of the numbers of states compared ({tried}), {chosen} is the fewest whose forecasts of "
    )
    text += "held-out readings are within a standard error of the best."
    for rival in table.attrs["close"]:
        gap, error = scored.loc[min(rival, chosen), ["difference", "difference_se"]]
        text += (
            f" The choice is close, and {_states(rival)} could be defended too: the log score of "
        )
        text += f"{min(rival, chosen)} is only {-gap:.1f} ± {error:.1f} below that of {best}."
    if chosen == scored.index.max() and len(scored) > 1:
        text += " It is the most that was tried, so more may do better still."
    if len(scored) < len(table):
        text += " The other fits gave no score."
    return " ".join([text, *table.attrs.get("notes", ())])
