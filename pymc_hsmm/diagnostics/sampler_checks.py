"""The verdicts on the sampler: whether it has converged, and whether it has diverged."""

from pymc_hsmm._compat import Draws, group, group_names
from pymc_hsmm.posterior.convergence import MAX_R_HAT, MIN_DRAWS, MIN_ESS, Convergence
from pymc_hsmm.posterior.fit import DOUBTS, STOPPED, Fit
from pymc_hsmm.posterior.parameters import scalars
from pymc_hsmm.posterior.verdict import Verdict, listed

# A run of a fixed length that has not converged fails only if it misses one of these too.
DISAGREEING = 1.05  # an R-hat
FAR_TOO_FEW = 100  # an effective sample size


def _has_poisson_stays(fit: Fit) -> bool:
    parts = fit.reading.parts
    return bool(fit.reading.peek([parts.law.is_poisson(parts.params)])[0])


def convergence(fit: Fit) -> Verdict:
    if fit.is_approximate:
        doubts = group(fit.idata).attrs.get(DOUBTS, "")
        text = (
            "This fit is approximate: its draws come from a Normal distribution around one mode "
            f"of the posterior. {doubts}"
        )
        return Verdict(not doubts, text.strip(), 'Sample with method="gibbs".')
    found = Convergence.of(fit)
    remedy = (
        "Draw more samples. If that does not help, deal with any other failed check, or try fewer "
        "states."
    )
    if found.fault:
        stuck = (
            "Give that parameter another starting value with `initvals`, and look for a bound or "
            "a NaN in its density."
        )
        return Verdict(False, found.fault, remedy if fit.n_draws < MIN_DRAWS else stuck)
    if not found.r_hat_of:
        return Verdict(None if fit.reading.parameters else True, "No parameter varies.")
    figures = f"R-hat reaches {found.r_hat:.3f} ({found.r_hat_of}), and the smallest effective "
    figures += f"sample size is {found.ess:.0f} ({found.ess_of})."
    if (trips := fit.round_trips) is not None:
        figures += f" The tempered chains made {listed(list(map(str, trips)))} round trips."
    # R-hat splits each chain in two, so it can judge a single one.
    chains = "The chains" if fit.n_chains > 1 else "The two halves of the one chain"
    if found.reached:
        return Verdict(True, f"{chains} agree: {figures}", remedy)
    if found.r_hat <= DISAGREEING:
        figures += (
            f" To have converged, they need an R-hat of at most {MAX_R_HAT} and an effective "
            f"sample size of at least {MIN_ESS}."
        )
        if found.ess < FAR_TOO_FEW or group(fit.idata).attrs.get(STOPPED) == "ceiling":
            return Verdict(False, f"{chains} are too short: {figures}", remedy)
        return Verdict(
            None, f"{chains} do not disagree, but more draws are needed to be sure: {figures}"
        )
    if trips is None:
        remedy = (
            "Draw more samples. If that does not help, the chains have settled in different modes "
            "of the posterior: sample with temper=True, deal with any other failed check, or try "
            "fewer states."
        )
    role = scalars(fit, derived=True)[0]["role"][found.r_hat_of]
    if role == "coefficients" and _has_poisson_stays(fit):
        remedy = (
            "Poisson stays vary too little in length for most real series, and each chain then "
            'finds different coefficients. Try durations="negbinomial", or keep them and '
        ) + ("sample with temper=True." if trips is None else "draw more.")
    return Verdict(False, f"{chains} disagree: {figures}", remedy)


def divergences(idata: Draws) -> Verdict:
    remedy = (
        "Raise `target_accept`, as to 0.95. If that does not help, look for a hard bound in a "
        "Potential, or a weakly identified scale, and give it a smooth or more informative prior."
    )
    known = "sample_stats" in group_names(idata)
    flags = group(idata, "sample_stats").get("diverging") if known else None
    if flags is None:
        return Verdict(True, "The fit records no sampler of a kind that can diverge.", remedy)
    diverged = flags.any([dim for dim in flags.dims if dim not in ("chain", "draw")])
    if n := int(diverged.sum()):
        text = f"The sampler diverged in {n:,} of {diverged.size:,} draws, so it may have missed "
        return Verdict(False, text + "a part of the posterior.", remedy)
    return Verdict(True, "The sampler had no divergence.", remedy)
