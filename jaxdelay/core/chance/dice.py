"""Random numbers by name, path, step and attempt.

A step cannot know beforehand how many it needs, as a draw may be rejected and a jump
may be followed by another. Each number has its own counter, so a path is the same
whatever else is run beside it. Users' seeds depend on all of this.
"""

import hashlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxdelay.arrays.types import Value
from jaxdelay.core.dimensions import Axes, element_names, shape_of
from jaxdelay.core.normals import DRAW_ROUNDS, KEY_ROUNDS, box_muller, threefry

Key = tuple[Array, Array]


class Throw(NamedTuple):
    """Two random words, which can be read in one of several ways."""

    first: Array
    second: Array

    def uniforms(self) -> tuple[Array, Array]:
        """Two in (0, 1], of 31 bits each. Small ones keep all of them in float32."""
        first, second = ((_top_bits(word) + 0.5) * 2.0**-31 for word in self)
        return first, second

    def uniform(self) -> Array:
        """One of 62 bits, which can decide on a chance as small as 1e-15."""
        return (_top_bits(self.first) + self.uniforms()[1]) * 2.0**-31

    def normal(self) -> Array:
        return box_muller(*self)[0].astype(float)


class Die(NamedTuple):
    """The numbers of one name, on one path at one step. They have the key's shape."""

    key: Key
    path: Array
    step: Array

    def throw(self, attempt: Value = 0) -> Throw:
        key = self.key[0], self.key[1] + _word(attempt)
        return Throw(*threefry(key, self.path, _word(self.step), DRAW_ROUNDS))

    def another(self, number: Value) -> "Die":
        """An independent one for each number above 0."""
        return self._replace(key=(self.key[0] + _word(number), self.key[1]))


class Dice(NamedTuple):
    """Those of a batch of lanes."""

    keys: Mapping[str, Key]  # by name
    paths: Array
    refine: int = 1  # a step has the arrivals of so many steps of a finer run
    is_reversible: bool = False  # whether reverse mode must get through its loops


def keys_for(words: Value, names: Mapping[str, Axes]) -> dict[str, Key]:
    """Each element of an array has its own, hashed from the seed and its name."""
    keys = {}
    for name, axes in names.items():
        hashes = hashed(element_names(f"chance of {name}", axes))
        low, high = hashes.T.reshape(2, *shape_of(axes))
        keys[name] = threefry((words[0], words[1]), low, high, KEY_ROUNDS)
    return keys


def hashed(names: Sequence[str]) -> np.ndarray:
    """Two words for each name."""
    digests = b"".join(hashlib.sha256(name.encode()).digest()[:8] for name in names)
    return np.frombuffer(digests, "<u4").reshape(len(names), 2)


def _word(number: Value) -> Array:
    return jnp.asarray(number).astype(jnp.uint32)


def _top_bits(word: Array) -> Array:
    return lax.bitcast_convert_type(word >> 1, jnp.int32).astype(float)
