"""`write_report`: the report of any fit, from Python."""

import os
from collections.abc import Sequence
from pathlib import Path

import pymc as pm

from pymc_hsmm._compat import Draws
from pymc_hsmm.posterior.fit import STOPPED, Fit
from pymc_hsmm.predict.ensembles import Future
from pymc_hsmm.report.outlook import HORIZON, Outlook, Question
from pymc_hsmm.report.page import REPORT, Report
from pymc_hsmm.storage.folders import write_whole


def write_report(
    path: str | os.PathLike[str],
    idata: Draws,
    model: pm.Model | None = None,
    *,
    threshold: float | None = None,
    horizon: int | Sequence[int] = HORIZON,
    future: Future = None,
    column: int | str | None = None,
    below: bool = False,
    title: str | None = None,
) -> Path:
    """Write the report of a fit as one HTML file: answers, checks, plots, tables and methods.

    The model may be from `build_model` or written by hand. An earlier file is replaced, once the
    new one is whole.

    Parameters
    ----------
    path : path
        The file. A folder, or a name without an ending, gets a file `report.html` inside.
    idata : InferenceData or DataTree
        The fit.
    model : pm.Model, optional
        By default the one that the fit carries, or the one in context.
    threshold : float, optional
        Open the report with the chance that a reading passes it.
    horizon, future, column, below
        As in `exceedance`, for that chance. Beside a single horizon, two nearer ones are given.
    title : str, optional
        What the series is called. By default the names of its columns.

    Returns
    -------
    Path
        The file that was written.

    Examples
    --------
    With `idata` from the example of `sample`:

    >>> hsmm.write_report("lake.html", idata, threshold=1.5, horizon=24).name
    'lake.html'
    """
    fit, target = Fit.of(idata, model), Path(path).expanduser()
    if threshold is None and future is not None:
        raise ValueError("`future` is for the chance of passing a `threshold`. Give one.")
    target = target / REPORT if target.is_dir() or not target.suffix else target
    target.parent.mkdir(parents=True, exist_ok=True)
    question = None if threshold is None else Question(threshold, horizon, column, below)
    settings = {"interrupted": fit.idata["posterior"].attrs.get(STOPPED) == "interrupted"}
    report = Report(fit, settings | ({"file": title} if title else {}), in_python=True)
    write_whole(target, report.page(outlook=question and Outlook(fit, question, future)).encode())
    return target
