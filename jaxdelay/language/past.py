"""Building `X(t - d)` and `integral(f, s, a, b)`, with their checks."""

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
        raise _noise_has_no_past(name, is_now=summands(graph, when) == [now])
    _check_has_past(graph, name, target)
    _check_time(graph, name, when)

    terms = summands(graph, when)
    if terms == [now]:
        return target
    delay = _delay(graph, when, terms)
    if graph.nodes[delay].op == "number" and graph.nodes[delay].value < 0:
        raise JaxdelayError(f"{name}(...) reads the future: the delay is negative")

    uses = graph.uses[target]
    can_be_recorded = "state" in uses and not uses & {"past", "integral"}
    if can_be_recorded:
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
    return graph.add("integral", integrand, start, end, value=lag.value)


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

    def earlier(index: NodeId, node: Node) -> NodeId | None:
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

    return graph.rewrite(target, earlier)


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
    if "t" not in uses:
        raise JaxdelayError(
            f"the time in {name}(...) has no t. Write {name}(t - d) for a past "
            f"value, or {name}*(...) for a product"
        )


def _holds_noise(graph: Graph, target: NodeId) -> bool:
    if "differential" not in graph.uses[target]:
        return False
    nodes = (graph.nodes[index] for index in graph.under([target]))
    return any(node.op == "differential" and node.value != "dt" for node in nodes)


def _noise_has_no_past(name: str, is_now: bool) -> JaxdelayError:
    """The delayed term g(t - d) dW(t - d) is the change of F(t - d), if dF = g dW."""
    if is_now:
        return JaxdelayError(
            f"write {name} without (t): a noise is always the present one"
        )
    return JaxdelayError(
        f"the past of {name} cannot be read, because a noise is not kept. "
        "Delay a state that adds up the noisy flow. "
        f"For a term g(t - d)*{name}(t - d) in dX: "
        f'add a state F with history 0 and dF = "g*{name}"; '
        "rename the state X to Y and leave that term out of dY; "
        'and under [define] write X = "Y + F(t - d)"'
    )
