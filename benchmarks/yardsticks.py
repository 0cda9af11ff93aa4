"""Yardsticks in C, NumPy and plain JAX.

The workload is svir (preset `persistence`), Euler, float32, dt = 0.01, 2,000 steps.
Each function returns every path's time average of I, shaped (points, paths).
"""

import ctypes
import functools
import math
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import models
import numpy as np
from jax import lax

DT, STEPS, LAG1, LAG2 = 0.01, 2000, 100, 200
f32 = jnp.float32


def euler(beta1: Any, s: Any, v: Any, i: Any, old_i: Any, old_v: Any, z: Any) -> Any:
    f1 = beta1 * s * i / (1 + 0.2 * s + 0.3 * i + 0.4 * s * i)
    f2 = 7 * v * i / (1 + 0.4 * v + 0.2 * i + 0.1 * v * i)
    into_s = 1.5 * math.exp(-1)
    into_v = 2.4 * math.exp(-2)
    root = DT**0.5
    return (
        s + (1 - 11 * s - f1 + into_s * old_i) * DT + 0.1 * root * s * z[0],
        v + (10 * s - 3.4 * v - f2 + into_v * old_v) * DT + 0.02 * root * v * z[1],
        i + (f1 + f2 - 2.5 * i) * DT + 0.05 * root * i * z[2],
    )


@functools.cache
def _library() -> Any:
    target = Path(tempfile.mkdtemp()) / "ceiling.so"
    flags = [
        "-O3",
        "-march=native",
        "-mprefer-vector-width=512",
        "-ffast-math",
        "-fopenmp",
        "-fPIC",
    ]
    source, obj = Path(__file__).with_name("ceiling.c"), target.with_suffix(".o")
    subprocess.run(["gcc", *flags, "-c", source, "-o", obj], check=True)
    # Linked without -ffast-math, which would switch the whole process to flush-to-zero.
    subprocess.run(["gcc", "-shared", "-fopenmp", obj, "-o", target, "-lm"], check=True)
    return ctypes.CDLL(str(target))


def _run_c(beta: Any, contacts: Any, paths: int, dt: float) -> Any:
    beta, out = np.asarray(beta, "f"), np.zeros((len(beta), paths), "f")

    def pointer(array: Any) -> Any:
        return None if array is None else array.ctypes.data_as(ctypes.c_void_p)

    inputs = len(beta), pointer(beta), pointer(contacts), paths, STEPS
    _library().run(*inputs, ctypes.c_float(dt), pointer(out))
    return out


def hand_vectorised_c(beta1: Any, paths: int) -> Any:
    return _run_c(beta1, None, paths, DT)


def ages_in_c(beta: Any, paths: int) -> Any:
    """For the age model of models.py, the average of the sum of the infected."""
    contacts = models.contacts(models.AGE_GROUPS).astype("f")
    return _run_c(beta, contacts, paths, models.AGE_STEP)


def vectorised_numpy(beta1: Any, paths: int) -> Any:
    """One thread, as a NumPy user would write it."""
    beta1, rng = np.asarray(beta1, "f")[:, None], np.random.default_rng(0)
    s, v, i, total = (np.full((len(beta1), paths), x, "f") for x in (0.3, 0.3, 0.2, 0))
    past_i, past_v = np.stack([i] * LAG1), np.stack([v] * LAG2)
    for n in range(STEPS):
        z = rng.standard_normal((3, paths), dtype="f")
        new = euler(beta1, s, v, i, past_i[n % LAG1], past_v[n % LAG2], z)
        past_i[n % LAG1], past_v[n % LAG2] = i, v
        s, v, i = new
        total += i
    return total / STEPS


def _plain(beta1: Any, keys: Any) -> Any:
    def path(beta1: Any, key: Any) -> Any:
        def step(carry: Any, n: Any) -> Any:
            x, ring, total = carry
            z = jax.random.normal(jax.random.fold_in(key, n), (3,), f32)
            new = jnp.stack(
                euler(beta1, *x, ring[(n - LAG1) % LAG2, 2], ring[n % LAG2, 1], z)
            )
            return (new, ring.at[n % LAG2].set(x), total + new[2]), None

        x = jnp.array([0.3, 0.3, 0.2], f32)
        start = (x, jnp.tile(x, (LAG2, 1)), f32(0))
        (_, _, total), _ = lax.scan(step, start, jnp.arange(STEPS))
        return total / STEPS

    return jax.vmap(jax.vmap(path, (None, 0)), (0, None))(beta1, keys)


# Kept here, since the other workloads would push it out of JAX's own cache.
_compiled: dict[tuple[int, int], Any] = {}


def plain_jax(beta1: Any, paths: int) -> Any:
    """vmap over scan with jax.random.normal: the first thing a JAX user writes."""
    beta1, keys = jnp.asarray(beta1, f32), jax.random.split(jax.random.key(0), paths)
    if (shape := (len(beta1), paths)) not in _compiled:
        _compiled[shape] = jax.jit(_plain).lower(beta1, keys).compile()
    return np.asarray(_compiled[shape](beta1, keys))


def sir_of_counts(paths: int) -> np.ndarray:
    """That of models.py, by NumPy's binomial numbers."""
    rng, dt, steps = np.random.default_rng(0), 0.25, 400
    s, i, total = np.full(paths, 99_900), np.full(paths, 100), np.zeros(paths)
    for _ in range(steps):
        infected = rng.binomial(s, -np.expm1(-0.5 * dt / 1e5 * i))
        recovered = rng.binomial(i, -math.expm1(-0.25 * dt))
        s -= infected
        i += infected - recovered
        total += i
    return total / steps
