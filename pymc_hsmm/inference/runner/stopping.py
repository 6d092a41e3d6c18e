"""When the chains stop: after a number of draws, or once they have converged."""

from dataclasses import dataclass

import numpy as np

from pymc_hsmm.inference.plan import Plan
from pymc_hsmm.inference.runner.run import Run
from pymc_hsmm.posterior.convergence import MAX_R_HAT, MIN_ESS, Convergence
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.relabel import aligned_after_sampling
from pymc_hsmm.symbolic.expressions import peek

FIRST_LOOK = 800  # draws of all chains together
OTHER_LABELS = 1.3  # an R-hat from which chains may only have numbered the states differently


def watched_names(run: Run) -> list[str]:
    """Name the recorded variables that must converge: those not as long as the series."""
    readings, recorded = run.plan.readings, run.traces[0].varnames
    variables = [x for x in readings[0].model.unobserved_RVs if x.name in recorded]
    short = [x for x in variables if not any(r.reads_path(x) for r in readings)]
    limit = max(readings[0].n_steps, 50)
    return [x.name for x, value in zip(short, peek(short), strict=True) if value.size < limit]


@dataclass
class Schedule:
    """Chains run until each has `n_draws`. Then `look` stops them, or raises that number."""

    n_draws: int

    @classmethod
    def first(cls, plan: Plan) -> "Schedule":
        arguments = plan.options.arguments
        if not plan.options.auto:
            return cls(arguments["draws"])
        n_draws = min(max(FIRST_LOOK // arguments["chains"], 100), arguments["max_draws"])
        return cls(n_draws)

    def look(self, run: Run, watched: list[str]) -> tuple[str | None, Convergence]:
        """Return "converged", "ceiling", or None if the chains go on; and what was found."""
        ceiling = run.lengths.draws
        found = _judged(run, watched, thoroughly=self.n_draws == ceiling)
        if found.reached:
            return "converged", found
        if self.n_draws == ceiling:
            return "ceiling", found
        # Both shortfalls shrink as 1 / length. A look is cheap, and R-hat is noisy.
        shortfall = max((found.r_hat - 1) / (MAX_R_HAT - 1), MIN_ESS / max(found.ess, 1))
        longer = self.n_draws * np.clip(np.sqrt(shortfall), 1.1, 1.6)
        self.n_draws = min(25 * int(np.ceil(longer / 25)), ceiling)
        return None, found


def _judged(run: Run, watched: list[str], thoroughly: bool) -> Convergence:
    """Aligning the labels takes a while, so it is done only where it could change the answer."""
    reading, *others = run.plan.readings
    found = Convergence.of_arrays(run.arrays(watched), reading)
    doubtful = found.reached or found.r_hat > OTHER_LABELS or run.plan.options.temper
    if others or found.has_nan or not (doubtful or thoroughly):
        return found
    idata = aligned_after_sampling(run.draws(), reading)[0]
    return Convergence.of(Fit(idata, reading.model, reading))
