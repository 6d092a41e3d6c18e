"""New rows for a hand-written model that is to keep them."""

import numpy as np
import pandas as pd

from pymc_hsmm.distributions.designs import designs_in
from pymc_hsmm.graph.extension import StepLayout
from pymc_hsmm.graph.lasting import longer_model
from pymc_hsmm.models.growth import Growth
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.predict import new_steps
from pymc_hsmm.predict.joined import opening_rows
from pymc_hsmm.predict.new_steps import Data
from pymc_hsmm.spec.repeats import in_words, without_repeats
from pymc_hsmm.symbolic.expressions import stored_value


def _known_rows(fit: Fit, time: pd.Index) -> pd.DataFrame:
    """Return what the model holds of its last sequence, under the names that a frame would use."""
    arrays = {x.name: stored_value(x) for x in fit.model.data_vars}
    for design in designs_in(fit.model.basic_RVs).values():
        arrays |= {name: x.to_numpy() for name, x in design.covariates.items()}
    arrays |= {o.name: o.values for o in fit.reading.observations}
    columns = {name: x for name, x in arrays.items() if np.shape(x) == (fit.n_steps,)}
    return pd.DataFrame(columns, time).iloc[-fit.lengths[-1] :]


def _later(fit: Fit, new: Data) -> Data:
    """Leave out the rows that repeat known ones, or raise if they do not agree with those."""
    time, clock = new_steps.past_times(fit)
    known = _known_rows(fit, time)
    if isinstance(new, pd.DataFrame):
        frame, numbered = new, new.index.name is None and new.index.equals(pd.RangeIndex(len(new)))
    else:
        columns: dict[str, np.ndarray] = {
            name: np.ma.filled(np.ma.asarray(x, float), np.nan)
            for name, x in new.items()
            if np.ndim(x) == 1 and name in known
        }
        frame, numbered = pd.DataFrame(columns).reset_index(drop=True), True
    if known.columns.intersection(frame.columns).empty:
        return new
    later, revisions = without_repeats(known, frame, clock, [], numbered)
    if revisions:
        raise ValueError(
            f"The new rows contradict known ones: {in_words(revisions)} Leave those rows out. To "
            "revise the data of your own model, declare it again and sample."
        )
    if isinstance(new, pd.DataFrame):
        return later
    return {name: np.asanyarray(x)[len(frame) - len(later) :] for name, x in new.items()}


def grown_by_hand(fit: Fit, new: Data) -> Growth | None:
    """Add rows to the last sequence. Return None if they hold nothing new."""
    if opening_rows(fit, new, None).size:
        raise ValueError(
            "In a model of your own, `update` adds rows to the last sequence only, and some of "
            "these belong to another group. Declare the model again with them, and sample."
        )
    new = _later(fit, new_steps.by_observation(fit, new))
    if not new_steps.count_rows(new):
        return None
    later, past = new_steps.of_last_sequence(fit, new, None, 0)
    layout = StepLayout.appended(fit.lengths, later.owners, len(fit.lengths) - 1)
    designs = {}
    for x, design in (
        designs_in(fit.model.basic_RVs).items() if isinstance(new, pd.DataFrame) else ()
    ):
        covariates = design.covariates
        added = pd.DataFrame(new)[covariates.columns].set_axis(later.time)
        designs[x] = design.over(pd.concat([covariates.set_axis(past), added]), layout.lengths)
    model = longer_model(fit.reading, layout, later.rows, past.append(later.time), designs)
    return Growth(model, fit.lengths)
