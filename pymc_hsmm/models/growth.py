"""A ready-made model with more rows, on the scalings and priors that it has."""

import contextlib
import warnings
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd
import pymc as pm

from pymc_hsmm.columns.dtypes import plain_values
from pymc_hsmm.columns.names import find_column
from pymc_hsmm.errors import FitWarning, warn
from pymc_hsmm.graph.copying import carry
from pymc_hsmm.models.assembly import model_of
from pymc_hsmm.models.continuation import joined, new_sequences, owners_of, unfitted_level
from pymc_hsmm.models.description import Description
from pymc_hsmm.models.record import built_on
from pymc_hsmm.spec.design import first_rows
from pymc_hsmm.spec.frames import cut, sequence_order
from pymc_hsmm.spec.repeats import (
    REPLACED,
    Revision,
    contradiction_error,
    in_words,
    without_repeats,
)
from pymc_hsmm.timeaxis.clock import regular_times


class Growth(NamedTuple):
    """The longer model, and how many of the first steps of each fitted sequence are as they were.

    New sequences follow the fitted ones. `new_parameter` says for what the longer model has a
    parameter that the fit lacks, if it has one.
    """

    model: pm.Model
    unchanged: np.ndarray
    n_revised: int = 0
    new_parameter: str = ""


def with_additions(built: pm.Model, edited: pm.Model) -> pm.Model:
    """Add the Potentials and Deterministics that a user has put into a ready-made model."""
    copies = {x: built[name] for name, x in edited.named_vars.items() if name in built.named_vars}
    for x in (*edited.data_vars, *edited.deterministics, *edited.potentials):
        if x.name not in built.named_vars:
            carry(x, edited, built, copies)
    return built


def _in_types_of(frame: pd.DataFrame, fitted: pd.DataFrame) -> pd.DataFrame:
    """Restore the columns' types where that loses nothing, since they name a factor's levels."""
    for name, dtype in fitted.dtypes.items():
        values = frame[name]
        if isinstance(dtype, pd.CategoricalDtype):
            added = pd.Index(values.dropna().unique()).difference(dtype.categories)
            dtype = pd.CategoricalDtype([*dtype.categories, *added], dtype.ordered)
        with contextlib.suppress(TypeError, ValueError, OverflowError):
            if (plain_values(cast := values.astype(dtype)).eq(values) | values.isna()).all():
                frame[name] = cast if cast.isna().equals(values.isna()) else values
    return frame


def _revised(known: pd.DataFrame, revisions: list[Revision]) -> pd.DataFrame:
    known = known.copy()
    for name in {x.column for x in revisions}:
        values = plain_values(known[name]).to_numpy(object)
        for x in (x for x in revisions if x.column == name):
            values[x.row] = x.given
        known[name] = pd.Series(values).infer_objects().array
    return known


def _by_sequence(rows: pd.DataFrame, keys: list[Hashable]) -> pd.DataFrame:
    for key in keys:
        find_column(key, rows.columns)
    return rows.iloc[sequence_order(rows, keys)]


def _like_fitted(description: Description, rows: pd.DataFrame) -> pd.DataFrame:
    """Give the rows of new sequences the columns and the clock of the fitted frame."""
    fitted, lengths = description.frame, cut(rows, description.settings.keys)
    times = regular_times(rows.index, lengths, description.clock)[0]
    rows = rows.reindex(columns=fitted.columns).apply(plain_values)
    return rows.set_axis(times.rename(fitted.index.name))


def _built_afresh(description: Description, pieces: list[pd.DataFrame]) -> pm.Model:
    """Build the model of the fitted sequences and of new ones, with scalings from all of them."""
    frame = _in_types_of(pd.concat(pieces), description.frame)
    frame.attrs["read"] = dict(description.read)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the first build has said those things
        return built_on(frame, description.settings.arguments(), None)


def grown(
    description: Description, model: pm.Model, new: pd.DataFrame, accept_revisions: bool
) -> Growth | None:
    """Add rows to the sequences whose labels they carry. Return None if they hold nothing new."""
    settings, lengths, seen = description.settings, description.lengths, description.admit(new)
    if not any(name in seen for name in settings.y):
        find_column(settings.y[0], new.columns)
    owners, unchanged = owners_of(description, seen, len(lengths) - 1), np.array(lengths)
    numbered = seen.index.name is None and seen.index.equals(pd.RangeIndex(len(seen)))
    pieces, revisions = [], []
    for number, start in enumerate(first_rows(lengths, len(description.frame))):
        piece = description.frame.iloc[start : start + lengths[number]]
        if len(own := seen[owners == number]):
            later, found = without_repeats(piece, own, description.clock, settings.keys, numbered)
            piece = _revised(piece, found)
            piece = joined(description, piece, later) if len(later) else piece
            unchanged[number] = min((x.row for x in found), default=lengths[number])
            revisions += found
        pieces.append(piece.apply(plain_values))
    if contradictions := [x for x in revisions if not x.is_late]:
        if not accept_revisions:
            raise contradiction_error(contradictions)
        warn(f"{REPLACED}: {in_words(contradictions)}")
    basis = list(description.basis)
    if (owners < 0).any():
        rows = _by_sequence(seen[owners < 0], settings.keys)
        pieces.append(_like_fitted(description, rows))
        if found_level := unfitted_level(description, rows, description.covariates):
            built, level = _built_afresh(description, pieces), f"{found_level[1]} {found_level[2]}"
            return Growth(with_additions(built, model), unchanged, len(revisions), level)
        basis += [0] * len(new_sequences(description, rows, None).lengths)
    frame = _in_types_of(pd.concat(pieces), description.frame)
    if len(frame) == len(description.frame) and not revisions:
        return None
    longer = description.continued(frame, basis)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # the first build has said those things
        if (unchanged < description.basis).any():  # the scalings must follow from what is stored
            built = built_on(longer.frame, settings.arguments(), basis)
        else:
            built = model_of(longer)
    return Growth(with_additions(built, model), unchanged, len(revisions))
