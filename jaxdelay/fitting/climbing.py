"""From a point on a hill to its top.

Fitted quadratics average the noise away near the top, and give the curvature that the
profiles follow. A smooth surface is finished by BFGS.
"""

import itertools

import numpy as np
from scipy.optimize import minimize

from jaxdelay.fitting.arrays import Floats
from jaxdelay.fitting.surface import CLIMBING, SCALING, Peak, Point, Surface

WIDEST = 1.5  # the scale given to a flat direction
_LONGEST_STEP = 1.5  # in standard errors: a quadratic holds only near its samples
_OFF_THE_HILL = 30  # a sample this far below the best says nothing of the top's shape
_TURNS = 10
_COARSE_STEP = 0.1  # in standard errors: a difference that shows above float32's noise


def axis_scales(surface: Surface, z: Floats) -> Floats:
    """Along each coordinate, about the distance at which the surface drops by 1/2."""
    steps = np.full(len(z), 0.1)
    wanted_drop = max(1.0, 3 * surface.noise)
    for attempt in range(12):
        points = [*(z + np.diag(steps)), *(z - np.diag(steps)), z, z]
        values = surface.batch(points, SCALING, attempt)
        drops = values[-2:].mean() - values[:-2].reshape(2, -1).mean(0)
        factors = np.clip(np.sqrt(wanted_drop / np.maximum(drops, 1e-9)), 0.05, 3)
        previous, steps = steps, np.minimum(steps * factors, WIDEST)
        if np.all(np.abs(np.log(steps / previous)) < 0.4):
            break
    return np.asarray(steps / np.sqrt(2 * wanted_drop))


def climb(surface: Surface, z: Floats, attempt: int, height_only: bool = False) -> Peak:
    """Fit a quadratic around z, move to its top and take its shape, until it rests.

    With `height_only` it takes fewer samples, and does not refine the top's place.
    """
    rng, noise = np.random.default_rng(attempt), surface.noise
    if not noise:
        z = polish(surface, z, np.diag(axis_scales(surface, z))).z
    scale = np.diag(axis_scales(surface, z))
    calm_turns = 0
    for turn in range(_TURNS):
        offsets = _shell(rng, len(z), noise, dense=noise > 0 and not height_only)
        values = surface.batch(list(z + offsets @ scale.T), CLIMBING, attempt, turn)
        sound = values > values.max() - _OFF_THE_HILL - 5 * noise
        if sound.mean() < 0.8:
            scale, calm_turns = scale / 2, 0
            continue
        slope, curvature = _fit_quadratic(offsets[sound], values[sound] - values.max())
        previous, scale = scale, _reshape(scale, curvature, noise)
        if not noise:
            if _alike(previous, scale):
                break
            continue
        # In the new scale the curvature is 1, so the slope is also the Newton step.
        step = scale.T @ np.linalg.solve(previous.T, slope)
        calm_turns = calm_turns + 1 if step @ step / 2 < 0.1 + 0.3 * noise else 0
        trust = min(1, _LONGEST_STEP / (float(np.linalg.norm(step)) + 1e-12))
        # Near the top, ever shorter steps average the estimates of its place.
        z = z + scale @ step * trust / max(calm_turns, 1)
        refined = calm_turns >= 2 and turn >= 2
        if refined or (height_only and calm_turns):
            break
    if noise:
        return Peak(z, scale, calm_turns > 0)
    top = polish(surface, z, scale)
    return Peak(top.z, scale, top.settled)


def _shell(rng: np.random.Generator, size: int, noise: float, dense: bool) -> Floats:
    """Opposite pairs of offsets, far enough out for the drop to show in the noise."""
    pairs = size * (size + 1) // 2 + size + min(4 * size, 12)
    pairs *= 2 if dense else 1
    half = rng.normal(size=(pairs, size))
    lengths = np.linalg.norm(half, axis=1, keepdims=True)
    half *= rng.uniform(0.6, 1.3, (pairs, 1)) / lengths
    radius = np.clip(np.sqrt(8 * noise), 1.2, 2.8) if noise else 0.2
    return np.asarray(np.concatenate([half, -half]) * radius)


def _fit_quadratic(offsets: Floats, values: Floats) -> tuple[Floats, Floats]:
    """The g and H of the least-squares fit c + g u - u' H u / 2."""
    count, size = offsets.shape
    pairs = list(itertools.combinations_with_replacement(range(size), 2))
    products = [offsets[:, i] * offsets[:, j] for i, j in pairs]
    design = np.column_stack([np.ones(count), offsets, *products])
    fitted = np.linalg.lstsq(design, values)[0]
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = -fitted[size + 1 :]
    return fitted[1 : size + 1], upper + upper.T


def _reshape(scale: Floats, curvature: Floats, noise: float) -> Floats:
    """The scale in which the curvature would be 1 in every direction."""
    sizes, directions = np.linalg.eigh(curvature)
    least_believed = 0.25 if noise else 0.01
    whiten = directions / np.sqrt(np.maximum(sizes, least_believed))
    axes, widths, _ = np.linalg.svd(scale @ whiten)
    return np.asarray(axes * np.minimum(widths, WIDEST))


def _alike(scale: Floats, other: Floats) -> bool:
    """Whether two scales agree within a factor of 2 in every direction."""
    stretches = np.linalg.svd(np.linalg.solve(scale, other), compute_uv=False)
    return bool(np.abs(np.log(stretches)).max() < 0.7)


def polish(surface: Surface, z: Floats, basis: Floats) -> Point:
    """The top of a smooth surface over z + basis @ u."""
    size = basis.shape[1]
    if not size:
        return Point(z, surface.value(z, ()))

    def loss(u: Floats) -> float:
        return -surface.value(z + basis @ u, ())

    def central_slope(u: Floats) -> Floats:
        steps = _COARSE_STEP * np.eye(size)
        rises = [loss(u + step) - loss(u - step) for step in steps]
        return np.array([rise / (2 * _COARSE_STEP) for rise in rises])

    slope = central_slope if surface.coarse else None
    options = {"gtol": 2e-2 if surface.coarse else 2e-3, "eps": 1e-4, "maxiter": 200}
    found = minimize(loss, np.zeros(size), jac=slope, method="BFGS", options=options)
    settled = np.abs(found.jac).max() < 0.05
    if not settled:  # a kink, as at a delay on the grid, or a very narrow ridge
        simplex = found.x + np.vstack([np.zeros(size), 0.3 * np.eye(size)])
        options = {
            "initial_simplex": simplex,
            "xatol": np.inf,
            "fatol": 1e-3,
            "maxfev": 150 * size,
        }
        found = minimize(loss, found.x, method="Nelder-Mead", options=options)
        settled = found.success
    return Point(z + basis @ found.x, -float(found.fun), bool(settled))
