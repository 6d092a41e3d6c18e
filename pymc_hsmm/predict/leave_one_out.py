"""The log density of each step's readings given all the others: log p(y) - log p(y without them).

"Without" is the model's own treatment of a missing reading. It changes the evidence of that step
and, where the noise has memory, that of a few later ones: the step's *window*. The ratio of the two
likelihoods is the posterior mean of the ratio of their evidence in the window, so one smoothing
pass serves all steps.

A probability that the evidence has crushed to nothing cannot be divided back. So the pass runs
on evidence that is limited to FLOOR nats a step, and a step whose answer could still rest on lost
digits, or whose window is long, gets a pass of its own.
"""

import heapq
from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logsumexp

from pymc_hsmm.errors import UnsupportedModelError, warn
from pymc_hsmm.graph.evaluate import Function
from pymc_hsmm.graph.extension import reads_own_past
from pymc_hsmm.graph.model_logp import Draw
from pymc_hsmm.graph.observations import Observation
from pymc_hsmm.kernels.dispatch import draw_path, predict_states, smooth
from pymc_hsmm.kernels.tables import NO_ENTRY, Tables, with_entry
from pymc_hsmm.limits import MAX_REFILTERED
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.posterior.stay_distribution import DurationLaw

FLOOR = -15.0
_DISTORTION = 1e-5  # the posterior probability that the limit may lend to a step's unlikely states
_ROUNDING = 1e-13  # of a smoothed probability
_TOLERANCE = 1e-4  # of a term
_WIDEST = 8  # steps after the one left out, in a window that shares the smoothing pass

# The log evidence of each step, as (kind, state, time). If the first step of a stay is a case of
# its own, that is a second kind.
Cells = np.ndarray


def _with_evidence(tables: Tables, cells: Cells) -> Tables:
    with np.errstate(invalid="ignore"):
        gain = np.nan_to_num(cells[1] - cells[0], neginf=-np.inf) if len(cells) > 1 else NO_ENTRY
    return with_entry(tables._replace(emission=np.ascontiguousarray(cells[0])), gain)


def _window_ends(
    observation: Observation, order: int, fading: bool, last: np.ndarray
) -> np.ndarray:
    """Return the last step whose density looks back at each step; `last` is its sequence's."""
    steps = np.arange(len(last))
    if fading:
        return last
    ends = steps.copy()
    for column in observation.values.reshape(len(last), -1).T:
        seen = np.flatnonzero(~np.isnan(column))
        here, following = seen[:-1], seen[1:]
        reach = np.minimum(np.maximum(following, here + order), last[here])
        ends[here] = np.maximum(ends[here], np.where(following <= last[here], reach, here))
    return ends


class _Gaps:
    """What leaving out a step does to the evidence of later ones.

    Attributes
    ----------
    ends : the last step of each step's window
    rounds : sets of steps whose windows do not overlap, so that they can be left out together
    """

    def __init__(self, fit: Fit) -> None:
        self.fit, reading = fit, fit.reading
        self.ends, self.values, terms = np.arange(fit.n_steps), {}, []
        for o in reading.observations:
            dist = reading.detached(o.seen)
            if (memory := o.family.memory(dist)) is None:
                continue
            # Noise that was declared without `lengths` looks back across the ends of sequences.
            lengths = reading.peek([memory.lengths])[0]
            lengths = lengths if lengths.size else np.array([fit.n_steps])
            last = np.repeat(lengths.cumsum() - 1, lengths)
            self.ends = np.maximum(
                self.ends, _window_ends(o, memory.order, memory.window > 0, last)
            )
            given = pt.tensor(f"{o.name}_values__", dtype="float64", shape=o.values.shape)
            self.values[given.name] = o.values
            logp = pm.logp(dist, given, warn_rvs=False)
            terms.append(logp.reshape((fit.n_steps, -1)).sum(axis=1))
        self._logp = Function(reading, [sum(terms[1:], terms[0])]) if terms else None

    @cached_property
    def rounds(self) -> list[np.ndarray]:
        rounds: list[list[int]] = []
        busy: list[tuple[int, int]] = []  # until which step, and which round
        for step, end in enumerate(self.ends.tolist()):
            number = heapq.heappop(busy)[1] if busy and busy[0][0] < step else len(rounds)
            rounds += [[]] if number == len(rounds) else []
            rounds[number].append(step)
            heapq.heappush(busy, (end, number))
        return [np.array(steps) for steps in rounds]

    def _cells(self, values: Draw, left_out: np.ndarray, n_kinds: int) -> Cells:
        """Return the evidence of the variables with memory."""
        assert self._logp is not None
        fit, values = self.fit, dict(values)
        for name, readings in self.values.items():
            values[name] = readings.copy()
            values[name][left_out] = np.nan
        cells = np.zeros((n_kinds, fit.n_states, fit.n_steps))
        even = np.arange(fit.n_steps) % 2 == 0
        for j in range(fit.n_states):
            [cells[0, j]] = self._logp(values | {fit.name: np.full(fit.n_steps, j)})
            for own in (even, ~even) if n_kinds > 1 else ():
                path = np.where(own, j, (j + 1) % fit.n_states)
                cells[1, j, own] = self._logp(values | {fit.name: path})[0][own]
        return cells

    def each_round(self, values: Draw, cells: Cells) -> Iterator[tuple[np.ndarray, Cells]]:
        """Yield steps, with the evidence when they are left out."""
        if self._logp is None:
            yield np.arange(self.fit.n_steps), np.zeros(cells.shape)
            return
        others = cells - self._cells(values, np.zeros(0, int), len(cells))
        for steps in self.rounds:
            without = others + self._cells(values, steps, len(cells))
            without[..., steps] = 0
            yield steps, without


class _Smoothed:
    """The posterior of the stays under the limited evidence."""

    def __init__(self, tables: Tables, cells: Cells, law: DurationLaw, values: Draw) -> None:
        self.law, self.values = law, values
        relative, in_full = cells - cells.max(axis=(0, 1)), np.zeros(cells.shape[-1], bool)
        while True:
            self.limited = np.where(in_full, relative, np.maximum(relative, FLOOR))
            self.tables = _with_evidence(tables, self.limited)
            expected = smooth(self.tables)
            self.occupied, self.jumps = expected.emission, expected.log_jump
            chances = self.occupied[None]
            if len(cells) > 1:
                entered = self.jumps.sum(axis=1).T
                chances = np.array([self.occupied - entered, entered])
            distorted = ((self.limited > relative) * chances).sum(axis=(0, 1)) > _DISTORTION
            if not distorted.any():
                break
            in_full |= distorted

    @cached_property
    def _filtered(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each step's evidence over its predictive density, and log P(a stay just ended)."""
        _, loglik, ended = predict_states(self.tables)
        return self.limited[0] - loglik, ended

    def _whole_stays(self, starts: np.ndarray, length: int) -> np.ndarray:
        """Return the probability of a stay of this length after a jump, as (state, start).

        Given that a stay ends, its length depends on the earlier readings alone.
        """
        evidence, ended = self._filtered
        states = np.arange(len(ended))[:, None]
        d = np.array([length, length + 1])[:, None, None]
        lasts, outlasts = self.law.log_survival(self.values, starts, states, d)
        log = logsumexp(ended.T[starts, :, None] + self.tables.log_jump[starts], axis=1).T
        log += lasts + np.log(-np.expm1(np.minimum(outlasts - lasts, 0)))
        log += sum(evidence[:, starts + i] for i in range(length)) - ended[:, starts + length]
        chances = self.jumps[starts + length].sum(axis=2).T * np.exp(np.minimum(log, 0))
        return np.minimum(np.nan_to_num(chances), self.jumps[starts].sum(axis=1).T)

    def log_ratios(self, steps: np.ndarray, width: int, *options: Cells) -> np.ndarray:
        """Return the log-likelihood with each option's evidence in these windows, up to a constant.

        The result is (option, step), and NaN where rounding may have spoilt it. The recursion
        follows each stay that begins in the window, and as one those that began before.
        """
        window = steps + np.arange(width + 1)[:, None]
        log = np.array([x[..., window] for x in options]) - self.limited[..., window]
        log = np.where(np.isnan(log), -np.inf, log)  # (option, kind, state, place, step)
        top = log.max(axis=(1, 2), keepdims=True)
        staying, entering = np.moveaxis(np.exp(log - top)[:, [0, -1]], (1, 3), (0, 1))
        # The mean ratio so far, and the probability, of each stay that is still under way.
        ratios, chances = [staying[0]], [self.occupied[:, steps]]
        begins = [0] if len(self.limited) > 1 else []
        if begins:
            entered = self.jumps[steps].sum(axis=1).T
            ratios, chances = [*ratios, entering[0]], [chances[0] - entered, entered]
        for place in range(1, width + 1):
            jumps = self.jumps[steps + place]  # (step, from, to)
            ended, entered = jumps.sum(axis=2).T, jumps.sum(axis=1).T
            ending = [self._whole_stays(steps + begin, place - begin) for begin in begins]
            ending.insert(0, np.maximum(ended - sum(ending), 0))
            at_end = sum(p * x for p, x in zip(ending, ratios, strict=True)) / (ended + 1e-300)
            arriving = np.einsum("ojs,sjk->oks", at_end, jumps) / (entered + 1e-300)
            ratios = [*(x * staying[place] for x in ratios), arriving * entering[place]]
            chances = [*(p - q for p, q in zip(chances, ending, strict=True)), entered]
            begins.append(place)
        mean = np.einsum("ijs,iojs->os", np.maximum(chances, 0), np.array(ratios))
        sure = mean > _ROUNDING / _TOLERANCE
        return np.where(sure, np.log(mean) + top.sum(axis=3)[:, 0, 0], np.nan)


class LeaveOneOut:
    """Gives the term of each step for posterior draws."""

    def __init__(self, fit: Fit, wanted: np.ndarray) -> None:
        self.fit, self.wanted, self.gaps, self.law = fit, wanted, _Gaps(fit), DurationLaw(fit)
        self.widths = self.gaps.ends - np.arange(fit.n_steps)
        last = np.repeat(fit.reading.lengths.cumsum() - 1, fit.reading.lengths)
        self.shared = (self.widths <= _WIDEST) & (self.gaps.ends <= last)
        work = float((wanted & ~self.shared).sum()) * fit.n_steps * fit.n_chains * fit.n_draws
        if work > MAX_REFILTERED:
            raise UnsupportedModelError(
                f"With this noise model, {(wanted & ~self.shared).sum():,} steps each need a pass "
                'over the series for every draw, which would take hours. Use kind="one_step", or '
                f"keep one draw in {np.ceil(work / MAX_REFILTERED):,.0f} or fewer."
            )
        for o in fit.reading.observations:
            if reads_own_past(fit.reading, o):
                warn(
                    f"`{o.name}` reads a copy of its own past, in which a reading cannot be left "
                    "out. Its terms are therefore not densities given all other steps. Use "
                    'kind="one_step", or hsmm.AutoregressiveNormal.'
                )

    def __call__(self, values: Draw) -> np.ndarray:
        fit = self.fit
        whole = fit.decode(values, 0)[0].loglik.sum()
        tables, entry = fit.tables.apart(values)
        cells = tables.emission + (
            np.array([np.zeros(entry.shape), entry]) if entry.size else np.zeros((1, 1, 1))
        )
        if self.widths.any():  # so that the smoother counts the jumps at each step
            shape = (fit.n_steps, fit.n_states, fit.n_states)
            tables = tables._replace(log_jump=np.broadcast_to(tables.log_jump, shape).copy())
        terms = np.full(fit.n_steps, np.nan)
        with np.errstate(all="ignore"):
            smoothed = _Smoothed(tables, cells, self.law, values)
            for steps, without in self.gaps.each_round(values, cells):
                steps = steps[self.wanted[steps]]
                shared = steps[self.shared[steps]]
                for width in np.unique(self.widths[shared]).tolist():
                    own = shared[self.widths[shared] == width]
                    terms[own] = np.subtract(*smoothed.log_ratios(own, width, cells, without))
                for t in steps[np.isnan(terms[steps])]:
                    window, changed = slice(t, self.gaps.ends[t] + 1), cells.copy()
                    changed[..., window] = without[..., window]
                    rest = draw_path(_with_evidence(tables, changed), False, 0).loglik.sum()
                    terms[t] = whole - rest
        return terms
