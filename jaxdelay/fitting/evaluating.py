"""A problem's log-likelihood as a surface, whose values a crew works out."""

import functools
import math

import numpy as np

from jaxdelay.errors import JaxdelayError
from jaxdelay.fitting.arrays import Floats, Words
from jaxdelay.fitting.collapses import collapse
from jaxdelay.fitting.precision import rounding_doubt
from jaxdelay.fitting.problem import FILTER, Evaluation, Problem
from jaxdelay.fitting.surface import CHECKING, GAUGING, IMPOSSIBLE, Label, Surface
from jaxdelay.workers.crew import Crew, Shipped

FIRST_PARTICLES = 500  # enough to rank points while the hill is being found

_RUNS_TO_GAUGE = 16
_WORK = 6e6  # the particle-steps of one run, at most
_STEPS_PER_ROW = 8  # what weighing and resampling at a row cost


def stream(seed: int, label: Label) -> Words:
    words = np.random.SeedSequence(seed, spawn_key=label).generate_state(2)
    return words.astype(np.uint32)


def evaluate(problem: Problem, z: Floats, label: Label) -> Evaluation:
    return problem.evaluate(problem.values_at(z), stream(problem.run.seed, label))


def surface_of(problem: Problem, crew: Crew) -> Surface:
    """A filter's noise is put at 1 until it is gauged."""
    return Surface(
        value=functools.partial(_height, crew, Shipped(problem)),
        map=crew.map,
        origin=np.array([axis.origin for axis in problem.axes]),
        noise=float(problem.method == FILTER),
        coarse=problem.method != FILTER and problem.plan.precision == "float32",
        name=f"likelihood by {problem.particles}",
    )


def _height(crew: Crew, problem: Shipped[Problem], z: Floats, label: Label) -> float:
    crew.check()
    terms = np.asarray(evaluate(problem.value, z, label).terms, float)
    return float(np.where(terms > IMPOSSIBLE, terms, IMPOSSIBLE).sum())


def require_possible(problem: Problem, surface: Surface, best: Floats) -> None:
    if surface.value(best, (CHECKING,)) > IMPOSSIBLE:
        return
    reason = rounding_doubt(problem, [problem.values_at(best)])
    reason = reason or collapse(problem, evaluate(problem, best, (CHECKING,)))
    raise JaxdelayError(
        "no parameters near the start give the data a likelihood: "
        + (reason or "the model is vastly far from them. Check the units and the start")
    )


def gauged(surface: Surface, z: Floats) -> Surface:
    """With the standard deviation of one run, within the range that a search suits."""
    if not surface.noise:
        return surface
    values = surface.batch([z] * _RUNS_TO_GAUGE, GAUGING)
    return surface._replace(noise=float(np.clip(np.std(values, ddof=1), 0.05, 10)))


def enough_particles(problem: Problem, noise: float, target: float, fewest: int) -> int:
    """For a `target` noise, if its own give `noise`, within a budget.

    They come in a few sizes, so that repeated fits share their kernels.
    """
    cost = problem.run.steps + _STEPS_PER_ROW * len(problem.rows.times)
    wanted = (problem.particles or 1) * (noise / target) ** 2
    factor = max(min(wanted, _WORK / cost) / fewest, 1)
    return fewest << round(math.log2(factor))
