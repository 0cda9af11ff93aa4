"""The times at which a function of t changes its form."""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from jaxdelay.arrays.types import Floats, Indices, Tree, Value
from jaxdelay.core.uses import inner_jaxprs, is_switch

# From times, and the points that they belong to, to a row of labels for each.
Labels = Callable[[Floats, Indices], Floats]

_BISECTIONS = 64
_EDGES_BETWEEN_SAMPLES = 8
_MOST_BRACKETS = 2048
_MOST_ELEMENTS = 32  # of an array, whose branches are followed


def branches_taken(function: Callable[..., Tree], *args: Tree) -> tuple[Array, Array]:
    """A label for each branch that `function` takes, and the operand that decides it.

    Besides switches, these are the sides of each abs and square. They mark the middle
    of a window such as abs(t - 5) < 0.001, which sampling would miss.
    """
    closed = jax.make_jaxpr(function)(*args)
    pairs = _labels(closed.jaxpr, closed.consts, jax.tree.leaves(args))
    columns = [jnp.zeros((2, 0))]
    for pair in pairs:
        both = jnp.array(jnp.broadcast_arrays(*pair), float).reshape(2, -1)
        columns.append(both[:, :_MOST_ELEMENTS])
    labels, operands = jnp.concatenate(columns, 1)
    return labels, operands


def _labels(
    jaxpr: Jaxpr, consts: Sequence[Value], args: Sequence[Value]
) -> list[tuple[Value, Value]]:
    wanted = [eqn for eqn in jaxpr.eqns if _is_labelled(eqn) or _is_entered(eqn)]
    variables = [v for eqn in wanted for v in (*eqn.invars, *eqn.outvars)]
    variables = list(filter(_has_a_value, variables))
    exposed = jax.core.eval_jaxpr(jaxpr.replace(outvars=variables), consts, *args)
    known = dict(zip(variables, exposed, strict=True))
    pairs = []
    for eqn in wanted:
        operands = [v.val if isinstance(v, Literal) else known[v] for v in eqn.invars]
        name = eqn.primitive.name
        if _is_entered(eqn):
            for inner in eqn.params.get("branches") or [eqn.params["jaxpr"]]:
                pairs += _labels(inner.jaxpr, inner.consts, operands[name == "cond" :])
        elif name == "jit":  # a series, whose label is its value
            pairs += [(known[v], operands[-1]) for v in eqn.outvars if v in known]
        elif name == "rem":
            pairs.append((jnp.floor(operands[0] / operands[1]), operands[0]))
        elif not is_switch(eqn):
            pairs.append((operands[0] < 0, operands[0]))
        elif eqn.outvars[0] in known:
            pairs.append((known[eqn.outvars[0]], sum(operands)))
    return pairs


def _has_a_value(variable: Var | Literal) -> bool:
    """Whether it is computed and used. JAX does not export the class of unused ones."""
    return not isinstance(variable, Literal) and type(variable).__name__ != "DropVar"


def _is_labelled(eqn: JaxprEqn) -> bool:
    name = eqn.primitive.name
    if name == "jit":
        return bool(eqn.params["name"] == "_stepwise")
    return is_switch(eqn) or name in ("abs", "square", "integer_pow")


def _is_entered(eqn: JaxprEqn) -> bool:
    if eqn.primitive.name == "jit":
        return eqn.params["name"] not in ("_stepwise", "_interpolated")
    return eqn.primitive.name == "cond"


def has_branches(jaxpr: Jaxpr) -> bool:
    inner = (
        body for eqn in jaxpr.eqns if _is_entered(eqn) for body in inner_jaxprs(eqn)
    )
    return any(map(_is_labelled, jaxpr.eqns)) or any(map(has_branches, inner))


def find_edges(labels: Labels, samples: Floats, points: int) -> list[Floats]:
    """For each point, the first time after each change of label, to the last bit."""
    point = np.repeat(np.arange(points), len(samples))
    sampled = labels(np.tile(samples, points), point).reshape(points, len(samples), -1)
    place, point = np.nonzero((sampled[:, 1:] != sampled[:, :-1]).any(2).T)
    place, point = place[:_MOST_BRACKETS], point[:_MOST_BRACKETS]
    low, end = samples[place], samples[place + 1]
    edges: list[list[float]] = [[] for _ in range(points)]
    for _ in range(_EDGES_BETWEEN_SAMPLES):
        if not len(low):
            break
        at_point = functools.partial(_at, labels, point)
        edge = _first_change(at_point, low, end)
        for owner, time in zip(point, edge, strict=True):
            edges[owner].append(time)
        more = (at_point(edge) != at_point(end)).any(1)
        low, end, point = edge[more], end[more], point[more]
    return [np.unique(times) for times in edges]


def _at(labels: Labels, point: Indices, times: Floats) -> Floats:
    return labels(times, point)


def _first_change(
    labels: Callable[[Floats], Floats], low: Floats, high: Floats
) -> Floats:
    first = labels(low)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        same = (labels(middle) == first).all(1)
        low, high = np.where(same, middle, low), np.where(same, high, middle)
    return high
