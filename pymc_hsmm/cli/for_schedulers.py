"""What a scheduler reads of a command: its exit status, its JSON, and the last reading's age."""

import datetime
from argparse import Namespace
from collections.abc import Hashable, Sequence
from typing import Any

import pandas as pd

from pymc_hsmm.report.flag_spelling import in_flags
from pymc_hsmm.report.outlook import HORIZON, Outlook, Question, label_to_json

STALE = 4  # the exit status when the last reading is older than --max-age


def question_of(arguments: Namespace, earlier: Question | None = None) -> Question | None:
    """Return what the flags ask. What they leave out is as in the `earlier` question."""
    if arguments.threshold is not None:
        horizon = HORIZON if earlier is None else earlier.horizon
        earlier = Question(arguments.threshold, horizon, arguments.column, arguments.below)
    elif arguments.column is not None or arguments.below:
        raise ValueError("--column and --below go with a --threshold.")
    if earlier is None or arguments.horizon is None:
        return earlier
    return earlier._replace(horizon=arguments.horizon)


def max_age_of(arguments: Namespace) -> pd.Timedelta | None:
    """Read --max-age."""
    if (text := arguments.max_age) is None:
        return None
    try:
        if text[-1:].isalpha() and (
            age := pd.Timedelta(text.replace("d", "D", text[-1] == "d"))
        ) > pd.Timedelta(0):
            return age
    except ValueError:
        pass
    raise ValueError(f"--max-age needs a length of time, as in 6h or 2d, not {text!r}.")


def last_reading(rows: pd.DataFrame, columns: Sequence[Hashable]) -> dict[str, Any]:
    """Say when any of these columns was last read, and how long ago by this machine's clock."""
    seen = rows[rows.reindex(columns=list(columns)).notna().any(axis=1)]
    if seen.empty:
        return {"time": None, "age_seconds": None}
    label: Any = seen.index.max() if seen.index.dtype.kind != "O" else seen.index[-1]
    time, age = label.end_time if isinstance(label, pd.Period) else label, None
    if isinstance(time, pd.Timestamp):
        now = datetime.datetime.now(time.tzinfo)
        age = round((now - time.to_pydatetime(warn=False)).total_seconds())
    return {"time": label_to_json(label), "age_seconds": age}


def age_in_words(reading: dict[str, Any]) -> str:
    """Put the result of `last_reading` in a sentence."""
    if reading["time"] is None:
        return "There is no reading."
    text = f"The last reading is of {str(reading['time']).replace('T', ' ')}"
    if (seconds := reading["age_seconds"]) is None:
        return f"{text}; without dates, its age is not known."
    hours = abs(seconds) / 3600
    length = f"{hours:.1f} hours" if hours < 48 else f"{hours / 24:,.0f} days"
    if seconds < 0:
        return f"{text}, {length} ahead of this machine's clock. Is its --timezone right?"
    return f"{text}, and is {length} old."


def is_stale(reading: dict[str, Any], max_age: pd.Timedelta | None) -> bool:
    """Tell whether the last reading is too old, or not known to be recent enough."""
    if max_age is None:
        return False
    return reading["age_seconds"] is None or reading["age_seconds"] > max_age.total_seconds()


def warning_record(outlook: Outlook) -> dict[str, Any]:
    """Return a warning's numbers, with its sentences and its caveats as the commands print them."""
    words = {"sentences": [outlook.question, *outlook.sentences()]}
    return outlook.to_json() | words | {"caveats": list(map(in_flags, outlook.caveats))}
