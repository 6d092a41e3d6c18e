"""The rule that chooses between Gibbs sweeps and `MarginalStep`.

It alone reads the data as well as the graph: it finds a mode, and counts what an effective draw
would cost either way. The same model and options always give the same answer.
"""

from collections.abc import Iterator

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_hsmm.errors import UnsupportedModelError
from pymc_hsmm.graph.chain_model import ChainModel
from pymc_hsmm.inference import work
from pymc_hsmm.inference.blocks import Draft, Refusal, Stage, StepBlock, StepFactory, names_of
from pymc_hsmm.inference.marginal_density import MarginalDensity
from pymc_hsmm.inference.modes import ModeSearch
from pymc_hsmm.inference.pymc_internals import Step
from pymc_hsmm.inference.starts.labelling import guiding_path
from pymc_hsmm.inference.steps.marginal import TARGET_ACCEPT, MarginalStep
from pymc_hsmm.inference.steps.state import StateStep
from pymc_hsmm.kernels import geometric

MAX_NUMBERS = 150  # in the dense metric
STEEP = 1.0  # a gradient, per standard deviation, that shows the search to have met a wall
SURE_RATE = 0.5  # a rough path that calls for a smaller subsample settles that there will be one


class _NotChosenError(Exception):
    """Why the Gibbs sweeps stay. They start from the modes of the `search`, if there was one."""

    def __init__(self, cause: str, search: ModeSearch | None = None) -> None:
        super().__init__(cause)
        self.search = search


def _require_possible(draft: Draft) -> None:
    options, [reading, *others] = draft.options, draft.readings
    if others:
        raise _NotChosenError("the model has several hidden chains")
    if options.temper:
        raise _NotChosenError("`temper` needs Gibbs sweeps")
    if options.duration_step != "auto":
        raise _NotChosenError(f'duration_step="{options.duration_step}"')
    if options.subsample not in ("auto", 1):
        raise _NotChosenError("it cannot `subsample`")
    if options.nuts:
        raise _NotChosenError(f"`{next(iter(options.nuts))}` is an option of NUTS")
    if odd := [rv.name for rv in reading.parameters if rv.dtype != "float64"]:
        raise _NotChosenError(f"`{odd[0]}` is not float64")
    point, values = reading.space.typical_point, reading.model.rvs_to_values
    if (size := sum(point[values[rv].name].size for rv in reading.parameters)) > MAX_NUMBERS:
        raise _NotChosenError(
            f"the parameters hold {size:,} numbers, and it takes {MAX_NUMBERS} at most"
        )
    if size == 0 or reading.n_states == 1:
        raise _NotChosenError("there is nothing to gain")


def _require_all_the_readings(draft: Draft, search: ModeSearch) -> None:
    """`subsample="auto"` widens the intervals for autocorrelation, which only a sweep can do."""
    rates = [block.rate for block in draft.blocks if block.rate is not None]
    if not rates or (rough := search.rough_path()) is None:
        return
    if min(rate(search.point, rough) for rate in rates) >= SURE_RATE and (mode := search.first()):
        point = search.point | search.marginal.coordinates.split(mode.x)
        path = search.marginal.draw_path(mode.x, point, 0).path
        if all(rate(point, path) == 1 for rate in rates):
            return
    raise _NotChosenError("the readings are autocorrelated, and it cannot subsample them")


def _weighed(draft: Draft) -> tuple[ModeSearch, str]:
    """Return the search for modes and the reason to sum the states out, or raise."""
    _require_possible(draft)
    reading, options = draft.readings[0], draft.options
    upstream = set(ancestors([reading.chain]))
    compiles = any(rv in upstream for rv in draft.left if rv is not reading.chain)
    size = sum(reading.space.typical[rv.name].size for rv in reading.parameters)
    if options.n_iterations < work.SEARCH_GRADIENTS * work.GRADIENT * size:
        raise _NotChosenError("the run is shorter than the search for a mode would be")
    if not reading.parts.law.has_one_table(reading.parts.params):
        raise _NotChosenError("it would need a table of durations for every step")
    marginal = MarginalDensity(reading, reading.parameters, options.compile_kwargs)
    if not marginal.is_taped and not options.compile_kwargs:
        raise _NotChosenError("its gradient would have to be compiled")
    marginal.require_gradient()
    guide = None if options.arguments.get("initvals") else guiding_path(reading)
    search = ModeSearch(marginal, reading.space.initial_point, guide)
    _require_all_the_readings(draft, search)
    if (mode := search.first()) is None:
        raise _NotChosenError("no mode was found")
    if np.abs((search.free * search.density(mode.x)[1]) @ mode.root).max() > STEEP:
        raise _NotChosenError("the search for a mode ended on a slope, as it does at a hard bound")
    tables = marginal.tables(mode.x, search.point)[0]
    is_markov = geometric.may_apply(tables) and marginal.is_steady
    cost = work.Work.of(reading, tables, is_markov)
    sweeps = work.autocorrelation_time(
        search, mode, marginal.draw_path(mode.x, search.point, 0).path
    )
    figures = f"an effective draw takes about {sweeps:,.1f} Gibbs sweeps, or the work of "
    figures += f"{cost.sweeps_per_draw:,.1f} with the states summed out"
    if sweeps > cost.sweeps_per_draw:
        return search, f"The states overlap: {figures}."
    if (
        compiles
        and options.n_iterations * cost.gradient * work.GRADIENTS_PER_DRAW / 2 < work.COMPILING
    ):
        return search, "Given the path, NUTS would be needed, and compiling that is more work."
    raise _NotChosenError(figures, search)


def path_block(draft: Draft, reading: ChainModel, search: ModeSearch | None = None) -> StepBlock:
    """Return the block of a `StateStep`."""

    def make(factory: StepFactory) -> Step:
        how = {"model": draft.model, "compile_kwargs": draft.options.compile_kwargs}
        own = {"initial_point": reading.space.initial_point, "_reading": reading, "_search": search}
        return StateStep([reading.chain], factory.warm_start, **how, **own)

    reason = "Each reading depends on its own step's state, so the whole path is drawn at once"
    reason += ", and with it the missing readings." if reading.missing else "."
    return StepBlock(
        names_of([reading.chain, *reading.missing]), "StateStep", reason, Stage.PATH, make
    )


def summed_out_instead(draft: Draft) -> Iterator[StepBlock | Refusal]:
    """It takes the place of the steps so far, but for `EmissionStep`."""

    def make(_: StepFactory) -> Step:
        own = {"compile_kwargs": draft.options.compile_kwargs, "_reading": reading}
        return MarginalStep(
            reading.parameters, TARGET_ACCEPT, model=draft.model, _search=search, **own
        )

    reading = draft.readings[0]
    if reading.observed_path is not None:
        return
    try:
        search, reason = _weighed(draft)
    except _NotChosenError as refusal:
        yield Refusal((reading.chain.name,), f"MarginalStep is not used, since {refusal}.")
        yield from [path_block(draft, reading, refusal.search)] if refusal.search else []
    except UnsupportedModelError as error:
        yield Refusal((reading.chain.name,), f"MarginalStep is not used. {error}")
    else:
        reason += " After each Hamiltonian move of the parameters, the whole path is drawn."
        variables = names_of([*reading.parameters, reading.chain, *reading.missing])
        replaces = ("TransitionStep", "DurationStep")
        yield StepBlock(variables, "MarginalStep", reason, Stage.PATH, make, replaces=replaces)
