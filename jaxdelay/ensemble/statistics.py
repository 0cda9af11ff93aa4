"""Statistics: what each kind means, and how it accumulates along a path inside the loop."""

import itertools
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxdelay.core.delays import Function
from jaxdelay.core.loop import State
from jaxdelay.core.memory import Memory
from jaxdelay.core.model import RESERVED, Model
from jaxdelay.errors import JaxdelayError, require_known
from jaxdelay.language.build import Vocabulary
from jaxdelay.language.scope import quoting


class Sum(NamedTuple):
    """A block's plain sum, folded into a compensated total, so float32 stays accurate over 10^9 steps."""

    block: Array
    total: Array
    lost: Array

    def plus(self, value: Array) -> "Sum":
        return self._replace(block=self.block + value)

    def folded(self) -> "Sum":
        addend = self.block - self.lost
        total = self.total + addend
        return Sum(jnp.zeros_like(total), total, (total - self.total) - addend)


def _empty(value: Array) -> Sum:
    return Sum(*[jnp.zeros_like(value)] * 3)


def _growth(first: Array, last: Array, steps: Array, dt: float) -> Array:
    # Near the smallest number, steps flush to zero and a decay stalls. That is NaN, not a slow decay.
    floor = float(jnp.finfo(last.dtype).tiny / jnp.finfo(last.dtype).eps)
    return jnp.where(
        (first > floor) & (last > floor), jnp.log(last) - jnp.log(first), jnp.nan
    ) / (steps * dt)


class Kind(NamedTuple):
    start: Callable[[Array], Any]  # the tally, from the value at burn_in
    step: Callable[[Any, Array], Any] | None  # takes in the value after each step
    finish: Callable[
        [Any, Array, Array, float], Array
    ]  # from the tally, the last value, the steps and dt


KINDS = {
    "mean": Kind(_empty, Sum.plus, lambda tally, last, steps, dt: tally.total / steps),
    # Moments about the first value, so that a large mean does not cancel the variance.
    "var": Kind(
        lambda value: (value, _empty(value), _empty(value)),
        lambda tally, value: (
            tally[0],
            tally[1].plus(value - tally[0]),
            tally[2].plus((value - tally[0]) ** 2),
        ),
        lambda tally, last, steps, dt: jnp.maximum(
            tally[2].total / steps - (tally[1].total / steps) ** 2, 0
        ),
    ),
    "min": Kind(
        lambda value: jnp.full_like(value, jnp.inf),
        jnp.minimum,
        lambda tally, *_: tally,
    ),
    "max": Kind(
        lambda value: jnp.full_like(value, -jnp.inf),
        jnp.maximum,
        lambda tally, *_: tally,
    ),
    "final": Kind(lambda value: (), None, lambda tally, last, *_: last),
    "growth": Kind(lambda value: value, None, _growth),
}
# A curve is the value at each saved time. The invasion rate has runs of its own.
CURVE, INVASION = "curve", "invasion_rate"


@dataclass(frozen=True)
class Statistic:
    name: str
    kind: str
    of: Function | None  # of (t, x, past, p)


def observe(memory: Memory, functions: list[Any], state: State) -> list[Array]:
    """The values of functions of (t, x, past, p) at a state."""
    past = memory.peek(state.record, state.n, state.x)
    values = memory.call(
        lambda *a: [f(*a) for f in functions],
        memory.time(state.n),
        state.x,
        past,
        memory.p,
    )
    return [jnp.broadcast_to(value, memory.shape) for value in values]


class Tallies:
    """The loop's watcher for a list of statistics."""

    def __init__(self, memory: Memory, statistics: tuple[Statistic, ...]) -> None:
        self.memory = memory
        self.curves = [s for s in statistics if s.kind == CURVE]
        self.reduced = [s for s in statistics if s.kind != CURVE]

    def _each(self, statistics: list[Statistic], state: State) -> Any:
        return zip(
            statistics,
            observe(self.memory, [s.of for s in statistics], state),
            strict=True,
        )

    def start(self, state: State) -> dict[str, Any]:
        return {
            s.name: KINDS[s.kind].start(value)
            for s, value in self._each(self.reduced, state)
        }

    def after_step(self, tally: Any, state: State) -> Any:
        steps = {s: step for s in self.reduced if (step := KINDS[s.kind].step)}
        return (
            tally
            | {
                s.name: steps[s](tally[s.name], v)
                for s, v in self._each(list(steps), state)
            }
            if steps
            else tally
        )

    def after_block(self, tally: Any) -> Any:
        def fold(item: Any) -> Any:
            return item.folded() if isinstance(item, Sum) else item

        return jax.tree.map(fold, tally, is_leaf=lambda item: isinstance(item, Sum))

    def at_stop(self, state: State, tally: Any) -> tuple[State, Any, dict[str, Array]]:
        return (
            state,
            tally,
            {s.name: value for s, value in self._each(self.curves, state)},
        )

    def finish(self, state: State, tally: Any, steps: Array) -> dict[str, Array]:
        pairs, dt = self._each(self.reduced, state), self.memory.plan.dt
        return {
            s.name: KINDS[s.kind].finish(tally[s.name], last, steps, dt)
            for s, last in pairs
        }


def named(stats: Any, model: Model) -> dict[str, str]:
    """Statistics by name. Unnamed ones are named after their text; the default is each state's mean."""
    stats = [f"mean({state})" for state in model.states] if stats is None else stats
    stats = [stats] if isinstance(stats, str) else stats
    if not isinstance(stats, Mapping | list | tuple) or not stats:
        raise JaxdelayError(
            'stats must be a dict such as {"level": "mean(I)"}, with at least one entry'
        )
    pairs = (
        list(stats.items())
        if isinstance(stats, Mapping)
        else [(name_for(text), text) for text in stats]
    )
    taken = {*RESERVED, *model._thresholds}
    for name, text in pairs:
        if (
            not isinstance(name, str)
            or not name.isidentifier()
            or not isinstance(text, str)
        ):
            raise JaxdelayError(
                f"{name!r}: a statistic needs a name (letters, digits and _) and a text"
            )
        for variable in (name, f"{name}_sd", f"{name}_se"):
            if variable in taken:
                raise JaxdelayError(
                    f"the statistic '{name}' clashes with '{variable}' in the result; rename it"
                )
            taken.add(variable)
    return dict(pairs)


def name_for(text: Any) -> str:
    return re.sub(r"\W+", "_", str(text)).strip("_")


def split_call(text: str, what: str, known: Any) -> tuple[str, str]:
    """The name and the inside of `name(...)`."""
    match = re.fullmatch(r"\s*(\w+)\s*\((.*)\)\s*", text, re.DOTALL)
    depths = (
        [0, *itertools.accumulate((c == "(") - (c == ")") for c in match[2])]
        if match
        else [-1]
    )
    if not match or min(depths) < 0:
        raise JaxdelayError(
            f"{what} must be one call, of {', '.join(known)}, with the whole expression inside"
        )
    require_known(what.removeprefix("a ").removeprefix("an "), [match[1]], known)
    return match[1], match[2]


def compile_statistics(
    model: Model, texts: Mapping[str, str]
) -> tuple[Model, tuple[Statistic, ...]]:
    """The statistics, and the model with any past values that they read."""
    vocabulary, statistics = Vocabulary(model), []
    for name, text in texts.items():
        with quoting(name, text):
            kind, inside = split_call(text, "a statistic", [*KINDS, CURVE, INVASION])
            formulas = vocabulary.along_paths(inside) if inside.strip() else []
            if len(formulas) != (kind != INVASION):
                raise JaxdelayError(
                    f"{kind} takes {'no' if kind == INVASION else 'one'} expression"
                )
            statistics.append(Statistic(name, kind, formulas[0] if formulas else None))
    return vocabulary.model, tuple(statistics)
