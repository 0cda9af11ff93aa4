"""Keeping the last moments of each path before it diverges."""

import functools
import operator
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdelay.arrays.types import Floats, Named, Tree
from jaxdelay.core.memory import Memory
from jaxdelay.core.stepping import State
from jaxdelay.ensemble.recorder import Statistic
from jaxdelay.run.resolve import Run

VIOLENT = 0.5  # a step that changes a state by this share of it
CALM_STEPS = 8  # after so many others, a violent step counts as a new onset


class Moment(NamedTuple):
    n: Array  # the step, or -1 if this has not happened
    x: Named
    past: Named


class Story(NamedTuple):
    """What happened on each path, up to its last finite step."""

    last: Moment
    onset: Moment  # before the latest run of violent steps
    after_onset: Moment
    bad_signal: Moment  # when a recorded signal was first not finite
    calm: Array  # the steps since a violent one


def _any(masks: Iterable[Array]) -> Array:
    result: Array = functools.reduce(operator.or_, masks, jnp.bool_(False))
    return result


def _where(condition: Array, new: Tree, old: Tree) -> Tree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


class Witness(NamedTuple):
    """The kernel's recorder."""

    memory: Memory
    statistics: tuple[Statistic, ...]

    def _moment(self, state: State) -> Moment:
        moment = Moment(
            state.n, state.x, self.memory.peek(state.record, state.n, state.x)
        )
        result: Moment = jax.tree.map(
            lambda v: jnp.broadcast_to(v, self.memory.shape), moment
        )
        return result

    def _signal_is_bad(self, state: State) -> Array:
        signals = self.memory.signals(self.memory.instant(state.n), state.x)
        return _any(~jnp.isfinite(signal) for signal in signals)

    def start(self, state: State) -> Story:
        now = self._moment(state)
        never = now._replace(n=jnp.full_like(now.n, -1))
        bad_signal = _where(self._signal_is_bad(state), now, never)
        return Story(now, never, never, bad_signal, jnp.full_like(now.n, CALM_STEPS))

    def after_step(self, story: Story, state: State) -> Story:
        now, old = self._moment(state), story.last.x
        violent = _any(
            (old[s] != 0) & (jnp.abs(now.x[s] - old[s]) > VIOLENT * jnp.abs(old[s]))
            for s in old
        )
        begins = violent & (story.calm >= CALM_STEPS)
        first_bad = self._signal_is_bad(state) & (story.bad_signal.n < 0)
        longer = Story(
            last=now,
            onset=_where(begins, story.last, story.onset),
            after_onset=_where(begins, now, story.after_onset),
            bad_signal=_where(first_bad, now, story.bad_signal),
            calm=jnp.where(violent, 0, story.calm + 1),
        )
        result: Story = _where(state.diverged(self.memory), story, longer)
        return result

    def after_block(self, story: Story) -> Story:
        return story

    def at_stop(self, state: State, story: Story) -> tuple[State, Story, Named]:
        return state, story, {}

    def finish(self, state: State, story: Story, steps: Array) -> Named:
        return {str(place): leaf for place, leaf in enumerate(jax.tree.leaves(story))}


def story_of(run: Run, columns: dict[str, Floats], path: int) -> Story:
    eq = run.model.equations
    zero: Tree = 0
    reads = [read.name for read in eq.reads]
    blanks: Tree = [dict.fromkeys(names, zero) for names in (eq.states, reads)]
    blank = Moment(zero, *blanks)
    zeros, shape = jax.tree.flatten(Story(blank, blank, blank, blank, zero))
    leaves = [columns[str(place)][0, path] for place in range(len(zeros))]
    story: Story = jax.tree.unflatten(shape, leaves)
    return story
