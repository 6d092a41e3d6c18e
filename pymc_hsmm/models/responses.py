"""The observed variables of a ready-made model: which columns each holds, and how."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_hsmm.columns.dtypes import as_numbers, plain_values
from pymc_hsmm.families.base import Family
from pymc_hsmm.spec.settings import Settings


def safe_name(column: Hashable) -> str:
    """Return a column's name as a variable may carry it: NetCDF reads a slash as a folder."""
    return str(column).replace("/", "_").replace("::", "_")


@dataclass(frozen=True, eq=False)
class Response:
    """One observed variable.

    Attributes
    ----------
    prefix : of the names of its parameters
    levels : the labels that the codes 0, 1, ... stand for, if the family is `coded`
    lower, upper : the detection limits of each column, or infinite
    fitted : the values of the fit, (time, column)
    """

    name: str
    prefix: str
    columns: tuple[Hashable, ...]
    label: str
    family: Family
    levels: tuple[Any, ...]
    lower: np.ndarray
    upper: np.ndarray
    fitted: np.ndarray | None = None

    def numbers(self, frame: pd.DataFrame, first_row: int = 0) -> np.ndarray:
        """Return (time, column) floats; NaN for a column that the frame lacks."""
        values = np.full((len(frame), len(self.columns)), np.nan)
        for column, name in zip(values.T, self.columns, strict=True):
            if name in frame:
                column[:] = (
                    self._codes(frame[name], first_row) if self.levels else as_numbers(frame[name])
                )
        self._refuse(values, np.isinf(values), first_row, "Readings must be finite, but")
        return values

    def _codes(self, column: pd.Series, first_row: int) -> np.ndarray:
        labels = plain_values(column).astype(object)
        codes = labels.map({label: code for code, label in enumerate(self.levels)}).to_numpy(float)
        unseen = np.flatnonzero(np.isnan(codes) & labels.notna())
        if unseen.size:
            raise ValueError(
                f"{column.name!r} is {labels.iloc[unseen[0]]!r} at row {unseen[0] - first_row}, "
                f"which is none of the fitted categories {list(self.levels)}."
            )
        return codes

    def admitted(self, values: np.ndarray, first_row: int = 0) -> np.ndarray:
        """Return the values as the model holds them, or raise naming a column and a row.

        A reading beyond a detection limit counts as one at that limit.
        """
        values = np.clip(values, self.lower, self.upper)
        need = f"{self.label.capitalize()} emissions need {self.family.needs}, but"
        self._refuse(values, self.family.outside(values), first_row, need)
        if self.fitted is not None:
            reason = "The fit saw no such value, and so gives it no chance; refit with it:"
            self._refuse(values, self.family.unforeseen(values, self.fitted), first_row, reason)
        return self.family.canonical(values)

    def _refuse(self, values: np.ndarray, wrong: np.ndarray, first_row: int, reason: str) -> None:
        if wrong.any():
            row, k = np.argwhere(wrong)[0]
            shown = "infinite" if np.isinf(values[row, k]) else f"{values[row, k]:g}"
            raise ValueError(f"{reason} {self.columns[k]!r} is {shown} at row {row - first_row}.")

    def fitted_to(self, values: np.ndarray) -> "Response":
        """Remember the values of the fit."""
        empty = np.flatnonzero(np.isnan(values).all(axis=0))
        if empty.size:
            raise ValueError(f"The column {self.columns[empty[0]]!r} has no values.")
        return replace(self, fitted=values)


def _levels(frame: pd.DataFrame, columns: tuple[Hashable, ...]) -> tuple[Any, ...]:
    """List the labels in use: in a categorical's own order, or else sorted."""
    found = []
    for name in columns:
        if isinstance(frame[name].dtype, pd.CategoricalDtype):
            found += frame[name].cat.categories.tolist()
        else:
            found += sorted(
                frame[name].dropna().unique().tolist(), key=lambda x: (isinstance(x, str), x)
            )
    whole = (int(x) if isinstance(x, float) and x.is_integer() else x for x in found)
    return tuple(dict.fromkeys(whole))


def responses_of(
    frame: pd.DataFrame, settings: Settings, families: Mapping[str, Family]
) -> list[Response]:
    """Share the columns out: one variable `y` for a single family, or else one for each column."""
    by_column = isinstance(settings.emission, Mapping)
    together: dict[Hashable, tuple[Hashable, ...]] = {}
    for column in settings.y:
        label = settings.family(column)
        key = (label, column if by_column and not families[label].joint else None)
        together[key] = (*together.get(key, ()), column)
    result = []
    for columns in together.values():
        label = settings.family(columns[0])
        family = families[label]
        limits = [(settings.censored or {}).get(column, (None, None)) for column in columns]
        lower = np.array([-np.inf if low is None else low for low, _ in limits], float)
        upper = np.array([np.inf if high is None else high for _, high in limits], float)
        if np.isfinite([lower, upper]).any() and (settings.standardize or not family.censorable):
            kind = "standardised" if settings.standardize else label
            raise ValueError(f"`censored` cannot apply to {columns[0]!r}, which is {kind}.")
        if not (lower < upper).all():
            raise ValueError(f"The `censored` limits of {list(columns)} must rise, not {limits}.")
        for limit in np.r_[lower, upper][np.isfinite(np.r_[lower, upper])]:
            if family.outside(np.array(limit)):
                raise ValueError(
                    f"The `censored` limit {limit:g} is no value of {label} emissions, which need "
                    f"{family.needs}."
                )
        name = "_".join(map(safe_name, columns)) if by_column else "y"
        levels = _levels(frame, columns) if family.coded else ()
        prefix = f"{name}_" if by_column else ""
        result.append(Response(name, prefix, columns, label, family, levels, lower, upper))
    return result


@dataclass(frozen=True)
class Mean:
    """A formula for the location of a response; of one `column` of it, or of all."""

    prefix: str
    text: str
    response: str
    column: int | None

    @property
    def name(self) -> str:
        """The name of its `pm.Data`."""
        return f"{self.prefix}W"


def means_of(settings: Settings, responses: list[Response]) -> list[Mean]:
    """Share `mean` out. One formula for all passes over the families that have no location."""
    if not isinstance(settings.mean, Mapping):
        movable = [x for x in responses if x.family.has_location]
        if settings.mean is not None and not movable:
            raise ValueError(f"`mean` cannot apply to {responses[0].label} emissions.")
        return [Mean(x.prefix, settings.mean, x.name, None) for x in movable if settings.mean]
    means = []
    for response in responses:
        for k, column in enumerate(response.columns):
            if column not in settings.mean:
                continue
            if not response.family.has_location:
                raise ValueError(f"`mean` cannot apply to {column!r}, which is {response.label}.")
            alone = len(response.columns) == 1
            prefix = response.prefix if alone else f"{safe_name(column)}_"
            means.append(Mean(prefix, settings.mean[column], response.name, None if alone else k))
    return means
