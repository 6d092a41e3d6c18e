"""Every pandas dtype as its plain form: float64, int64, bool, a time, or Python objects."""

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")


def plain_values(column: pd.Series) -> pd.Series:
    """Return the values without their storage. With gaps, integers and booleans become floats."""
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "bMm":
        return column
    if isinstance(column.dtype, pd.DatetimeTZDtype | pd.PeriodDtype):
        return column
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiu":
        whole = column.dtype.kind != "f" and not (column > np.iinfo("int64").max).any()
        return column.astype("int64" if whole else "float64")
    missing = column.isna().to_numpy()
    values = np.array(column.astype(object), dtype=object)
    values[missing] = np.nan
    kind = infer_dtype(values[~missing])
    result = pd.Series(values, column.index, object, column.name)
    if kind in ("integer", "boolean") and not missing.any():
        try:
            return result.astype("bool" if kind == "boolean" else "int64")
        except OverflowError:
            return result.astype("float64")
    if kind in (*_NUMBERS, "boolean"):
        return result.astype("float64")
    return result if kind == "string" else result.infer_objects()


def plain_column(column: pd.Series) -> pd.Series:
    """Like `plain_values`, but a categorical keeps the order of those levels that it uses."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return plain_values(column)
    used = column.cat.remove_unused_categories()
    levels = plain_values(used.cat.categories.to_series())
    dtype = pd.CategoricalDtype(pd.Index(levels.array, levels.dtype), used.cat.ordered)
    values = pd.Categorical.from_codes(used.cat.codes, dtype=dtype)
    return pd.Series(values, column.index, name=column.name)


def as_numbers(column: pd.Series) -> np.ndarray:
    """Return a column as floats with NaN in its gaps, or raise naming it."""
    values = plain_values(column)
    if values.dtype.kind not in "fiub":
        raise ValueError(f"The column {column.name!r} is not numeric.")
    return values.to_numpy(float)


def conformed(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """Return later values of a covariate, with the dtype that it had in the fit."""
    values = plain_values(column)
    if isinstance(fitted.dtype, pd.CategoricalDtype):
        known = fitted.cat.categories
        unseen = [level for level in values.dropna().unique() if level not in known]
        levels = known.append(pd.Index(unseen)) if unseen else known
        return values.astype(pd.CategoricalDtype(levels, fitted.cat.ordered))
    if fitted.dtype.kind not in "fiub":
        return values
    numbers = pd.Series(as_numbers(values), column.index, name=column.name)
    if numbers.notna().all() and np.isfinite(numbers).all():
        exact = values.astype(fitted.dtype)
        return exact if (exact == numbers).all() else numbers
    return numbers
