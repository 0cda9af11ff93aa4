"""The first Lyapunov coefficient of a Hopf point.

Near it, the states swing as x + e u1 + e^2 u2, with u1 = q exp(i w t) + its conjugate.
The drift's terms in e^2 give u2. Those in e^3 then push the swing outwards or inwards,
by their first harmonic. Harmonics are found by sampling the phase.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.types import Complexes, Floats, Values
from jaxdelay.core.equations import Equations
from jaxdelay.steady.characteristic import characteristic, drift_along
from jaxdelay.steady.system import System

_PHASES = 2 * np.pi * np.arange(8) / 8
# A conserved total makes Delta(0) singular. The swing is taken to grow at this share of
# its frequency, and the mean shift then keeps the total.
_GROWTH = 1e-4
_DIFFERENCE = 1e-5


def lyapunov_coefficient(system: System, x: Floats, scale: Floats, w: float) -> float:
    """Below 0 if it is supercritical. It is for a mode of size 1, in units of `scale`.

    It is 0 if its terms cancel to within their error.
    """
    z, step = w * (_GROWTH + 1j), _DIFFERENCE * w
    exponents = np.array([1j * w, 1j * w - step, 1j * w + step, 2 * z.real, 2 * z])
    matrices = characteristic(system, x, exponents) * scale / scale[:, None]
    if not np.isfinite(matrices).all():
        return np.nan
    at_root, below, above, for_mean, for_double = matrices
    left, _, right = np.linalg.svd(at_root)
    p, q = left[:, -1].conj(), right[-1].conj()
    p = p / (p @ (above - below) @ q / (2 * step))

    def harmonics(order: int, mean: Complexes, double: Complexes) -> Complexes:
        turned = np.exp(1j * _PHASES)[:, None]
        waves = np.stack([2 * q * turned, mean + 0 * turned, 2 * double * turned**2], 1)
        batches = [
            np.broadcast_to(part, (len(_PHASES), *np.shape(part))) for part in (x, w)
        ]
        terms = system.evaluate(
            _terms, *batches, waves.real * scale, waves.imag * scale
        )
        return np.asarray(np.fft.fft(terms[order - 2] / scale, axis=0) / len(_PHASES))

    second = harmonics(2, 0 * q, 0 * q)
    mean, double = (
        np.linalg.solve(for_mean, second[0]),
        np.linalg.solve(for_double, second[2]),
    )
    cubic, whole = (p @ harmonics(3, k * mean, k * double)[1] for k in (0, 1))
    error = 30 * _GROWTH * (abs(cubic) + abs(whole - cubic))
    return 0.0 if abs(whole.real) <= error else float(whole.real / w)


def _terms(
    eq: Equations, p: Values, x: Array, w: Array, real: Array, imaginary: Array
) -> tuple[Array, Array]:
    """Those of the drift in e^2 and in e^3. The waves are u1, and the two of u2."""
    orders, turns = jnp.array([1, 2, 2]), jnp.array([1, 0, 2])

    def drift(e: Array) -> Array:
        def path(lag: Array) -> Array:
            sizes = jnp.array([e, e * e, e * e]) * jnp.exp(-orders * _GROWTH * w * lag)
            angles = turns * w * lag
            return (
                x
                + (sizes * jnp.cos(angles)) @ real
                + (sizes * jnp.sin(angles)) @ imaginary
            )

        return drift_along(eq, p, path)

    def derivative(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
        return lambda e: jax.jvp(function, (e,), (jnp.ones(()),))[1]

    second, third = jax.jvp(
        derivative(derivative(drift)), (jnp.zeros(()),), (jnp.ones(()),)
    )
    return second / 2, third / 6
