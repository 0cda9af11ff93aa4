"""Following a Hopf point, a fold or a transcritical point in two parameters.

The rests form a surface. The curve lies on it, where a test function is 0: the real
part of the Hopf point's root, or the least singular value of the rest's equations.
"""

import numpy as np

from jaxdelay.arrays.types import Floats, Mask
from jaxdelay.steady.continuation.crossings import HOPF
from jaxdelay.steady.continuation.rests import Rests
from jaxdelay.steady.continuation.tracing import AT_ZERO, STUCK, Curve, Node, Traced

NO_FREQUENCY = "its frequency falls to 0"

_DIFFERENCE = 1e-6
_NEAR_ZERO = 1e-4  # of a coordinate
_SLOW = 0.05  # of the highest frequency along a curve


def follow(rests: Rests, kind: str, y: Floats, root: complex) -> Traced | None:
    held = y[: rests.size] == 0
    curve = Curve(rests, held, lambda y, root: _equations(rests, held, kind, y, root))
    _, slopes, _ = curve.equations(y, root)
    if not np.isfinite(slopes).all():
        return None
    start = curve.corrected(y, np.linalg.svd(slopes)[2][-1], root)
    if start is None:
        return None
    nodes, (first, last) = curve.both_ways(start)
    highest = max(node.root.imag for node in nodes)

    def reason(node: Node, end: str) -> str:
        heights = node.y[: rests.size][rests.one_sided & ~held]
        if end == STUCK and (heights < _NEAR_ZERO).any():
            return AT_ZERO
        if end == STUCK and node.root.imag < _SLOW * highest:
            return NO_FREQUENCY
        return end

    return Traced(nodes, (reason(nodes[0], first), reason(nodes[-1], last)))


def _equations(
    rests: Rests, held: Mask, kind: str, y: Floats, root: complex
) -> tuple[Floats, Floats, complex]:
    """The test's slope is needed only along the surface, which has two directions."""
    residual, slopes = rests.equations(y, held)
    if not np.isfinite(slopes).all():
        return residual, slopes, root
    test = _real_part if kind == HOPF else _least_singular_value
    value, root = test(rests, y, root)
    gradient = np.zeros(len(y))
    for direction in np.linalg.svd(slopes)[2][-2:]:
        direction[: rests.size][held] = 0
        inwards = np.sign(direction[rests.size :] @ (0.5 - y[rests.size :])) or 1
        step = _DIFFERENCE * inwards
        gradient += (
            direction * (test(rests, y + step * direction, root)[0] - value) / step
        )
    size = np.linalg.norm(gradient)
    return np.append(residual, value / size), np.vstack([slopes, gradient / size]), root


def _real_part(rests: Rests, y: Floats, near: complex) -> tuple[float, complex]:
    roots = rests.roots(y).roots
    if not len(roots):
        return np.nan, near
    root = complex(roots[np.abs(roots - near).argmin()])
    return root.real if root.imag > 0 else np.nan, root


def _least_singular_value(
    rests: Rests, y: Floats, root: complex
) -> tuple[float, complex]:
    """With the sign of the determinant, so that it passes through 0."""
    above = rests.place(rests.from_above(y), y[rests.size :])
    square = rests.equations(above, np.zeros(rests.size, bool))[1][:, : rests.size]
    if not np.isfinite(square).all():
        return np.nan, root
    least = np.linalg.svd(square, compute_uv=False)[-1]
    return float(least * np.linalg.slogdet(square).sign), root
