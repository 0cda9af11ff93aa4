"""Building `X(t - d)` and `integral(f, s, a, b)`, with their checks."""

from jaxdelay.errors import JaxdelayError
from jaxdelay.language.graph import Graph, Node

_NOT_IN_A_DELAY = {"past", "then", "integral", "differential", "read"}


def _holds_noise(graph: Graph, target: int) -> bool:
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


def delayed(graph: Graph, name: str, target: int, when: int) -> int:
    """The node for `target` at the time `when`."""
    uses, t = graph.uses[target], graph.leaf("t")
    if "t" in graph.uses[when] and _holds_noise(graph, target):
        raise _noise_has_no_past(name, is_now=graph.summands(when) == [(t, 1)])
    if not uses & {"t", "state", "past", "read"} or name == "t":
        raise JaxdelayError(
            f"{name} has no past, so {name}(...) means nothing. "
            f"Write {name}*(...) for a product"
        )
    if uses & {"differential", "lag", "then", "read"}:
        raise JaxdelayError(
            f"the past of {name} cannot be read: "
            "it holds dt, a noise, a lag or a Python delay"
        )
    if graph.uses[when] & _NOT_IN_A_DELAY:
        raise JaxdelayError(
            f"the time in {name}(...) may use only parameters, t and present states"
        )
    if "t" not in graph.uses[when]:
        raise JaxdelayError(
            f"the time in {name}(...) has no t. Write {name}(t - d) for a past "
            f"value, or {name}*(...) for a product"
        )
    terms = graph.summands(when)
    if terms == [(t, 1)]:
        return target
    plain = (t, 1) in terms
    delay = (
        graph.total((i, -n) for i, n in terms if (i, n) != (t, 1))
        if plain
        else graph.add("-", t, when)
    )
    if graph.nodes[delay].op == "number" and graph.nodes[delay].value < 0:
        raise JaxdelayError(f"{name}(...) reads the future: the delay is negative")
    if "state" in uses and not uses & {"past", "integral"}:
        return graph.add("past", delay, value=target)
    if "integral" in uses and graph.lags[delay]:
        raise JaxdelayError("an integral cannot hold another integral")

    def earlier(_: int, node: Node) -> int | None:
        if node.op == "t":
            return graph.add("-", t, delay)
        if node.op == "state":
            return graph.add("past", delay, value=graph.leaf("state", node.value))
        if node.op in ("past", "integral"):
            inner = node.args if node.op == "past" else node.args[1:]
            if any(graph.uses[arg] & _NOT_IN_A_DELAY for arg in inner):
                raise JaxdelayError(
                    f"the past of {name} cannot be read: "
                    "its own delay depends on a state"
                )
        return (
            graph.add("past", graph.add("+", node.args[0], delay), value=node.value)
            if node.op == "past"
            else None
        )

    return graph.rewrite(target, earlier)


def integral(graph: Graph, integrand: int, variable: int, start: int, end: int) -> int:
    op, _, name = graph.nodes[variable]
    if op != "lag":
        raise JaxdelayError(
            "the second argument of integral(f, s, a, b) must be a new name, "
            "for the lag"
        )
    if graph.uses[integrand] & {"integral", "differential"}:
        raise JaxdelayError("an integral cannot hold dt, a noise or another integral")
    if any(
        graph.uses[bound] & _NOT_IN_A_DELAY or graph.lags[bound]
        for bound in (start, end)
    ):
        raise JaxdelayError(
            "the limits of an integral may use only parameters, t and present states"
        )
    return graph.add("integral", integrand, start, end, value=name)
