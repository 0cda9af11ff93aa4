"""Brownian increments that depend only on the seed, the path, the step and the noise.

Each noise has its own key, hashed from the seed and its name, as has each element of
an array of noises. The counter
(path, step // 2) gives the normals of two consecutive steps. Users' seeds depend on all
of this: a change needs a new `STREAM` beside this one.
"""

import functools
import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.types import Indices, Named, Value
from jaxdelay.core.chance.dice import Dice, hashed, keys_for
from jaxdelay.core.dimensions import Axes, Key, element_names, shape_of, size_of
from jaxdelay.core.draws import LAWS
from jaxdelay.core.normals import DRAW_ROUNDS, KEY_ROUNDS, box_muller, threefry
from jaxdelay.core.plan import Plan

STREAM = "threefry2x32-13/box-muller/1"

Noises = Mapping[str, Axes]  # by name
Increments = Callable[[Value], Named]  # by the offset of a step within its block
Source = Callable[[Array, int], Increments]  # from a block's first step and its length


def seed_words(seed: int) -> Indices:
    """The words of `jax.random.key(seed)`."""
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)


def key_words(key: Array) -> Array:
    """Two words from any kind of JAX key."""
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def given(increments: Mapping[str, Array]) -> Source:
    """The caller's own increments, with the step on the first axis."""

    def source(start: Array, length: int) -> Increments:
        return lambda offset: {
            name: dW[start + offset] for name, dW in increments.items()
        }

    return source


def brownian(
    plan: Plan,
    words: Value,
    paths: Array,
    *,
    names: Noises | None = None,
    refine: int = 1,
    even: bool = False,
) -> Source:
    """The increments of the numbered `paths`, for the model's noises or for `names`.

    `even` promises that every block starts at an even step. With an even `refine`,
    each increment is the sum of that many from the run at dt/refine.
    """
    eq = plan.equations
    names = (
        {name: eq.noise_axes(name) for name in eq.noises} if names is None else names
    )
    if not names:
        return given({})
    if refine == 1 and plan.idioms.unrolls:
        return _unrolled(plan, words, paths, names, even)
    stream = _Stream(plan, words, names, paths, math.sqrt(plan.dt / refine))

    def direct(start: Array, length: int) -> Increments:
        pairs = (length + 1) // 2 if even else length // 2 + 1
        of_even_steps, of_odd_steps = stream.pairs(start >> 1, pairs)

        def at(offset: Value) -> Named:
            place = offset + (start & 1)
            first, second = (
                _row(of_even_steps, place >> 1),
                _row(of_odd_steps, place >> 1),
            )
            return stream.increments(jnp.where(place & 1 == 0, first, second))

        return at

    def summed(start: Array, length: int) -> Increments:
        per_step = refine // 2
        first, second = stream.pairs(start * per_step, length * per_step)
        sums = first.astype(plan.dtype) + second.astype(plan.dtype)

        def at(offset: Value) -> Named:
            def add(pair: Array, total: Array) -> Array:
                return total + _row(sums, offset * per_step + pair)

            zero = jnp.zeros_like(sums[:, 0])
            return stream.increments(lax.fori_loop(0, per_step, add, zero))

        return at

    return direct if refine == 1 else summed


def drawn(plan: Plan, words: Value, paths: Array) -> Named:
    """The standard numbers behind the draws of some paths."""
    draws = plan.equations.supplies.draws
    if not draws:
        return {}
    stream = _Stream(plan, words, {d.number: d.axes for d in draws}, paths, 1.0)
    normals = stream.increments(stream.pairs(jnp.int32(0), 1)[0][:, 0])
    return {d.number: LAWS[d.law].standard(normals[d.number]) for d in draws}


def dice(
    plan: Plan, words: Value, paths: Array, refine: int = 1, is_reversible: bool = False
) -> Dice:
    """For whatever else the steps of some paths draw."""
    return Dice(keys_for(words, plan.equations.chances), paths, refine, is_reversible)


def _unrolled(
    plan: Plan, words: Value, paths: Array, names: Noises, even: bool
) -> Source:
    """The same increments for unrolled blocks, whose offsets are Python integers.

    Each pair of normals is an array of its own, so none need be stored and looked up.
    """
    stream = _Stream(plan, words, names, paths, math.sqrt(plan.dt))
    keys = {name: stream.key_of(name) for name in names}

    def source(start: Array, length: int) -> Increments:
        starts_even = even and length % 2 == 0

        @functools.cache
        def pair(noise: str, index: int) -> tuple[Array, Array]:
            return stream.pair(keys[noise], (start >> 1) + index)

        def normal(noise: str, place: int) -> Array:
            if_even = pair(noise, place // 2)[place % 2]
            if starts_even:
                return if_even
            if_odd = pair(noise, (place + 1) // 2)[(place + 1) % 2]
            return jnp.where(start & 1 == 0, if_even, if_odd)

        def at(offset: Value) -> Named:
            place = int(offset) if length > 1 else 0
            return {name: stream.increment(normal(name, place)) for name in names}

        return at

    return source


class _Stream:
    """The normals of some noises on some paths. Arrays are (noise, pair, *lanes)."""

    def __init__(
        self, plan: Plan, words: Value, names: Noises, paths: Array, scale: float
    ) -> None:
        self._plan = plan
        self._names = names
        self._scale = scale
        self._shape = paths.shape
        spare = plan.idioms.paths_drawn(paths.size) - paths.size
        self._paths = jnp.pad(paths.ravel(), (0, spare)) if spare else paths

        self._first: dict[str, int] = {}  # of each noise's elements, among them all
        elements: list[str] = []
        for name, axes in names.items():
            self._first[name] = len(elements)
            elements += element_names(Key.of(name).name, axes) if axes else [name]
        lanes = [1] * self._paths.ndim
        hashes = hashed(elements).reshape(len(elements), 2, 1, *lanes)
        key = threefry((words[0], words[1]), hashes[:, 0], hashes[:, 1], KEY_ROUNDS)
        self._key = plan.idioms.noise_key(*key)

    def pairs(self, first: Array, count: int) -> tuple[Array, Array]:
        """The two normals of each of `count` counters, from `first` on."""
        counters = first.astype(jnp.uint32) + jnp.arange(count, dtype=jnp.uint32)
        counters = counters.reshape(-1, *[1] * self._paths.ndim)
        words = threefry(self._key, self._paths, counters, DRAW_ROUNDS)
        return box_muller(*self._plan.idioms.random_words(*words))

    def key_of(self, noise: str) -> list[Array]:
        """With the noise's own axes, before those of the paths."""
        own = shape_of(self._names[noise])
        shape = (*own, *[1] * self._paths.ndim) if own else ()
        return [self._of_noise(word, noise).reshape(shape) for word in self._key]

    def pair(self, key: list[Array], counter: Array) -> tuple[Array, Array]:
        """The two normals of one key and one counter, in the shape of the paths."""
        words = threefry(key, self._paths, counter.astype(jnp.uint32), DRAW_ROUNDS)
        return box_muller(*words)

    def increment(self, normal: Array) -> Array:
        """One noise's increment, from its normals."""
        if self._paths.shape != self._shape:
            normal = normal[..., : math.prod(self._shape)]
            normal = normal.reshape(*normal.shape[:-1], *self._shape)
        return normal.astype(self._plan.dtype) * self._scale

    def increments(self, normals: Array) -> Named:
        """Each noise's increment, from one step's normals."""
        return {
            name: self.increment(self._of_noise(normals, name)) for name in self._names
        }

    def _of_noise(self, values: Array, noise: str) -> Array:
        first, axes = self._first[noise], self._names[noise]
        if not axes:
            return values[first]
        part = values[first : first + size_of(axes)]
        return part.reshape(*shape_of(axes), *values.shape[1:])


def _row(block: Array, pair: Array) -> Array:
    row: Array = lax.dynamic_index_in_dim(
        block, pair, axis=1, keepdims=False, allow_negative_indices=False
    )
    return row
