"""The yardsticks' workload in Numba, vbjax and diffrax.

Each draws its own noise, and uses every core.
"""

import functools
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from yardsticks import DT, LAG1, LAG2, STEPS, euler

# Without this, importing vbjax would split the CPU into devices for everyone.
os.environ.setdefault("XLA_FLAGS", "")

import diffrax
import numba
import vbjax

CORES = os.cpu_count() or 1
_step = numba.njit(euler, fastmath=True, inline="always")


def _on_all_cores(tile: Callable[[int], Any], count: int) -> np.ndarray:
    with ThreadPoolExecutor(CORES) as pool:
        tiles = pool.map(lambda index: np.asarray(tile(index)), range(count))
        return np.concatenate(list(tiles))


@numba.njit(nogil=True, fastmath=True)
def _numba_paths(rng: Any, paths: int, steps: int) -> np.ndarray:
    out = np.empty(paths)
    for path in range(paths):
        s, v, i, total, a, b = 0.3, 0.3, 0.2, 0.0, 0, 0
        past_i, past_v = np.full(LAG1, i), np.full(LAG2, v)
        for _ in range(steps):
            z = (rng.standard_normal(), rng.standard_normal(), rng.standard_normal())
            old_i, old_v, past_i[a], past_v[b] = past_i[a], past_v[b], i, v
            s, v, i = _step(14.0, s, v, i, old_i, old_v, z)
            a = a + 1 if a + 1 < LAG1 else 0
            b = b + 1 if b + 1 < LAG2 else 0
            total = total + i
        out[path] = total / steps
    return out


def numba_loop(paths: int, steps: int = STEPS) -> np.ndarray:
    """float64, with a NumPy Generator for each thread."""
    if paths == 1:
        return _numba_paths(np.random.default_rng(0), 1, steps)
    return _on_all_cores(
        lambda index: _numba_paths(np.random.default_rng(index), paths // CORES, steps),
        CORES,
    )


@functools.partial(jax.jit, static_argnums=(1, 2))
def _vbjax_tile(key: Any, lanes: int, chunk: int) -> Any:
    def drift(buffer: Any, x: Any, n: Any, p: Any) -> Any:
        s, v, i = x
        f1 = 14 * s * i / (1 + 0.2 * s + 0.3 * i + 0.4 * s * i)
        f2 = 7 * v * i / (1 + 0.4 * v + 0.2 * i + 0.1 * v * i)
        into_s = 1.5 * math.exp(-1) * buffer[n - LAG1, 2]
        into_v = 2.4 * math.exp(-2) * buffer[n - LAG2, 1]
        return jnp.stack(
            [
                1 - 11 * s - f1 + into_s,
                10 * s - 3.4 * v - f2 + into_v,
                f1 + f2 - 2.5 * i,
            ]
        )

    _, loop = vbjax.make_sdde(
        DT, LAG2, drift, lambda x, p: jnp.array([0.1, 0.02, 0.05])[:, None] * x
    )
    go_on = vbjax.make_continuation(loop, chunk, LAG2, lanes, 3)

    def piece(buffer: Any, key: Any) -> Any:
        buffer, states = go_on(buffer, None, key)
        return buffer, states[:, 2].sum(0)

    start = jnp.broadcast_to(
        jnp.array([0.3, 0.3, 0.2])[:, None], (LAG2 + 1 + chunk, 3, lanes)
    )
    _, sums = jax.lax.scan(piece, start, jax.random.split(key, STEPS // chunk))
    return sums.sum(0) / STEPS


def vbjax_heun(paths: int, lanes: int = 64, chunk: int = 100) -> np.ndarray:
    """The defaults were the best of 16 to 256 lanes and chunks of 20 to 500 steps."""
    return _on_all_cores(
        lambda index: _vbjax_tile(jax.random.PRNGKey(index), lanes, chunk),
        paths // lanes,
    )


@functools.partial(jax.jit, static_argnums=1)
def _diffrax_tile(key: Any, lanes: int) -> Any:
    """One solve whose state is all the lanes, with increments drawn as it goes.

    The last state sums Ia.
    """

    def drift(t: Any, y: Any, args: Any) -> Any:
        s, a, b, _ = y
        force = (0.3 * a + 0.4 * b) * s
        return (
            1 - force - 0.5 * s,
            force + 0.05 * (a + b) - 0.7 * a,
            0.2 * a - 2.1 * b,
            a,
        )

    class Kick(diffrax.ControlTerm):
        def prod(self, field: Any, control: Any) -> Any:
            return tuple(part * control for part in field)

        def vf_prod(self, t: Any, y: Any, args: Any, control: Any) -> Any:
            return self.prod(self.vf(t, y, args), control)

    def diffusion(t: Any, y: Any, args: Any) -> Any:
        g = 0.1 * y[0] * y[1]
        return -g, g, 0 * g, 0 * g

    terms = diffrax.MultiTerm(
        diffrax.ODETerm(drift),
        Kick(diffusion, diffrax.UnsafeBrownianPath((lanes,), key)),
    )
    start = tuple(jnp.full(lanes, value, jnp.float32) for value in (1, 1, 0.5, 0))
    end = STEPS * DT
    solution = diffrax.diffeqsolve(
        terms, diffrax.Euler(), 0, end, DT, start, adjoint=diffrax.ForwardMode()
    )
    a, total = solution.ys[1][0], solution.ys[3][0]
    # The mean is over the states after each step, like the others.
    return (total + (a - 1) * DT) / end


def diffrax_hiv(paths: int, lanes: int = 4096) -> np.ndarray:
    """`hiv` with the preset fig2."""
    return _on_all_cores(
        lambda index: _diffrax_tile(jax.random.key(index), lanes), paths // lanes
    )
