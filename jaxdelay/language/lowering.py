"""Turning past values and integrals into declared reads, and equations into drift and diffusion."""

import functools
from collections.abc import Iterable

from jaxdelay.core.delays import Read
from jaxdelay.errors import JaxdelayError
from jaxdelay.language.formula import formula
from jaxdelay.language.graph import Graph, Node

MAX_READS = 200
_NOW = ("t", "x", "p")


class Lowering:
    """Collects the reads of the expressions that pass through `lower`."""

    def __init__(self, graph: Graph, known: Iterable[Read] = ()) -> None:
        self.graph = graph
        self.reads = {read.name: read for read in known}

    def lower(self, root: int) -> int:
        def rule(_: int, node: Node) -> int | None:
            if node.op == "past" and not self.graph.lags[node.args[0]]:
                return self._declare([node.value], node.args)
            return self._integral(node) if node.op == "integral" else None

        return self.graph.rewrite(root, rule)

    def _declare(
        self,
        signals: list[int],
        bounds: Iterable[int],
        kernel: int | None = None,
        integrand: int | None = None,
    ) -> int:
        graph, bounds = self.graph, list(bounds)
        parts = (
            tuple(formula(graph, signal, _NOW) for signal in signals),
            tuple(formula(graph, bound, _NOW) for bound in bounds),
            None if kernel is None else formula(graph, kernel, ("s", "p")),
            None
            if integrand is None
            else formula(graph, integrand, ("s", "t", "x", "then", "past", "p")),
        )
        for name, read in self.reads.items():
            if read == Read(name, *parts):
                return graph.leaf("read", name)
        if len(self.reads) >= MAX_READS:
            raise JaxdelayError(
                f"the model is past the limit of {MAX_READS} delays and integrals"
            )
        of, spans = (
            ", ".join(map(self._show, signals)),
            [self._show(bound) for bound in bounds],
        )
        name = (
            f"{of}(t - {spans[0]})"
            if len(spans) == 1
            else f"integral({of}, {spans[0]} to {spans[1]})"
        )
        name += f" #{len(self.reads)}" if name in self.reads else ""
        self.reads[name] = Read(name, *parts)
        return graph.leaf("read", name)

    def _show(self, index: int) -> str:
        """A short label for messages."""
        op, args, value = self.graph.nodes[index]
        if not args:
            return f"{value:g}" if op == "number" else value or op
        leaves = [self.graph.nodes[i] for i in self.graph.under([index])]
        return (
            "f["
            + ", ".join(
                [n.value or n.op for n in leaves if not n.args and n.op != "number"][:4]
            )
            + "]"
        )

    def _integral(self, node: Node) -> int:
        """Split each term into present, kernel and past factors, so that the core can use its fast forms."""
        graph, results = self.graph, []
        for term, count in self._terms(node.args[0]):
            term, offset = self._centre(term, node.value)
            bounds = [
                b if offset is None else graph.add("+", b, offset)
                for b in node.args[1:]
            ]
            groups = self._factors(term)
            outside = groups.pop("present", graph.number(1))
            if "mixed" in groups:
                kernel = groups.pop("kernel", None)
                whole = functools.reduce(graph.times, groups.values())
                signals = list(dict.fromkeys(n.value for n in self._pasts(whole)))
                integrand = self._replace_pasts(
                    whole, {s: graph.leaf("then", i) for i, s in enumerate(signals)}
                )
                read = self._declare(
                    signals or [graph.number(1)], bounds, kernel, integrand
                )
            elif groups:
                past = groups.get("past", graph.number(1))
                signal = self._replace_pasts(
                    past, {n.value: n.value for n in self._pasts(past)}
                )
                read = self._declare([signal], bounds, groups.get("kernel"))
            else:
                read = graph.add("-", bounds[1], bounds[0])
            results.append((graph.times(outside, read), count))
        return graph.total(results)

    def _terms(self, integrand: int) -> list[tuple[int, float]]:
        one_signal = (
            self._kind(integrand) != "mixed"
            and len({n.args for n in self._pasts(integrand)}) < 2
        )
        return [(integrand, 1)] if one_signal else self.graph.summands(integrand)

    def _pasts(self, root: int) -> list[Node]:
        return [
            self.graph.nodes[i]
            for i in self.graph.under([root])
            if self.graph.nodes[i].op == "past"
        ]

    def _replace_pasts(self, root: int, by_signal: dict[int, int]) -> int:
        graph = self.graph
        return graph.rewrite(
            root,
            lambda _, n: by_signal[n.value] if n.op == "past" else None,
            lambda i: graph.nodes[i].op != "past",
        )

    def _centre(self, term: int, name: str) -> tuple[int, int | None]:
        """Substitute the lag so that X(t - s - c) becomes X(t - s). Returns c, which shifts the limits."""
        graph, lag = self.graph, self.graph.leaf("lag", name)
        delays = {tuple(graph.summands(n.args[0])) for n in self._pasts(term)}
        if not delays or delays == {((lag, 1),)}:
            return term, None
        terms = delays.pop()
        offset = graph.total(pair for pair in terms if pair != (lag, 1))
        if delays or (lag, 1) not in terms or graph.uses[offset] - {"parameter"}:
            raise JaxdelayError(
                f"each term of an integral must read the past at one time, t - {name} or t - {name} - a constant"
            )

        def rule(index: int, node: Node) -> int | None:
            if node.op == "past":
                return graph.add("past", lag, value=node.value)
            return graph.add("-", lag, offset) if index == lag else None

        return graph.rewrite(term, rule), offset

    def _kind(self, index: int) -> str:
        uses = self.graph.uses[index] - {"parameter"}
        if not self.graph.lags[index]:
            return "present"
        return "kernel" if uses == {"lag"} else "past" if uses == {"then"} else "mixed"

    def _factors(self, term: int) -> dict[str, int]:
        graph, groups, stack = self.graph, dict[str, int](), [(term, "*")]
        for _ in range(200):
            if not stack:
                return groups
            index, how = stack.pop()
            (op, args, _), kind = graph.nodes[index], self._kind(index)
            if kind == "mixed" and op in ("*", "/"):
                stack += [(args[1], "*" if op == how else "/"), (args[0], how)]
            elif kind == "mixed" and op == "neg":
                stack += [(graph.number(-1), "*"), (args[0], how)]
            else:
                old = groups.get(kind, graph.number(1))
                groups[kind] = (
                    graph.times(old, index)
                    if how == "*"
                    else graph.add("/", old, index)
                )
        return {"mixed": term}


def coefficients(graph: Graph, root: int) -> dict[str, int]:
    """The factor of dt and of each noise in an equation, which must be linear in them."""

    def holds(index: int) -> bool:
        return "differential" in graph.uses[index]

    parts: dict[int, dict[str, int]] = {}
    for index in filter(holds, graph.under([root], holds)):
        op, args, value = graph.nodes[index]
        sides = [parts.get(arg) for arg in args]
        if op == "differential":
            parts[index] = {value: graph.number(1)}
        elif op == "neg" and sides[0]:
            parts[index] = {name: graph.add("neg", c) for name, c in sides[0].items()}
        elif op in ("+", "-") and sides[0] and sides[1]:
            left, right = sides[0], sides[1]
            parts[index] = {
                name: graph.add("neg", c) if op == "-" else c
                for name, c in right.items()
            } | left
            parts[index] |= {
                name: graph.add(op, left[name], right[name])
                for name in left
                if name in right
            }
        elif op in ("+", "-"):
            raise JaxdelayError(
                "a term has neither dt nor a noise. Put the whole drift in brackets: (...)*dt"
            )
        elif op in ("*", "/") and sides[0] and not sides[1]:
            scale = graph.times if op == "*" else functools.partial(graph.add, "/")
            parts[index] = {name: scale(c, args[1]) for name, c in sides[0].items()}
        elif op == "*" and sides[1] and not sides[0]:
            parts[index] = {
                name: graph.times(args[0], c) for name, c in sides[1].items()
            }
        else:
            raise JaxdelayError("an equation must be linear in dt and the noises")
    if root not in parts and root != graph.number(0):
        raise JaxdelayError(
            "it has neither dt nor a noise. Write the drift as (...)*dt"
        )
    return parts.get(root, {})
