"""The standardised level of Carpenter and others: the paper's preprocessing."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_hsmm.errors import InputError, warn
from pymc_hsmm.spec.transforms import range_without

_FEWEST = 5  # readings, from which the filter can start


def standardized_level(
    rfu: Any, discount: float = 0.95, *, shift: bool = False, n_train: int | None = None
) -> Any:
    """Turn fluorescence into the level of a time-varying AR(1) model, over its standard error.

    The z-score x of log10(rfu) is filtered as x[t] = b0[t] + b1[t] x[t-1] + noise by a dynamic
    linear model that starts from least squares. The level is b0[t] / sd(b0[t]).

    Parameters
    ----------
    rfu : array_like or Series, (time,)
        Positive readings. Missing ones are passed over, and come back missing.
    discount : float in (0, 1]
        How much of the past the filter keeps at each step.
    shift : bool
        First move the minimum to 1, for a sensor that reads zero or less. This changes the result.
    n_train : int, optional
        Take the scaling and the start from the first `n_train` rows only, so that no later
        level depends on its own future.

    Returns
    -------
    ndarray or Series
        Like the input. The first reading has no predecessor, and is NaN.
    """
    values = np.asarray(rfu, dtype=float)
    if values.ndim != 1 or not 0 < discount <= 1:
        raise ValueError("`rfu` must be one series, and `discount` must lie in (0, 1].")
    rows = np.flatnonzero(~np.isnan(values))
    n_fit = len(rows) if n_train is None else int((rows < n_train).sum())
    if n_fit < _FEWEST or np.ptp(values[rows[:n_fit]]) == 0:
        raise ValueError("The standardised level needs at least five readings, not all equal.")
    if shift:
        values = values - values[rows[:n_fit]].min() + 1
    wrong = rows[~((values[rows] > 0) & np.isfinite(values[rows]))]
    if wrong.size:
        row = wrong[0]
        raise ValueError(
            f"Reading {values[row]:g} at row {row} has no logarithm. Set it to NaN if it is a "
            "fault, or ask for the shift that moves the minimum to 1 (shift=True, --shift)."
        )
    x = np.log10(values[rows])
    x = (x - x[:n_fit].mean()) / x[:n_fit].std(ddof=1)
    level = np.full(len(values), np.nan)
    level[rows[1:]] = _filter(x, n_fit, discount)
    return pd.Series(level, rfu.index, name=rfu.name) if isinstance(rfu, pd.Series) else level


def levels_of_sequences(
    readings: np.ndarray,
    name: Hashable,
    lengths: Sequence[int],
    n_train: Sequence[int],
    discount: float,
    shift: bool,
    where: Callable[[int], str],
) -> np.ndarray:
    """Standardise each sequence of a column on its own. `where` says which a row is.

    A sequence that is too short, beside others that are not, comes back missing.
    """
    if not shift and (wrong := readings <= 0).any():
        row, valid = int(wrong.argmax()), range_without(readings, wrong)
        raise InputError(
            f"{name!r} is {readings[row]:g} at {where(row)}, which has no logarithm, and so no "
            f"standardised level; {wrong.sum():,} reading(s) are 0 or less. If they are faults, "
            "set them to NaN, or leave them out with `valid` when reading the file. Otherwise ask "
            "for the shift that moves the minimum to 1 (shift=True, --shift).",
            {"valid": {name: valid}} if valid else {"shift": True},
            f"the readings of {name!r} that are 0 or less are faults" if valid else "",
        )
    levels, short = np.full(len(readings), np.nan), []
    for end, length, n in zip(np.cumsum(lengths), lengths, n_train, strict=True):
        own = readings[end - length : end]
        start = own[: n or None][~np.isnan(own[: n or None])]
        if len(lengths) > 1 and (start.size < _FEWEST or np.ptp(start) == 0):
            short.append(int(end - length))
            continue
        try:
            levels[end - length : end] = standardized_level(
                own, discount, shift=shift, n_train=n or None
            )
        except ValueError as error:
            raise ValueError(
                f"{error} This concerns {name!r} from {where(end - length)}."
            ) from None
    if short:
        text = (
            f"The standardised level needs at least five readings, not all equal, and {len(short)} "
            f"sequence(s) of {name!r} have fewer; the first starts at {where(short[0])}."
        )
        if len(short) == len(lengths):
            raise ValueError(text)
        warn(f"{text} Their readings count as missing.")
    return levels


def _filter(x: np.ndarray, n_fit: int, discount: float) -> list[float]:
    design = np.column_stack([np.ones(n_fit - 1), x[: n_fit - 1]])
    start = np.linalg.lstsq(design, x[1:n_fit], rcond=None)[0]
    noise = float(np.var(x[1:n_fit] - design @ start, ddof=1))
    (c00, c01), (_, c11) = (noise * np.linalg.pinv(design.T @ design)).tolist()
    (m0, m1), n, d = start.tolist(), 1.0, noise
    levels: list[float] = []
    for before, now in zip(x[:-1].tolist(), x[1:].tolist(), strict=True):
        r00, r01, r11 = c00 / discount, c01 / discount, c11 / discount
        f0, f1 = r00 + r01 * before, r01 + r11 * before
        q = f0 + f1 * before + noise
        if not 1e-300 < q < 1e300:
            raise ValueError(_stuck(len(levels)))
        error = now - m0 - m1 * before
        n, d = discount * n + 1, discount * d + noise * error**2 / q
        growth, noise = d / n / noise, d / n
        m0, m1 = m0 + f0 / q * error, m1 + f1 / q * error
        c00, c01, c11 = (
            growth * (r00 - f0 * f0 / q),
            growth * (r01 - f0 * f1 / q),
            growth * (r11 - f1 * f1 / q),
        )
        if not (c00 > 0 and noise > 0):
            raise ValueError(_stuck(len(levels)))
        levels.append(m0 / c00**0.5)
    return levels


def _stuck(reading: int) -> str:
    return (
        f"The filter breaks down at reading {reading + 1}, after a long run without any noise. "
        "If the sensor was stuck, set those readings to NaN."
    )
