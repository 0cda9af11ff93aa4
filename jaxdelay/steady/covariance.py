"""The covariance of small fluctuations about a stable equilibrium.

With the noise's coefficients G held at their values there, the linearised equations
have the spectral density H G G' H*, where H = Delta(i w)^-1. The covariance is its
integral over all w, divided by 2 pi.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import solve_continuous_lyapunov

from jaxdelay.arrays.types import Floats
from jaxdelay.core import quadrature
from jaxdelay.steady.characteristic import characteristic
from jaxdelay.steady.scales import radius, scales_at
from jaxdelay.steady.system import System

MOST_STATES = 64  # with delays or totals, where each frequency costs their cube

_BELOW, _ABOVE = 1e-3, 1e5  # the frequencies reach so far past the rates
_TOLERANCE = 1e-7  # of a panel, relative to the variances
_MOST_PANELS, _MOST_ROUNDS = 256, 30


class NoCovarianceError(Exception):
    """Its text is the reason."""


def noise_columns(system: System, x: Floats) -> Floats:
    """G, over (state, noise)."""
    eq, entries = system.eq, system.flows(x[None]).noise[0]
    columns = np.zeros((len(eq.states), len(eq.noises)))
    for (noise, state), value in zip(system.noise_entries, entries, strict=True):
        columns[eq.states.index(state), eq.noises.index(noise)] = value
    return columns


def covariance(
    system: System, x: Floats, columns: Floats, roots: Sequence[complex], neutral: int
) -> Floats:
    """`roots` are the rightmost, but for so many `neutral` ones at 0."""
    if not columns.any():
        return np.zeros((len(x), len(x)))
    slopes = system.slopes(x[None])
    if not (np.isfinite(columns).all() and np.isfinite(slopes.size).all()):
        raise NoCovarianceError("the equations have no linearisation there")
    scale = scales_at(x[None], slopes)[0]
    balance, kicks = scale / scale[:, None], columns / scale[:, None]
    if not (neutral or system.eq.reads or system.eq.renewed):
        found = solve_continuous_lyapunov(slopes.at_rest[0] * balance, -kicks @ kicks.T)
        return np.asarray((found + found.T) / 2 * np.outer(scale, scale))
    if len(x) > MOST_STATES:
        raise NoCovarianceError(f"with delays or totals it takes {MOST_STATES} states")

    def density(w: Floats) -> Floats:
        matrices = characteristic(system, x, 1j * w) * balance
        responses = np.linalg.solve(matrices, kicks)
        return np.asarray((responses @ responses.conj().mT).real / np.pi)

    edges = _edges(roots, float(radius(slopes.size)[0]))
    nearest, near = np.diagonal(density(edges[1] * np.array([0.1, 1])), 0, 1, 2)
    if neutral and (nearest > 10 * near + 1e-12 * near.max()).any():
        raise NoCovarianceError(
            "the noise moves it along a total or a family, for ever"
        )
    tail = density(edges[-1:])[0] * edges[-1]  # the density falls as 1/w^2
    return np.asarray((_integral(density, edges) + tail) * np.outer(scale, scale))


def _edges(roots: Sequence[complex], rate: float) -> Floats:
    """Of panels that grow by equal ratios, with more about each root's peak."""
    slowest = min(abs(root) for root in roots)
    lowest, highest = _BELOW * slowest, _ABOVE * max(rate, slowest)
    edges = list(np.geomspace(lowest, highest, round(np.log(highest / lowest)) + 1))
    for root in roots:
        edges += [root.imag + root.real * widths for widths in (-10, -2, 0, 2, 10)]
    return np.unique([0, *(edge for edge in edges if lowest <= edge <= highest)])


def _integral(density: Callable[[Floats], Floats], edges: Floats) -> Floats:
    """Gauss's rule, on panels that are halved until their halves agree with them."""
    rule = quadrature.gauss()

    def over(starts: Floats, widths: Floats) -> Floats:
        values = density((starts[:, None] + widths[:, None] * rule.nodes).ravel())
        values = values.reshape(len(starts), len(rule.nodes), *values.shape[1:])
        return np.asarray(np.einsum("p,n,pnij->pij", widths, rule.weights, values))

    starts, widths = edges[:-1], np.diff(edges)
    parts = over(starts, widths)
    total = parts.sum(0)
    for _ in range(_MOST_ROUNDS):
        starts, widths = np.append(starts, starts + widths / 2), np.tile(widths / 2, 2)
        halves = over(starts, widths)
        changes = np.add(*np.split(halves, 2)) - parts
        total = total + changes.sum(0)
        variances = np.diag(total) + 1e-12 * np.diag(total).max()
        errors = np.abs(np.diagonal(changes, 0, 1, 2) / variances).max(1)
        worst = np.argsort(-errors)[:_MOST_PANELS]
        worst = worst[errors[worst] > _TOLERANCE]
        if not len(worst):
            break
        again = np.append(worst, worst + len(parts))
        starts, widths, parts = starts[again], widths[again], halves[again]
    return np.asarray(total)
