"""The observed variables of a ready-made model: which columns each holds, and how."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_hsmm.columns.dtypes import as_numbers, plain_values
from pymc_hsmm.errors import InputError
from pymc_hsmm.families.base import Family
from pymc_hsmm.spec.settings import Settings
from pymc_hsmm.spec.transforms import Transform, by_column, range_without, transform_called


def safe_name(column: Hashable) -> str:
    """Return a column's name as a variable may carry it: NetCDF reads a slash as a folder."""
    return str(column).replace("/", "_").replace("::", "_")


def _as_faults(
    name: Hashable, readings: np.ndarray, wrong: np.ndarray
) -> tuple[dict[str, Any], str]:
    """Return the remedy of leaving out a few impossible readings, and what it assumes."""
    if (valid := range_without(readings, wrong)) is None:
        return {}, ""
    faults = f"the {wrong.sum():,} reading(s) of {name!r} below {valid[0]:g} are faults"
    return {"valid": {name: valid}}, faults


@dataclass(frozen=True, eq=False)
class Response:
    """One observed variable.

    Attributes
    ----------
    prefix : of the names of its parameters
    levels : the labels that the codes 0, 1, ... stand for, if the family is `coded`
    limits : the (lower, upper) detection limits of each column in its own units, or infinite
    transforms : of each column
    fitted : the values of the fit, (time, column), as the model holds them
    """

    name: str
    prefix: str
    columns: tuple[Hashable, ...]
    label: str
    family: Family
    levels: tuple[Any, ...]
    limits: tuple[np.ndarray, np.ndarray]
    transforms: tuple[Transform, ...]
    fitted: np.ndarray | None = None

    def _to_model(self, readings: np.ndarray) -> np.ndarray:
        return by_column([x.to_model for x in self.transforms], readings)

    @property
    def lower(self) -> np.ndarray:
        """The lower limits on the model's scale."""
        return self._to_model(self.limits[0])

    @property
    def upper(self) -> np.ndarray:
        """The upper limits on the model's scale."""
        return self._to_model(self.limits[1])

    def in_own_units(self, values: np.ndarray) -> np.ndarray:
        """Turn values of the model back into readings. Several columns lie along the last axis."""
        if not any(x.name for x in self.transforms):
            return values
        readings = by_column([x.to_readings for x in self.transforms], values)
        for limit, own in zip((self.lower, self.upper), self.limits, strict=True):
            readings = np.where(values == limit, own, readings)
        return readings

    def transformed(self, readings: np.ndarray, where: Callable[[int], str]) -> np.ndarray:
        """Put (time, column) readings on the model's scale. `where` says which a row is."""
        values = self._to_model(np.clip(readings, *self.limits))
        if (wrong := np.isneginf(values)).any():
            row, k = np.argwhere(wrong)[0]
            others = int(wrong[:, k].sum()) - 1
            more = f", and nor do {others:,} more of its readings" if others > 1 else ""
            more = ", and nor does one more of its readings" if others == 1 else more
            name = self.columns[k]
            remedy, assumption = _as_faults(name, readings[:, k], wrong[:, k])
            if not remedy:  # so many are real readings
                remedy = {"transform": {name: "log1p" if np.nanmin(readings[:, k]) == 0 else None}}
            raise InputError(
                f"{name!r} is {readings[row, k]:g} at {where(row)}, which has no "
                f"{self.transforms[k].noun}{more}. {self.transforms[k].remedy}",
                remedy,
                assumption,
            )
        return values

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

    def admitted(
        self, values: np.ndarray, first_row: int = 0, when: Callable[[int], str] | None = None
    ) -> np.ndarray:
        """Return the values as the model holds them, or raise naming a column and a row.

        A reading beyond a detection limit counts as one at that limit. `when` gives a row's time.
        """
        values = np.clip(values, self.lower, self.upper)
        need = f"{self.label.capitalize()} emissions need {self.family.needs}, but"
        self._refuse(values, self.family.outside(values), first_row, need, when)
        if self.fitted is not None:
            reason = "The fit saw no such value, and so gives it no chance; refit with it:"
            self._refuse(
                values, self.family.unforeseen(values, self.fitted), first_row, reason, when
            )
        return self.family.canonical(values)

    def _refuse(
        self,
        values: np.ndarray,
        wrong: np.ndarray,
        first_row: int,
        reason: str,
        when: Callable[[int], str] | None = None,
    ) -> None:
        if wrong.any():
            row, k = np.argwhere(wrong)[0]
            shown = "infinite" if np.isinf(values[row, k]) else f"{values[row, k]:g}"
            text = f"{reason} {self.columns[k]!r} is {shown} at row {row - first_row}"
            text += f", which is {when(row)}." if when else "."
            if self.transforms[k].name:  # these are not the readings
                raise InputError(text)
            raise InputError(text, *_as_faults(self.columns[k], values[:, k], wrong[:, k]))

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


def _transforms(
    columns: tuple[Hashable, ...], settings: Settings, family: Family, label: str
) -> tuple[Transform, ...]:
    for column in columns:
        if settings.transform_of(column) and (family.circular or not family.continuous):
            raise ValueError(
                f"`transform` cannot apply to {column!r}, which is {label}. Name the columns that "
                "it is for, or choose a continuous `emission`."
            )
    return tuple(transform_called(settings.transform_of(column)) for column in columns)


def responses_of(
    frame: pd.DataFrame, settings: Settings, families: Mapping[str, Family]
) -> list[Response]:
    """Share the columns out: one variable `y` for a single family, or else one for each column."""
    named = isinstance(settings.emission, Mapping)
    together: dict[Hashable, tuple[Hashable, ...]] = {}
    for column in settings.y:
        label = settings.family(column)
        key = (label, column if named and not families[label].joint else None)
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
        transforms = _transforms(columns, settings, family, label)
        scaled = by_column([x.to_model for x in transforms], np.array([lower, upper]))
        if np.isneginf(scaled[1]).any():
            raise ValueError(f"The `censored` limits {limits} leave no reading for `transform`.")
        for limit in scaled[np.isfinite(scaled)]:
            if family.outside(np.array(limit)):
                raise ValueError(
                    f"The `censored` limit {limit:g} is no value of {label} emissions, which need "
                    f"{family.needs}."
                )
        name = "_".join(map(safe_name, columns)) if named else "y"
        levels = _levels(frame, columns) if family.coded else ()
        prefix = f"{name}_" if named else ""
        result.append(
            Response(name, prefix, columns, label, family, levels, (lower, upper), transforms)
        )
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
