"""A fit carried over to steps that it has not seen."""

import contextlib
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.errors import OutOfBoundsDatetime, OutOfBoundsTimedelta
from pytensor.graph.basic import Variable

from pymc_hsmm.columns.dtypes import as_numbers
from pymc_hsmm.columns.names import find_column
from pymc_hsmm.distributions.designs import designs_in
from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.graph.extension import StepLayout, other_steps
from pymc_hsmm.graph.lasting import observed_in
from pymc_hsmm.limits import require_memory
from pymc_hsmm.models.continuation import Continuation, continuation
from pymc_hsmm.models.description import Description
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.symbolic.expressions import peek, stored_value
from pymc_hsmm.timeaxis.clock import Clock, first_steps, following_times, regular_times
from pymc_hsmm.timeaxis.time_labels import readings

_BYTES_A_CELL = 200.0  # for each state and added step, while the model is rebuilt

Arrays = Mapping[str, ArrayLike]
# A frame in the covariates' own units, or rows by the name of their `pm.Data`.
Data: TypeAlias = pd.DataFrame | Arrays


class Later(NamedTuple):
    """A fit over more steps. `as_given` lists them: the fitted ones, then the new ones."""

    fit: Fit
    as_given: np.ndarray
    followed: int | None  # the one sequence that goes on, which now is the last

    def one_sequence(self) -> Fit:
        """Return the fit, for a question about the sequence that goes on."""
        if self.followed is None:
            raise ValueError(
                "The new rows belong to several sequences, and this is a question about one. Give "
                "the rows of one sequence at a time."
            )
        return self.fit


def count_rows(data: Data | None) -> int:
    if data is None or isinstance(data, pd.DataFrame):
        return 0 if data is None else len(data)
    if not isinstance(data, Mapping):
        raise TypeError(f"Give new rows as a DataFrame or a dict, not a {type(data).__name__}.")
    lengths = {len(np.atleast_1d(rows)) for rows in data.values()} or {0}
    if len(lengths) != 1:
        raise ValueError(f"The new arrays must have one length, not {sorted(lengths)}.")
    return lengths.pop()


def require_as_built(fit: Fit, description: Description) -> None:
    """A later frame is read against the first, so the model must still hold that one."""
    arrays = description.arrays(description.frame, description.lengths, description.basis)
    held = {o.name: o.values for o in fit.reading.observations}
    for name, built in arrays.items():
        if name in held and not description.settings.standardize:
            continue
        now = held[name] if name in held else peek(fit.model.named_vars.get(name, built))
        if now.shape != built.shape or not np.allclose(now, built, equal_nan=True):
            raise UnsupportedModelError(
                f"`{name}` was changed after `build_model`, so a frame cannot be put on its scale. "
                "Give the new rows as a dict from `pm.Data` names to arrays."
            )


def used_rows(fit: Fit, rows: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Leave out the arrays that an intervention has cut out of a ready-made model."""
    names = {x.name for x in (*fit.model.data_vars, *fit.reading.observations)}
    return {name: x for name, x in rows.items() if name in names}


def past_times(fit: Fit) -> tuple[pd.Index, Clock]:
    """Return the fitted steps' times, as far as the labels can be read as such, and their clock."""
    if fit.description is not None and len(fit.description.frame) == fit.n_steps:
        return fit.time, fit.description.clock
    times, lengths = fit.time, fit.reading.lengths
    if times.dtype.kind in "iu":
        return times, Clock.of(times, lengths, timed=False)
    with contextlib.suppress(ValueError):
        return regular_times(times, lengths)
    with contextlib.suppress(ValueError):
        times = readings(times)[0]
    return times, Clock.of(times, lengths)


def _times(past: pd.Index, clock: Clock, pieces: list[tuple[Data | None, int]]) -> pd.Index:
    """Return the times of the rows that follow, piece after piece."""
    times = past
    for data, n in pieces:
        labels = data.index if isinstance(data, pd.DataFrame) else None
        times = times.append(following_times(labels, times, clock, n)) if n else times
    return times[len(past) :]


def by_observation(fit: Fit, data: Data) -> Data:
    """Rename rows given under the `pm.Data` of `observed=` after the variable that observes it."""
    observed = {o.name: o.values for o in fit.reading.observations}
    for x in (x for x in fit.model.data_vars if x.name in data):
        if (own := observed_in(fit.reading, x)) is None or own in data:
            continue
        if not np.array_equal(stored_value(x), observed[own], equal_nan=True):
            raise ValueError(f"`{own}` is computed from `{x.name}`: give its own rows.")
        if isinstance(data, pd.DataFrame):
            data = data.rename(columns={x.name: own})
        else:
            data = {own if name == x.name else name: rows for name, rows in data.items()}
    return data


def on_model_scale(fit: Fit, rows: Arrays) -> dict[str, ArrayLike]:
    """Apply the `transform` to readings that come as arrays, and not in a frame."""
    rows = dict(rows)
    for name in rows.keys() & fit.responses.keys():
        response = fit.responses[name]
        if any(x.name for x in response.transforms):
            given: np.ndarray = np.ma.filled(np.ma.asarray(rows[name], float), np.nan)
            columns = given.reshape(-1, len(response.columns))
            rows[name] = response.transformed(columns, "row {}".format).reshape(given.shape)
    return rows


def named_columns(fit: Fit, frame: pd.DataFrame) -> dict[str | Variable, np.ndarray]:
    names = [x.name for x in (*fit.reading.observations, *fit.model.data_vars)]
    for design in designs_in(fit.model.basic_RVs).values():
        for x in fit.model.data_vars:
            if x.name in frame and x.name in design.covariates:
                held, raw = stored_value(x), design.covariates[x.name]
                if held.shape != raw.shape or not np.allclose(held, raw):
                    raise ValueError(
                        f"The `pm.Data` called `{x.name}` is not in the units of the covariate of "
                        "that name, so one column cannot supply both. Give a dict of rows."
                    )
    return {name: as_numbers(frame[name]) for name in names if name in frame}


def _frame_rows(
    fit: Fit, new: pd.DataFrame | None, future: pd.DataFrame | None, horizon: int
) -> dict[str | Variable, np.ndarray]:
    """Turn frames into rows of a hand-written model's arrays."""
    observed = [o.name for o in fit.reading.observations]
    if new is not None and observed and not any(name in new for name in observed):
        find_column(observed[0], new.columns)
    frames = [frame for frame in (new, future) if frame is not None]
    columns = [named_columns(fit, frame) if frame is not None else {} for frame in (new, future)]
    coming = {name: x for name, x in columns[1].items() if name not in observed}
    rows = _array_rows(fit, columns[0], coming, count_rows(new), horizon)
    for x, design in designs_in(fit.model.basic_RVs).items():
        names = list(design.covariates.columns)
        pieces = [frame[[find_column(name, frame.columns) for name in names]] for frame in frames]
        last = [design.covariates, *filter(len, pieces)][-1]
        pieces.append(last.iloc[[-1] * (horizon - count_rows(future))])
        if isinstance(design.index, pd.DatetimeIndex | pd.PeriodIndex):
            clock = Clock.of(design.index, fit.reading.lengths)
            _times(design.index, clock, [(new, count_rows(new)), (future, count_rows(future))])
        covariates = pd.concat([piece for piece in pieces if len(piece)], ignore_index=True)
        rows[x.name or x] = design.future(covariates)
    if frames and not rows:
        raise ValueError(
            "No column has the name of any data in this model. Give a dict from `pm.Data` names "
            "to rows."
        )
    return rows


def _array_rows(
    fit: Fit, new: Arrays, future: Arrays, n_new: int, horizon: int
) -> dict[str | Variable, np.ndarray]:
    observed = {o.name: o.values for o in fit.reading.observations}
    rows: dict[str | Variable, np.ndarray] = {}
    n_given = min(count_rows(future), horizon)
    for name in {**new, **future}:
        find_column(name, [*observed, *(x.name for x in fit.model.data_vars)])
        if name in observed:
            last = np.nan * observed[name][-1]
        else:
            last = stored_value(fit.model[name])[-1]
        pieces: list[np.ndarray] = []
        for given, n in [(new, n_new), (future, n_given), ({}, horizon - n_given)]:
            piece = given[name] if name in given else np.broadcast_to(last, (n, *last.shape))
            if isinstance(piece, pd.Series | pd.DataFrame):
                piece = piece.to_numpy(float, na_value=np.nan)
            piece = np.ma.filled(np.ma.asarray(piece, float), np.nan)
            if piece.shape != (n, *last.shape):
                raise ValueError(
                    f"`{name}` needs new rows of shape {(n, *last.shape)}, not {piece.shape}."
                )
            last = piece[-1] if n and name not in observed else last
            pieces.append(piece)
        rows[name] = np.concatenate(pieces)
    return rows


def of_last_sequence(
    fit: Fit, new: Data | None, future: Data | None, horizon: int
) -> tuple[Continuation, pd.Index]:
    """Read later rows that carry no sequence label; also return the fitted times."""
    n_new = count_rows(new)
    new = None if new is None else by_observation(fit, new)
    if isinstance(future, pd.DataFrame):
        future = first_steps(future, horizon)
    past, clock = past_times(fit)
    n_given = min(count_rows(future), horizon)
    time = _times(past, clock, [(new, n_new), (future, n_given), (None, horizon - n_given)])
    rows: dict = {}
    if isinstance(new, Mapping) or isinstance(future, Mapping):
        if isinstance(new, pd.DataFrame) or isinstance(future, pd.DataFrame):
            raise TypeError("Give `future` and `new_data` both as data frames, or both as dicts.")
        rows = _array_rows(fit, on_model_scale(fit, new or {}), future or {}, n_new, horizon)
    elif len(time):
        rows = _frame_rows(fit, new, future, horizon)
    last = len(fit.reading.lengths) - 1
    return Continuation(rows, time, np.full(len(time), last), last, n_given), past


def with_later_rows(
    fit: Fit,
    new: Data | None,
    horizon: int = 0,
    future: Data | None = None,
    labelled: bool = True,
    hold: bool = False,
) -> Later:
    """Add newly observed steps, then `horizon` unobserved ones with the covariates `future`.

    Unless `labelled`, the known states of the new rows are not used. With `hold`, `future` may
    end early, and its last values are held.
    """
    require_memory(
        _BYTES_A_CELL * horizon * fit.n_states, "The steps to come", "Look less far ahead."
    )
    new = new if count_rows(new) else None
    count_rows(future)
    if fit.description is None or isinstance(new, Mapping) or isinstance(future, Mapping):
        later, past = of_last_sequence(fit, new, future, horizon)
        rows = later.rows
    else:
        require_as_built(fit, fit.description)
        later, past = continuation(fit.description, new, future, horizon), fit.time
        rows = used_rows(fit, later.rows)
        if labelled and later.known is not None:
            rows[fit.name] = later.known
    given = isinstance(future, pd.DataFrame) or bool(future)
    if given and not hold and later.followed is not None and later.n_given < horizon:
        raise ValueError(
            f"The future covariates have {later.n_given} rows, fewer than the horizon of {horizon}."
        )
    lengths = fit.reading.lengths
    last = len(lengths) - 1 if later.followed is None else later.followed
    layout = StepLayout.appended(lengths, later.owners, last)
    time = past.append(later.time) if len(later.time) else past
    expected = new is not None or isinstance(future, pd.DataFrame)
    sequences = fit.sequences.iloc[np.r_[np.delete(np.arange(len(lengths)), last), last]]
    reading = other_steps(fit.reading, layout, rows, expected)
    longer = fit.over(reading, time[layout.source], sequences)
    return Later(longer, np.argsort(layout.source), later.followed)


def extended(
    fit: Fit,
    new: Data | None = None,
    horizon: int = 0,
    future: Data | None = None,
    labelled: bool = True,
) -> Fit:
    """Like `with_later_rows`, for questions about the one sequence that goes on: it comes last."""
    return with_later_rows(fit, new, horizon, future, labelled).one_sequence()


def looking_ahead(fit: Fit, new: Data | None, future: Data | None, beyond: int) -> tuple[Fit, int]:
    """Add `new`, all of `future`, and up to `beyond` steps that hold its last values.

    Also return the first step that was not observed. A calendar may end before `beyond`.
    """
    while True:
        horizon = count_rows(future) + beyond
        try:
            longer = with_later_rows(fit, new, horizon, future, hold=True).one_sequence()
        except (OutOfBoundsDatetime, OutOfBoundsTimedelta, OverflowError):
            if beyond <= 1:
                raise
            beyond //= 2
        else:
            return longer, longer.n_steps - horizon
