"""Warming up several chains together, and drawing from them.

The chains advance side by side, a stretch at a time. Each stretch is a task for a crew,
and during the warm-up they pool what they have seen between stretches.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxdelay.arrays.devices import precision
from jaxdelay.arrays.types import Tree
from jaxdelay.engines import current_engine
from jaxdelay.fitting.arrays import Floats, Words
from jaxdelay.fitting.evaluating import stream
from jaxdelay.fitting.problem import Problem
from jaxdelay.fitting.surface import SAMPLING
from jaxdelay.inference.diagnostics import effective_sizes
from jaxdelay.inference.samplers import Link, Metropolis, Nuts, Shape, begin_tuning
from jaxdelay.progress import Advance
from jaxdelay.workers.crew import Crew, Shipped

_ROUND = 50  # draws between two updates of the shape
_FEWEST_ROUNDS = 6
_WORK = 3e8  # particle-steps of one stretch, which is what a kill can lose
_MOVES_PER_COORDINATE = 5  # what the earlier shape counts for
_WANTED_EFFICIENCY = 0.3  # effective draws for each that is kept
_MOST_THINNING = 10


class Draws(NamedTuple):
    """Arrays over (chain, draw), or over the draws of one chain."""

    z: Floats  # with the coordinates last
    log_density: Floats
    acceptance: Floats
    diverged: Floats
    step_size: Floats  # of NUTS, as tuned so far
    filter_run: Floats  # of Metropolis: the transition whose likelihood the chain holds

    @classmethod
    def of(cls, table: Floats) -> "Draws":
        return cls(table[..., :-5], *np.moveaxis(table[..., -5:], -1, 0))


class Sampled(NamedTuple):
    draws: Draws
    warm_up: int
    thinning: int


class _Job(NamedTuple):
    problem: Problem
    sampler: Metropolis | Nuts


class _Stretch(NamedTuple):
    chain: int
    first: int  # the number of its first draw, counted from the start of the warm-up
    length: int
    last: Floats  # the row of the draw before it
    shape: Shape
    thinning: int  # 0 in the warm-up, which keeps every draw and tunes the step


def words_of(seed: int, chain: int, transition: int) -> Words:
    return stream(seed, (SAMPLING, chain, transition))


def warm_up_for(draws: int) -> int:
    return _ROUND * max(_FEWEST_ROUNDS, min(draws // (3 * _ROUND), 40))


def run_chains(
    problem: Problem,
    sampler: Metropolis | Nuts,
    starts: Sequence[Floats],
    shape: Shape,
    draws: int,
    crew: Crew,
    advance: Advance,
) -> Sampled:
    """`advance` is told of each draw of each chain, those of the warm-up too."""
    run = functools.partial(_run_stretch, crew, Shipped(_Job(problem, sampler)))
    tag = f"{type(sampler).__name__} by {problem.particles}"
    # With no density yet, a chain takes the first point that is possible.
    tables = [[np.array([[*z, -np.inf, 0, 0, 0.5, 0]])] for z in starts]

    def extend(count: int, thinning: int) -> None:
        cost = (problem.particles or 0) * problem.run.steps * 2 * max(thinning, 1)
        longest = int(np.clip(_WORK / max(cost, 1), 1, _ROUND))
        for done in range(0, count, longest):
            first, length = sum(map(len, tables[0])) - 1, min(longest, count - done)
            stretches = [
                _Stretch(chain, first, length, table[-1][-1], shape, thinning)
                for chain, table in enumerate(tables)
            ]
            for table, rows in zip(tables, crew.map(tag, run, stretches), strict=True):
                table.append(rows)
                advance(length)

    def latest(count: int) -> Draws:
        return Draws.of(np.array([np.concatenate(table)[-count:] for table in tables]))

    warm_up = warm_up_for(draws)
    for done in range(_ROUND, warm_up + 1, _ROUND):
        extend(_ROUND, thinning=0)
        if done < warm_up:  # the last round tunes the step to the final shape
            shape = _learned(shape, latest(2 * done // 3).z)
    thinning = 1
    if isinstance(sampler, Metropolis):
        thinning = _thinning(latest(2 * warm_up // 3).z)
    extend(draws, thinning)
    return Sampled(latest(draws), warm_up, thinning)


def _learned(old: Shape, z: Floats) -> Shape:
    """The shape of some draws, leaning on the old one if they have seldom moved."""
    size = z.shape[-1]
    moves = np.any(np.diff(z, axis=1) != 0, axis=-1).sum()
    share = moves / (moves + _MOVES_PER_COORDINATE * size)

    def scale(deviations: Floats, before: Floats) -> Floats:
        flat = deviations.reshape(-1, size)
        # If no step is taken, they were too long.
        earlier = before @ before.T / (1 if moves > len(flat) / 50 else 4)
        covariance = share * flat.T @ flat / len(flat) + (1 - share) * earlier
        return np.asarray(np.linalg.cholesky(covariance), float)

    mean = z.mean((0, 1))
    return Shape(
        mean=share * mean + (1 - share) * old.mean,
        scale=scale(z - mean, old.scale),
        local_scale=scale(z - z.mean(1, keepdims=True), old.local_scale),
    )


def _thinning(z: Floats) -> int:
    efficiency = np.nan_to_num(effective_sizes(z)).min() / (z.shape[0] * z.shape[1])
    return math.ceil(min(_WANTED_EFFICIENCY / max(efficiency, 1e-3), _MOST_THINNING))


def _run_stretch(crew: Crew, job: Shipped[_Job], stretch: _Stretch) -> Floats:
    """A row for each draw, in the order of `Draws`."""
    problem, sampler = job.value
    last, rows = Draws.of(stretch.last), []

    def typed(tree: Tree) -> Tree:
        return jax.tree.map(lambda leaf: np.asarray(leaf, problem.plan.dtype), tree)

    with precision(problem.plan.precision):
        given = problem.arguments({}, stream(0, ()))
        p, data, shape = jax.device_put((given[0], given[-1], typed(stretch.shape)))

        def transition(link: Link, count: int, last: Tree) -> Tree:
            crew.check()
            words = words_of(problem.run.seed, stretch.chain, count)
            arguments = p, data, words, link, shape, last
            return typed(current_engine().run(sampler, *arguments, one_loop=False))

        link, step_size = typed(Link(*last[:4])), float(last.step_size)
        tuning, held = typed(begin_tuning(step_size)), int(last.filter_run)
        for number in range(stretch.first, stretch.first + stretch.length):
            if isinstance(sampler, Nuts):
                link, tuned = transition(link, number, tuning)
                if not stretch.thinning:
                    tuning, step_size = tuned, math.exp(tuned.log_step_size_avg)
            else:
                acceptances = []
                for turn in range(2 * max(stretch.thinning, 1)):
                    before, count = link.z, 2 * _MOST_THINNING * number + turn
                    link = transition(link, count, np.bool_(turn % 2))
                    held = held if np.array_equal(link.z, before) else count
                    acceptances.append(link.acceptance)
                link = typed(link._replace(acceptance=np.mean(acceptances)))
            rows.append([*link.z, *link[1:], step_size, held])
    return np.array(rows, float)
