"""Step lengths and turning angles from the positions of moving animals."""

import re
import warnings
from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd

from pymc_hsmm.columns.dtypes import as_numbers
from pymc_hsmm.columns.names import find_column
from pymc_hsmm.columns.table import Notes, Part
from pymc_hsmm.columns.vocabulary import names_source
from pymc_hsmm.readers.time_columns import guess_time
from pymc_hsmm.timeaxis.dates import Floats
from pymc_hsmm.timeaxis.grid import Steps, round_step, time_grid
from pymc_hsmm.timeaxis.times import read_times

_CONSECUTIVE = 0.25  # of the fixes that must follow the one before by one step, in a regular track
_SHORT = 0.01  # a usual step below this suggests that the positions are in degrees
_FAR = 1000  # times the usual step


def _times(
    data: pd.DataFrame, time: Hashable | None, others: list[Hashable], keys: list[Hashable]
) -> tuple[pd.Series | None, Hashable | None]:
    """Return the time of each row, if there is any, and its column, unless it is the index."""
    index = data.index
    if time is not None and (time in data.columns or time != index.name):
        names = [find_column(time, data.columns)]
    elif isinstance(index, pd.DatetimeIndex) or time is not None or index.name == "time":
        times = pd.Series(index)
        return times if times.dtype.kind in "Mfiu" else read_times([times], None, None, None), None
    else:
        rest = data.drop(columns=others)
        sample = Part.of_typed(rest, {}, Notes()).opened().sample
        spelled = {str(name): name for name in rest.columns}
        names = [spelled[x] for x in guess_time(sample, list(map(str, keys)), [])]
    if not names:
        return None, None
    columns = [data[name].reset_index(drop=True) for name in names]
    if len(columns) == 1 and columns[0].dtype.kind in "Mfiu":
        return columns[0], names[0]
    return read_times(columns, None, None, None), names[0] if len(names) == 1 else "time"


def _places(times: pd.Series, animal: str, usual: str | None) -> tuple[Steps, pd.Index, str]:
    """Return the step of each of an animal's fixes, the times of all steps, and their length."""
    if times.hasnans:
        raise ValueError(
            f"The fix in row {times.isna().idxmax()}{animal} has no time. Drop that row."
        )
    if times.duplicated().any():
        raise ValueError(
            f"There are two fixes at {times[times.duplicated()].iloc[0]}{animal}. If they are of "
            "different animals, name their column in `sequence`; otherwise drop one of them."
        )
    times = times.dt.as_unit("us") if times.dtype.kind == "M" else times
    grid = time_grid(times, np.ones(len(times), bool), None)
    places = grid.position - grid.position.min()
    gaps = np.diff(np.sort(places))
    if grid.off.any() or (gaps == 0).any() or (gaps.size > 3 and (gaps == 1).mean() < _CONSECUTIVE):
        odd = (
            times[grid.off].iloc[0]
            if grid.off.any()
            else times.sort_values().iloc[1 + (gaps != 1).argmax()]
        )
        raise ValueError(
            f"The fixes{animal} are at irregular times, such as {odd}, so their steps cannot "
            "be compared. Put the positions on a regular grid first. If only a few are off, drop "
            'them, as `read_series` does with bad_times="skip". Otherwise interpolate the track at '
            f'regular times, or keep one fix in each interval with step="{round_step(times)}", '
            'aggregate="first" in `read_series`.'
        )
    if usual is not None and gaps.size > 3 and grid.step != usual:
        raise ValueError(
            f"The fixes{animal} are {grid.step} apart, and those of another animal {usual}, so "
            "their steps cannot be compared. Thin the finer track to the coarser one's step."
        )
    return places, grid.label(grid.position.min() + np.arange(places.max() + 1)), grid.step


def _moves(x: Floats, y: Floats, lonlat: bool) -> tuple[Floats, Floats, Floats]:
    """Return each move's length, and its anticlockwise direction as it starts and as it ends."""
    if not lonlat:
        direction = np.arctan2(np.diff(y), np.diff(x))
        return np.hypot(np.diff(x), np.diff(y)), direction, direction
    try:
        from pyproj import Geod
    except ImportError:
        raise ValueError("Positions in degrees need the `tracks` extra: pyproj.") from None
    ends = (x[:-1].tolist(), y[:-1].tolist(), x[1:].tolist(), y[1:].tolist())
    forward, backward, length = map(np.array, Geod(ellps="WGS84").inv(*ends))
    return length, -np.radians(forward), -np.radians(backward + 180)


def _steps_and_angles(x: Floats, y: Floats, lonlat: bool) -> dict[str, Floats]:
    step, angle = np.full((2, len(x)), np.nan)
    if len(x) > 1:
        step[:-1], leaving, arriving = _moves(x, y, lonlat)
        turn = np.pi - (np.pi - (leaving[1:] - arriving[:-1])) % (2 * np.pi)
        angle[1:-1] = np.where((step[:-2] > 0) & (step[1:-1] > 0), turn, np.nan)
    return {"step": step, "angle": angle}


def _is_latitude(name: Hashable) -> bool:
    return bool(re.search(r"(?i)(?<![a-z])lat", str(name)))


def _check_positions(data: pd.DataFrame, x: Hashable, y: Hashable, lonlat: bool) -> None:
    for name, limit in ((x, 360), (y, 90)):
        values = np.abs(as_numbers(data[name]))
        if (wrong := values > (limit if lonlat else np.finfo(float).max)).any():
            need = f"is not between -{limit} and {limit} degrees" if lonlat else "is not finite"
            advice = " `x` is the longitude and `y` the latitude; for metres, set lonlat=False."
            raise ValueError(f"{name!r} {need} in row {wrong.argmax()}.{advice * lonlat}")
    if lonlat and _is_latitude(x):
        raise ValueError(f"`x` must be the longitude and `y` the latitude, not {x!r} and {y!r}.")


def _doubts(
    result: pd.DataFrame, x: Hashable, y: Hashable, lonlat: bool, keys: list[Hashable]
) -> Iterator[str]:
    """Yield a warning for each sign that the steps are not those of the animals."""
    east, north, step = as_numbers(result[x]), as_numbers(result[y]), result["step"]
    can_be_degrees = not (np.abs(east) > 360).any() and not (np.abs(north) > 90).any()
    if not lonlat and can_be_degrees and (_is_latitude(y) or 0 < step.median() < _SHORT):
        yield (
            f"{x!r} and {y!r} seem to be degrees, but are taken as plane coordinates, which "
            "distorts steps and angles. If they are degrees, set lonlat=True."
        )
    for name in () if keys else result.columns:
        if names_source(str(name)) and 1 < result[name].nunique() <= len(result) / 3:
            yield (
                f"Column {name!r} has several labels, but all rows are taken as one track. If it "
                "tells animals apart, name it in `sequence`."
            )
    at_origin = (east == 0) & (north == 0)
    if at_origin.any() and step[at_origin].max() > _FAR * step[step > 0].median():
        yield (
            f"{at_origin.sum():,} fix(es) lie at (0, 0), far from the others. If that marks a "
            "failed fix, set those positions to NaN."
        )
    n_fixes = np.count_nonzero(~np.isnan(east + north))
    if n_fixes > 20 and step.count() < 0.8 * n_fixes:
        yield (
            f"Only {step.count():,} of {n_fixes:,} fixes are followed by another one step later, "
            "and so have a step length. If the schedule changed, thin the track to the coarser one."
        )


def track_steps(
    data: pd.DataFrame,
    x: Hashable = "x",
    y: Hashable = "y",
    *,
    lonlat: bool = False,
    sequence: Hashable | list[Hashable] | None = None,
    time: Hashable | None = None,
) -> pd.DataFrame:
    """Add the step lengths and turning angles of tracks, from their positions.

    Parameters
    ----------
    data : DataFrame
        A row for each fix. A missing fix may be a row of NaN, or have no row.
    x, y : column names
        The easting and the northing, or the longitude and the latitude.
    lonlat : bool
        The positions are degrees on the WGS 84 ellipsoid. This needs the `tracks` extra.
    sequence : column name or list of them, optional
        Tells several animals apart.
    time : column name, optional
        By default the index if it holds times, or else a column that does. With no times, each row
        is taken to follow the one before by one step.

    Returns
    -------
    DataFrame
        A row for each time step, sorted by animal and time. `step` is the distance to the next fix:
        in the positions' unit, or in metres from degrees. `angle` is the turn at this fix, in
        radians from -π to π, positive to the left. Both are NaN where a fix that they need is
        missing, and so is the angle before and after a step of zero.

    Raises
    ------
    ValueError
        If the fixes are at irregular times. One within a fifth of a step of its time is on time.

    Examples
    --------
    >>> import pandas as pd
    >>> import pymc_hsmm as hsmm
    >>> track = hsmm.track_steps(pd.DataFrame({"x": [0, 3, 3], "y": [0, 0, 4]}), "x", "y")
    >>> track["step"].tolist(), track["angle"].round(2).tolist()
    ([3.0, 4.0, nan], [nan, 1.57, nan])
    """
    if not isinstance(data, pd.DataFrame):
        raise TypeError(f"`data` must be a pandas DataFrame, not {type(data).__name__}.")
    if data.empty:
        raise ValueError("`data` has no rows.")
    x, y = (find_column(name, data.columns) for name in (x, y))
    given = sequence if isinstance(sequence, list) else [] if sequence is None else [sequence]
    keys = [find_column(name, data.columns) for name in given]
    _check_positions(data, x, y, lonlat)
    rows = data.reset_index(drop=True)
    if (unlabelled := rows[keys].isna().any(axis=1)).any():
        raise ValueError(f"Row {unlabelled.argmax()} has no value in {keys}.")
    times, column = _times(data, time, [x, y], keys)
    tracks, step = [], None
    for _, own in rows.groupby(keys or np.zeros(len(rows)), sort=False, observed=True):
        labels, track = own[keys].iloc[0].to_dict(), own.set_axis(data.index[own.index])
        if times is not None:
            animal = "".join(f" of {key} {label}" for key, label in labels.items())
            places, grid, own_step = _places(times[own.index], animal, step)
            step = step or (own_step if len(own) > 4 else None)
            order = pd.Series(range(len(own)), places).reindex(range(len(grid)))
            track = own.set_axis(places).reindex(order.index)
            for key in keys:
                track[key] = own[key].array.take(np.zeros(len(grid), int))
            if column is None:
                track.index = grid.rename(data.index.name)
            else:
                track[column] = grid
                track.index = data.index[own.index[order.ffill().astype(int)]]
        tracks.append(
            track.assign(**_steps_and_angles(as_numbers(track[x]), as_numbers(track[y]), lonlat))
        )
    has_new_rows = sum(map(len, tracks)) > len(data)
    result = pd.concat(tracks, ignore_index=column is not None and has_new_rows)
    result.attrs = {}  # the options of `read_series` do not lead to these columns
    for doubt in _doubts(result, x, y, lonlat, keys):
        warnings.warn(doubt, stacklevel=2)
    return result
