"""Brownian increments from counters: a draw depends only on the seed, path, step and noise name.

Users' seeds depend on every constant here. A change needs a new `STREAM` beside this one.

Each noise has its own key, hashed from the seed and its name. Threefry-2x32 (Salmon et al. 2011)
turns the counter (path, step // 2) into two words, and Box-Muller turns those into the normals of
two consecutive steps. Random123's threefry.h reports no known statistical flaw from 13 rounds on.
Normals are made in float32, so both precisions see the same ones. They reach 6.66 in magnitude.
"""

import hashlib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

STREAM = "threefry2x32-13/box-muller/1"

# Given a block's first step and length, a source returns a function from offset to increments.
Source = Callable[[Array, int], Callable[[Array], dict[str, Array]]]

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)

# Chebyshev interpolants of -log2(1 + m)/m on [sqrt(1/2) - 1, sqrt(2) - 1], and, in q = a*a on [0, 1],
# of k sin(pi a/2)/a and k cos(pi a/2) with k = sqrt(2 ln 2). Each is good to float32 rounding.
_LOG = (-1.442695, 0.721347468, -0.480910753, 0.360693268, -0.287903261, 0.239169881, -0.216078226, 0.20586188,
        -0.123109684)  # fmt: skip
_SINE = (1.84947133, -0.760564205, 0.0938277085, -0.0055033838, 0.000178579784)
_COSINE = (1.17740997, -1.45256863, 0.298650846, -0.0245025092, 0.00101037612)


def seed_words(seed: int) -> np.ndarray:
    """The words of `jax.random.key(seed)`."""
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)


def key_words(key: Array) -> Array:
    words = jax.random.key_data(key)
    return words if words.shape == (2,) else jax.random.bits(key, (2,), jnp.uint32)


def threefry(key: Sequence[Any], x: Any, y: Any, rounds: int) -> tuple[Array, Array]:
    keys = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    x, y = x + keys[0], y + keys[1]
    for index in range(rounds):
        turn = _ROTATIONS[index % 8]
        x = x + y
        y = (y << turn | y >> (32 - turn)) ^ x
        if index % 4 == 3:
            count = index // 4 + 1
            x, y = x + keys[count % 3], y + (keys[(count + 1) % 3] + np.uint32(count))
    return x, y


def _together(x: Array, y: Array) -> tuple[Array, Array]:
    """The identity, as one operation with two results.

    XLA:CPU fuses one result at a time, and would run the generator once for each word.
    """
    doubled = [jnp.broadcast_to(word[..., None], (*word.shape, 2)) for word in (x, y)]
    zeros = [np.uint32(0), np.uint32(0)]
    return lax.reduce(
        doubled, zeros, lambda a, b: (a[0] | b[0], a[1] | b[1]), (x.ndim,)
    )


def _horner(coefficients: Sequence[float], x: Array) -> Any:
    total: Any = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def _box_muller(x: Array, y: Array) -> tuple[Array, Array]:
    # No sum here has two inexact products, so fused multiply-adds round alike in every kernel.
    cast, i32, f32 = lax.bitcast_convert_type, jnp.int32, jnp.float32
    bits = cast(cast(x >> 1, i32).astype(f32) + 0.5, i32)
    exponent = (bits - 0x3F3504F3) >> 23
    m = cast(bits - (exponent << 23), f32) - 1
    radius = jnp.sqrt(_horner(_LOG, m) * m + (31 - exponent).astype(f32))
    a = cast(y << 1, i32).astype(f32) * 2.0**-31
    cosine = cast(
        cast(_horner(_COSINE, a * a), jnp.uint32) ^ (y & np.uint32(1 << 31)), f32
    )
    return radius * (a * _horner(_SINE, a * a)), radius * cosine


def brownian(
    words: Array,
    names: Sequence[str],
    paths: Array,
    dt: float,
    dtype: Any,
    refine: int = 1,
    even: bool = False,
) -> Source:
    """The increments of `paths`. `even` promises that every block starts at an even step.

    With an even `refine`, each increment is the sum of that many from the run at dt/refine.
    """
    # LLVM unrolls a handful of lanes and may then split the multiply-adds, which changes the last bit.
    wanted = paths.shape
    if 1 < paths.size < 16:
        paths = jnp.pad(paths.ravel(), (0, 16 - paths.size))

    def named(z: Array) -> dict[str, Array]:
        z = (
            z
            if paths.shape == wanted
            else z[:, : math.prod(wanted)].reshape(-1, *wanted)
        )
        return {
            name: z[index].astype(dtype) * scale for index, name in enumerate(names)
        }

    digests = b"".join(hashlib.sha256(name.encode()).digest()[:8] for name in names)
    hashes = np.frombuffer(digests, "<u4").reshape(len(names), 2, 1, *[1] * paths.ndim)
    # The barrier keeps XLA from folding short runs at compile time, which rounds differently.
    key = lax.optimization_barrier(
        threefry((words[0], words[1]), hashes[:, 0], hashes[:, 1], 20)
    )
    scale = math.sqrt(dt / refine)

    def normals(first: Array, count: int) -> tuple[Array, Array]:
        pairs = (
            first.astype(jnp.uint32) + jnp.arange(count, dtype=jnp.uint32)
        ).reshape(-1, *[1] * paths.ndim)
        sine, cosine = _box_muller(*_together(*threefry(key, paths, pairs, 13)))
        return sine, cosine

    def row(block: Array, index: Array) -> Array:
        return lax.dynamic_index_in_dim(
            block, index, 1, False, allow_negative_indices=False
        )

    def direct(start: Array, length: int) -> Callable[[Array], dict[str, Array]]:
        first, second = normals(
            start >> 1, (length + 1) // 2 if even else length // 2 + 1
        )

        def at(offset: Array) -> dict[str, Array]:
            place = offset + (start & 1)
            z = jnp.where(
                place & 1 == 0, row(first, place >> 1), row(second, place >> 1)
            )
            return named(z)

        return at

    def summed(start: Array, length: int) -> Callable[[Array], dict[str, Array]]:
        half = refine // 2
        first, second = normals(start * half, length * half)
        pairs = first.astype(dtype) + second.astype(dtype)

        def at(offset: Array) -> dict[str, Array]:
            zero = jnp.zeros_like(pairs[:, 0])
            z = lax.fori_loop(
                0, half, lambda j, total: total + row(pairs, offset * half + j), zero
            )
            return named(z)

        return at

    return given({}) if not names else direct if refine == 1 else summed


def given(increments: Mapping[str, Array]) -> Source:
    """The caller's own increments, with the step on the first axis."""
    return lambda start, length: (
        lambda offset: {name: dW[start + offset] for name, dW in increments.items()}
    )
