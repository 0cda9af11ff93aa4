"""Building `X(t - d)` and `integral(f, s, a, b)`, with their checks."""

import math

from jaxdelay.errors import JaxdelayError
from jaxdelay.language.graph import Graph, Node, NodeId
from jaxdelay.language.sums import Term, summands, total

# A quantity has a past if it uses one of these.
_CHANGING = {"t", "state", "past", "read"}
# The past of these is not recorded, and cannot be worked out.
_NOT_KEPT = {"differential", "lag", "then", "read"}
# A delay or a limit must be known before anything is read from the past.
_NOT_IN_A_DELAY = {"past", "then", "integral", "differential", "read"}


def delayed(graph: Graph, name: str, target: NodeId, when: NodeId) -> NodeId:
    """The node for `target` at the time `when`. Messages call the target `name`."""
    now = Term(graph.leaf("t"), 1)
    if "t" in graph.uses[when] and _holds_noise(graph, target):
        if summands(graph, when) == [now]:
            return target
        raise _noise_has_no_past(name)
    _check_has_past(graph, name, target)
    _check_time(graph, name, when)

    terms = summands(graph, when)
    if terms == [now]:
        return target
    delay = _delay(graph, when, terms)
    if graph.nodes[delay].op == "number" and graph.nodes[delay].value < 0:
        raise JaxdelayError(f"{name}(...) reads the future: the delay is negative")

    if "state" in graph.uses[target] and _can_be_recorded(graph, target):
        return graph.add("past", delay, value=target)
    return _shifted(graph, name, target, delay)


def integral(
    graph: Graph, integrand: NodeId, variable: NodeId, start: NodeId, end: NodeId
) -> NodeId:
    """The node for integral(integrand, variable, start, end)."""
    lag = graph.nodes[variable]
    if lag.op != "lag":
        raise JaxdelayError(
            "the second argument of integral(f, s, a, b) must be a new name, "
            "for the lag"
        )
    if graph.uses[integrand] & {"integral", "differential"}:
        raise JaxdelayError("an integral cannot hold dt, a noise or another integral")
    if not (_can_be_limit(graph, start) and _can_be_limit(graph, end)):
        raise JaxdelayError(
            "the limits of an integral may use only parameters, t and present states"
        )
    if _runs_up_to_zero(graph, integrand, variable):
        integrand, start, end = _reflected(graph, integrand, variable, start, end)
    elif _runs_over_time(graph, integrand, variable, start, end):
        integrand, start, end = _over_lags(graph, integrand, variable, start, end)
    if is_infinite(graph, start) or graph.nodes[end].value == -math.inf:
        raise JaxdelayError("only the limit that lies in the far past may be infinite")
    require_lag_beside_limits(graph, integrand, [start, end])
    return graph.add("integral", integrand, start, end, value=lag.value)


def is_infinite(graph: Graph, node: NodeId) -> bool:
    return graph.nodes[node].op == "number" and math.isinf(graph.nodes[node].value)


def require_lag_beside_limits(
    graph: Graph, integrand: NodeId, limits: list[NodeId]
) -> None:
    """If the limits differ by element, so does the lag, and elements must not mix."""
    if not any(graph.shapes[limit] for limit in limits):
        return
    below = graph.under([integrand])
    if any(graph.lags[index] and graph.nodes[index].op == "array" for index in below):
        raise JaxdelayError(
            "the limits of this integral differ by element, so its lag cannot be "
            "inside a sum or under a shifted index. Put that part under [define] and "
            "read its past, or take the sum outside the integral"
        )


def _can_be_recorded(graph: Graph, target: NodeId) -> bool:
    return not graph.uses[target] & {"past", "integral"}


def _runs_up_to_zero(graph: Graph, integrand: NodeId, variable: NodeId) -> bool:
    """Whether the variable is minus a lag, as in X(t + s)."""
    nodes = [graph.nodes[index] for index in graph.under([integrand])]
    delays = [n.args[0] for n in nodes if n.op == "past" and graph.lags[n.args[0]]]
    return any(
        Term(variable, -1) in _cancelled(graph, delay) and "t" not in graph.uses[delay]
        for delay in delays
    )


def _reflected(
    graph: Graph, integrand: NodeId, variable: NodeId, start: NodeId, end: NodeId
) -> tuple[NodeId, NodeId, NodeId]:
    """The integral of f(s) from a to b is that of f(-s) from -b to -a."""

    def negated(node: NodeId) -> NodeId:
        if is_infinite(graph, node):
            return graph.add("neg", node)
        return total(graph, _cancelled(graph, graph.add("neg", node)))

    def substitute(index: NodeId, node: Node) -> NodeId | None:
        if index == variable:
            return negated(variable)
        if node.op in ("+", "-", "neg") and graph.lags[index]:
            return total(graph, _cancelled(graph, graph.add(node.op, *node.args)))
        return None

    return graph.rewrite(integrand, substitute), negated(end), negated(start)


def _runs_over_time(
    graph: Graph, integrand: NodeId, variable: NodeId, start: NodeId, end: NodeId
) -> bool:
    """Whether the variable is a time, as in X(u), and not a lag, as in X(t - s)."""
    nodes = [graph.nodes[index] for index in graph.under([integrand])]
    delays = [n.args[0] for n in nodes if n.op == "past" and graph.lags[n.args[0]]]
    if delays:
        return any(Term(variable, -1) in _cancelled(graph, delay) for delay in delays)
    now = Term(graph.leaf("t"), 1)
    begins_back = now in summands(graph, start) or is_infinite(graph, start)
    return begins_back and now in summands(graph, end)


def _over_lags(
    graph: Graph, integrand: NodeId, variable: NodeId, start: NodeId, end: NodeId
) -> tuple[NodeId, NodeId, NodeId]:
    """The integral of f(u) from a to b is that of f(t - s) from t - b to t - a."""
    t = graph.leaf("t")

    def before_now(time: NodeId) -> NodeId:
        if is_infinite(graph, time):
            return graph.add("neg", time)
        return total(graph, _cancelled(graph, graph.add("-", t, time)))

    def substitute(index: NodeId, node: Node) -> NodeId | None:
        if index == variable:
            return graph.add("-", t, variable)
        if node.op in ("+", "-") and graph.lags[index]:
            return total(graph, _cancelled(graph, graph.add(node.op, *node.args)))
        return None

    return graph.rewrite(integrand, substitute), before_now(end), before_now(start)


def _cancelled(graph: Graph, root: NodeId) -> list[Term]:
    """The terms of a sum, without those that cancel."""
    multiples: dict[NodeId, float] = {}
    for node, multiple in summands(graph, root):
        multiples[node] = multiples.get(node, 0) + multiple
    return [Term(node, multiple) for node, multiple in multiples.items() if multiple]


def _can_be_limit(graph: Graph, limit: NodeId) -> bool:
    return not (graph.uses[limit] & _NOT_IN_A_DELAY or graph.lags[limit])


def _delay(graph: Graph, when: NodeId, terms: list[Term]) -> NodeId:
    """The delay t - when, given the terms of `when`.

    If t is among them it is cancelled, so that a constant delay is seen to be one.
    """
    t = graph.leaf("t")
    now = Term(t, 1)
    if now not in terms:
        return graph.add("-", t, when)
    others = [term for term in terms if term != now]
    return total(graph, [Term(term.node, -term.multiple) for term in others])


def _shifted(graph: Graph, name: str, target: NodeId, delay: NodeId) -> NodeId:
    """`target` with every time in it moved back by the delay d.

    t becomes t - d, a state X becomes X(t - d), and X(t - c) becomes X(t - (c + d)).
    """
    if "integral" in graph.uses[target] and graph.lags[delay]:
        raise JaxdelayError("an integral cannot hold another integral")

    def is_entered(index: NodeId) -> bool:
        """A delay that differs by element fits no array but those lined up with it."""
        moves_elements = graph.nodes[index].op in ("array", "integral", "series")
        is_plain = graph.nodes[index].op == "series" and not graph.shapes[index]
        return is_plain or not (graph.shapes[delay] and moves_elements)

    def earlier(index: NodeId, node: Node) -> NodeId | None:
        if not is_entered(index) and graph.uses[index] & _CHANGING:
            if not _can_be_recorded(graph, index):
                raise JaxdelayError(
                    f"the past of {name} cannot be read with a delay that differs by "
                    "element, since it holds a delay of its own. Write that part out"
                )
            return graph.add("past", delay, value=index)
        if node.op == "t":
            return graph.add("-", index, delay)
        if node.op == "state":
            return graph.add("past", delay, value=index)
        if node.op == "integral":
            _, start, end = node.args
            _check_shifted_delays(graph, name, start, end)
        if node.op == "past":
            (inner_delay,) = node.args
            _check_shifted_delays(graph, name, inner_delay)
            both_delays = graph.add("+", inner_delay, delay)
            return graph.add("past", both_delays, value=node.value)
        return None

    return graph.rewrite(target, earlier, is_entered)


def _check_shifted_delays(graph: Graph, name: str, *delays: NodeId) -> None:
    """A delay that used a present state uses a past one, once it is shifted."""
    if any(graph.uses[delay] & _NOT_IN_A_DELAY for delay in delays):
        raise JaxdelayError(
            f"the past of {name} cannot be read: its own delay depends on a state"
        )


def _check_has_past(graph: Graph, name: str, target: NodeId) -> None:
    uses = graph.uses[target]
    if not uses & _CHANGING or name == "t":
        raise JaxdelayError(
            f"{name} has no past, so {name}(...) means nothing. "
            f"Write {name}*(...) for a product"
        )
    if uses & _NOT_KEPT:
        raise JaxdelayError(
            f"the past of {name} cannot be read: "
            "it holds dt, a noise, a lag or a Python delay"
        )


def _check_time(graph: Graph, name: str, when: NodeId) -> None:
    uses = graph.uses[when]
    if uses & _NOT_IN_A_DELAY:
        raise JaxdelayError(
            f"the time in {name}(...) may use only parameters, t and present states"
        )
    if not uses & {"t", "lag"}:
        raise JaxdelayError(
            f"the time in {name}(...) has no t. Write {name}(t - d) for a past "
            f"value, or {name}*(...) for a product"
        )


def _holds_noise(graph: Graph, target: NodeId) -> bool:
    if "differential" not in graph.uses[target]:
        return False
    nodes = (graph.nodes[index] for index in graph.under([target]))
    return any(node.op == "differential" and node.value != "dt" for node in nodes)


def _noise_has_no_past(name: str) -> JaxdelayError:
    """The delayed term g(t - d) dW(t - d) is the change of F(t - d), if dF = g dW."""
    return JaxdelayError(
        f"the past of {name} cannot be read, because a noise is not kept. "
        "Delay a state that adds up the noisy flow. "
        f"For a term g(t - d)*{name}(t - d) in dX: "
        f'add a state F with history 0 and dF = "g*{name}"; '
        "rename the state X to Y and leave that term out of dY; "
        'and under [define] write X = "Y + F(t - d)"'
    )
