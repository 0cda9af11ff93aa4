"""Replacing past values and integrals by reads, which the core records and supplies."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import replace

from jaxdelay.arrays.types import Function
from jaxdelay.core.cutoff import endless
from jaxdelay.core.delays import Read, ShiftedKernel
from jaxdelay.core.functions import StateNamed
from jaxdelay.core.supplies import bare
from jaxdelay.errors import JaxdelayError
from jaxdelay.language.array_operations import Spread
from jaxdelay.language.compiling import (
    INTEGRAND,
    KERNEL,
    PRESENT,
    THRESHOLD,
    compile_formula,
)
from jaxdelay.language.explaining import spell_leaf
from jaxdelay.language.formula import Formula, Signature
from jaxdelay.language.graph import Graph, Node, NodeId
from jaxdelay.language.integrands import (
    Centred,
    Factors,
    Role,
    as_erlang,
    centred,
    factors_of,
    replace_pasts,
    shifted,
    signals_in,
    terms_of,
)
from jaxdelay.language.past import is_infinite
from jaxdelay.language.sums import Term, total

MAX_READS = 200  # each adds to the memory of every path, and to the time to compile
_NAMES_IN_A_LABEL = 4  # enough to recognise an expression in a message


class Lowering:
    """Collects the reads of the expressions that pass through `lower`."""

    def __init__(self, graph: Graph, known: Iterable[Read] = ()) -> None:
        self._graph = graph
        self.reads = {read.name: read.mapped(bare) for read in known}

    def lower(self, root: NodeId) -> NodeId:
        """The expression with "read" leaves for its past values and integrals."""

        def as_read(index: NodeId, node: Node) -> NodeId | None:
            if node.op == "integral":
                return self._integral(node)
            if node.op != "past":
                return None
            (delay,) = node.args
            if self._graph.lags[delay]:
                return None  # X(t - s) is left to the integral over s
            return self._declare(signals=[node.value], bounds=[delay])

        return self._graph.rewrite(root, as_read)

    def _integral(self, node: Node) -> NodeId:
        """Integrate term by term."""
        graph = self._graph
        integrand, start, end = node.args
        integrals = []
        for term in terms_of(graph, integrand):
            part = centred(graph, term.node, node.value, start, end)
            integrals.append(Term(self._integral_of_term(part), term.multiple))
        return total(graph, integrals)

    def _integral_of_term(self, part: Centred) -> NodeId:
        """The present factor, times the integral of the others."""
        graph = self._graph
        bounds = [part.start, part.end]
        factors = factors_of(graph, part.term)
        present = factors.pop(Role.PRESENT, graph.number(1))
        if is_infinite(graph, part.end) and Role.KERNEL not in factors:
            raise JaxdelayError(
                "an integral up to inf needs a factor in the lag and the parameters "
                "alone that falls to 0, such as exp(-r*s). Or give it a finite limit"
            )
        if not factors:
            integral = graph.add("-", part.end, part.start)
        elif Role.MIXED in factors:
            integral = self._mixed_read(factors, bounds)
        else:
            integral = self._separable_read(factors, bounds)
        return graph.times(present, integral)

    def _separable_read(self, factors: Factors, bounds: list[NodeId]) -> NodeId:
        """The integral of k(s) f(X(t - s), Y(t - s)), with f(X, Y) as its signal."""
        graph = self._graph
        past = factors.get(Role.PAST, graph.number(1))
        in_the_present = {signal: signal for signal in signals_in(graph, past)}
        signal = replace_pasts(graph, past, in_the_present)
        return self._declare([signal], bounds, kernel=factors.get(Role.KERNEL))

    def _mixed_read(self, factors: Factors, bounds: list[NodeId]) -> NodeId:
        """The integral of k(s) f(s, t, X(t - s), Y(t - s)), with signals X and Y."""
        graph = self._graph
        others = [node for role, node in factors.items() if role is not Role.KERNEL]
        product = functools.reduce(graph.times, others)
        signals = signals_in(graph, product)
        numbered = {signal: graph.leaf("then", k) for k, signal in enumerate(signals)}
        integrand = replace_pasts(graph, product, numbered)
        if not signals:
            signals = [graph.number(1)]  # the core needs every read to have one
        return self._declare(signals, bounds, factors.get(Role.KERNEL), integrand)

    def _declare(
        self,
        signals: Sequence[NodeId],
        bounds: Sequence[NodeId],
        kernel: NodeId | None = None,
        integrand: NodeId | None = None,
    ) -> NodeId:
        """The leaf of the Read with these parts, which is added if it is new."""
        graph = self._graph
        unnamed = Read(
            name="",
            signals=tuple(map(self._signal, signals)),
            bounds=tuple(compile_formula(graph, node, PRESENT) for node in bounds),
            kernel=None if kernel is None else self._kernel(kernel, bounds[0]),
            integrand=self._compile_if_given(integrand, INTEGRAND),
        )
        if is_infinite(graph, bounds[-1]):
            unnamed = endless(unnamed)
        for name, read in self.reads.items():
            if _same_parts(read, unnamed):
                return graph.leaf("read", name)
        if len(self.reads) >= MAX_READS:
            raise JaxdelayError(
                f"the model is past the limit of {MAX_READS} delays and integrals"
            )
        name = _name_of_read(graph, signals, bounds)
        if name in self.reads:
            name += f" #{len(self.reads)}"
        self.reads[name] = replace(unnamed, name=name)
        return graph.leaf("read", name)

    def _signal(self, node: NodeId) -> Function:
        leaf = self._graph.nodes[node]
        if leaf.op == "state":
            return StateNamed(leaf.value)
        return compile_formula(self._graph, node, PRESENT)

    def _kernel(self, node: NodeId, start: NodeId) -> Function:
        """With its origin if it has one, so that the core can see (s - d)^k in it."""
        graph = self._graph
        node = as_erlang(graph, node)
        kernel = compile_formula(graph, node, KERNEL)
        moved = shifted(graph, node, start)
        if moved is None:
            return kernel
        origin = compile_formula(graph, moved.origin, THRESHOLD)
        from_origin = compile_formula(graph, moved.kernel, KERNEL)
        return ShiftedKernel(kernel, origin, from_origin)

    def _compile_if_given(
        self, node: NodeId | None, signature: Signature
    ) -> Formula | None:
        if node is None:
            return None
        return compile_formula(self._graph, node, signature)


def _same_parts(first: Read, second: Read) -> bool:
    """Whether two reads are equal but for their names."""
    return (
        first.signals == second.signals
        and first.bounds == second.bounds
        and first.kernel == second.kernel
        and first.integrand == second.integrand
    )


def _name_of_read(
    graph: Graph, signals: Sequence[NodeId], bounds: Sequence[NodeId]
) -> str:
    """A name for messages, such as "I(t - tau)" or "integral(I, 0 to h)"."""
    of = ", ".join(_label(graph, signal) for signal in signals)
    labels = [_label(graph, bound) for bound in bounds]
    if len(labels) == 1:
        (delay,) = labels
        return f"{of}(t - {delay})"
    start, end = labels
    return f"integral({of}, {start} to {end})"


def _label(graph: Graph, root: NodeId) -> str:
    """A leaf as it is written, and anything else by its first names, as "f[S, I]"."""
    while isinstance(graph.nodes[root].value, Spread):
        (root,) = graph.nodes[root].args
    if not graph.nodes[root].args and graph.nodes[root].op != "array":
        return spell_leaf(graph.nodes[root])
    nodes = (graph.nodes[index] for index in graph.under([root]))
    leaves = (node for node in nodes if not node.args)
    names = [spell_leaf(leaf) for leaf in leaves if leaf.op not in ("number", "array")]
    return f"f[{', '.join(names[:_NAMES_IN_A_LABEL])}]"
