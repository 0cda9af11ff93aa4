"""Rules of integration on [0, 1]."""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

# How near a rule comes to 0. What it leaves out of s^-0.8 is then 1e-12, or 1e-3 in
# float32, and a power such as s^-2 in a derivative does not yet overflow.
_DEPTH = {"float64": 1e-60, "float32": 1e-15}
# Numbers nearer to 1 than this round to it.
_DEPTH_AT_ONE = 1e-15
# A node this near an end may round onto it, where the integrand may be singular.
_NEAR_AN_END = 1e-4


class Rule(NamedTuple):
    nodes: NDArray[np.float64]
    weights: NDArray[np.float64]

    @property
    def at_an_end(self) -> NDArray[np.bool_]:
        """The nodes that may be left out if the integrand is not finite there."""
        return (self.nodes < _NEAR_AN_END) | (self.nodes > 1 - _NEAR_AN_END)


def composite(rule: Rule, panels: int) -> Rule:
    """A copy of `rule` on each of so many equal panels."""
    nodes = (np.arange(panels)[:, None] + rule.nodes) / panels
    return Rule(nodes.ravel(), np.resize(rule.weights / panels, nodes.size))


@functools.cache
def gauss(panels: int = 1, order: int = 8) -> Rule:
    """Composite Gauss-Legendre, for smooth integrands."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return composite(Rule((nodes + 1) / 2, weights / 2), panels)


@functools.cache
def tanh_sinh(precision: str = "float64", spacing: float = 1 / 6) -> Rule:
    """Takahasi and Mori's rule, for integrands that are singular or steep at an end.

    It is the trapezoid rule in u, after the substitution s = 1/(1 + exp(-pi sinh u)).
    """
    first = math.asinh(math.log(_DEPTH[precision]) / math.pi)
    last = math.asinh(-math.log(_DEPTH_AT_ONE) / math.pi)
    u = np.arange(first, last, spacing)
    nodes = 1 / (1 + np.exp(-np.pi * np.sinh(u)))
    from_the_end = 1 / (1 + np.exp(np.pi * np.sinh(u)))
    weights = np.cosh(u) * nodes * from_the_end
    return Rule(nodes, weights / weights.sum())


@functools.cache
def graded(panels: int = 64, precision: str = "float64") -> Rule:
    """Gauss-Legendre on equal panels, but tanh-sinh on the first and the last."""
    ends = tanh_sinh(precision)
    if panels == 1:
        return ends
    inner = gauss()
    nodes = [ends.nodes]
    nodes += [panel + inner.nodes for panel in range(1, panels - 1)]
    nodes += [panels - ends.nodes[::-1]]
    weights = [ends.weights, *[inner.weights] * (panels - 2), ends.weights[::-1]]
    return Rule(np.concatenate(nodes) / panels, np.concatenate(weights) / panels)
