"""Bringing an integrand into the forms that the core sums fastest.

Each term of it is written as a product

    present(t) kernel(s) past(t - s) mixed(s, t).

The present factor leaves the integral. The kernel gives weights that can be worked out
once, and the past factor is recorded as one signal. Only a mixed factor has to be
worked out for every lag at every step.
"""

import math
from collections.abc import Mapping
from enum import Enum, auto
from typing import NamedTuple, TypeAlias

from jaxdelay.core.erlang import HIGHEST_POWER
from jaxdelay.errors import JaxdelayError
from jaxdelay.language.graph import Graph, Node, NodeId
from jaxdelay.language.past import is_infinite, require_lag_beside_limits
from jaxdelay.language.products import factors, joined
from jaxdelay.language.sums import Term, summands, total


class Role(Enum):
    """What a factor depends on, besides parameters."""

    PRESENT = auto()  # not on the lag s
    KERNEL = auto()  # on s alone
    PAST = auto()  # on values at t - s alone
    MIXED = auto()


# The product of the factors in each role that occurs, in the order of their first.
Factors: TypeAlias = dict[Role, NodeId]


class Centred(NamedTuple):
    """A term that reads the past at t - s, and the limits of its integral."""

    term: NodeId
    start: NodeId
    end: NodeId


def terms_of(graph: Graph, integrand: NodeId) -> list[Term]:
    """The parts to integrate apart. A sum stays whole if one read can serve it."""
    if _role(graph, integrand) is not Role.MIXED:
        delays = {past.args for past in _pasts(graph, integrand)}
        if len(delays) <= 1:
            return [Term(integrand, 1)]
    return summands(graph, integrand)


def centred(
    graph: Graph, term: NodeId, lag_name: str, start: NodeId, end: NodeId
) -> Centred:
    """Substitute s - c for s, so that X(t - s - c) becomes X(t - s).

    The integral of k(s) X(t - s - c) from a to b is that of k(s - c) X(t - s) from
    a + c to b + c.
    """
    lag = graph.leaf("lag", lag_name)
    offset = _offset(graph, term, lag)
    if offset is None:
        return Centred(term, start, end)

    def substitute(index: NodeId, node: Node) -> NodeId | None:
        if node.op == "past":
            return graph.add("past", lag, value=node.value)
        if index == lag:
            return graph.add("-", lag, offset)
        return None

    require_lag_beside_limits(graph, term, [start, end, offset])
    return Centred(
        term=graph.rewrite(term, substitute),
        start=graph.add("+", start, offset),
        end=end if is_infinite(graph, end) else graph.add("+", end, offset),
    )


def _offset(graph: Graph, term: NodeId, lag: NodeId) -> NodeId | None:
    """The constant c of a term that reads the past at t - s - c, if it has one."""
    bare_lag = Term(lag, 1)
    delays = {tuple(summands(graph, past.args[0])) for past in _pasts(graph, term)}
    if not delays or delays == {(bare_lag,)}:
        return None
    parts = delays.pop()
    offset = total(graph, [part for part in parts if part != bare_lag])
    is_constant = graph.uses[offset] <= {"parameter"}
    has_other_delays = bool(delays)
    if has_other_delays or bare_lag not in parts or not is_constant:
        name = graph.nodes[lag].value
        raise JaxdelayError(
            "each term of an integral must read the past at one time, "
            f"t - {name} or t - {name} - a constant"
        )
    return offset


class Shifted(NamedTuple):
    """A kernel, written with s for what was s - origin."""

    origin: NodeId
    kernel: NodeId


def shifted(graph: Graph, kernel: NodeId, start: NodeId) -> Shifted | None:
    """The kernel in terms of an s - d in it that is never negative from `start` on."""

    def is_lag_from_origin(index: NodeId) -> bool:
        node = graph.nodes[index]
        if node.op != "-" or graph.nodes[node.args[0]].op != "lag":
            return False
        origin = node.args[1]
        return graph.uses[origin] <= {"parameter"} and _at_least(graph, start, origin)

    difference = next(filter(is_lag_from_origin, graph.under([kernel])), None)
    if difference is None:
        return None
    lag, origin = graph.nodes[difference].args

    def substitute(index: NodeId, node: Node) -> NodeId | None:
        if index == lag:
            return graph.add("+", lag, origin)
        return lag if index == difference else None

    return Shifted(origin, graph.rewrite(kernel, substitute))


def _at_least(graph: Graph, first: NodeId, second: NodeId) -> bool:
    """Whether `first` is seen to be `second`, or that plus a positive number."""
    node, other = graph.nodes[first], graph.nodes[second]
    if node.op == other.op == "number":
        return bool(node.value >= other.value)
    if node.op == "+" and second in node.args:
        left, right = node.args
        rest = graph.nodes[left if right == second else right]
        return bool(rest.op == "number" and rest.value >= 0)
    return first == second


def factors_of(graph: Graph, term: NodeId) -> Factors:
    """Take a product apart, and gather its factors by their roles."""
    parts = factors(graph, term, lambda index: _role(graph, index) is Role.MIXED)
    if parts is None:
        return {Role.MIXED: term}
    by_role: Factors = {}
    for part in parts:
        role = _role(graph, part.node)
        by_role[role] = joined(graph, by_role.get(role, graph.number(1)), part)
    return by_role


def as_erlang(graph: Graph, kernel: NodeId) -> NodeId:
    """With each gamma_pdf(s, k, scale) of a small whole k written out in s."""

    def written_out(index: NodeId, node: Node) -> NodeId | None:
        if node.op != "gamma_pdf":
            return None
        lag, shape, scale = node.args
        number = graph.nodes[shape].value if graph.nodes[shape].op == "number" else 0
        if graph.nodes[lag].op != "lag" or number not in range(1, HIGHEST_POWER + 2):
            return None
        u, power = graph.add("/", lag, scale), int(number) - 1
        fall = graph.add("exp", graph.add("neg", u))
        rise = graph.add("whole_power", u, value=power) if power else graph.number(1)
        divisor = graph.times(graph.number(math.factorial(power)), scale)
        return graph.add("/", graph.times(rise, fall), divisor)

    return graph.rewrite(kernel, written_out)


def _role(graph: Graph, index: NodeId) -> Role:
    if not graph.lags[index]:
        return Role.PRESENT
    uses = graph.uses[index] - {"parameter"}
    if uses == {"lag"}:
        return Role.KERNEL
    if uses == {"then"}:
        return Role.PAST
    return Role.MIXED


def signals_in(graph: Graph, root: NodeId) -> list[NodeId]:
    """Each distinct X among the X(t - s) of an expression."""
    return list(dict.fromkeys(past.value for past in _pasts(graph, root)))


def replace_pasts(
    graph: Graph, root: NodeId, by_signal: Mapping[NodeId, NodeId]
) -> NodeId:
    """The expression with `by_signal[X]` in the place of each X(t - s)."""

    def replace(index: NodeId, node: Node) -> NodeId | None:
        return by_signal[node.value] if node.op == "past" else None

    def is_not_past(index: NodeId) -> bool:
        return graph.nodes[index].op != "past"

    return graph.rewrite(root, replace, enter=is_not_past)


def _pasts(graph: Graph, root: NodeId) -> list[Node]:
    nodes = (graph.nodes[index] for index in graph.under([root]))
    return [node for node in nodes if node.op == "past"]
