"""The grammar of expressions, with a method for each rule. From loosest to tightest:

    list       = comparison {"," comparison}
    comparison = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") sum}
    sum        = product {("+" | "-") product}
    product    = signed {("*" | "/") signed}
    signed     = ("+" | "-") signed | power
    power      = atom ["^" signed]
    atom       = number | name | name "(" list ")" | "(" comparison ")"

There is no syntax tree: each rule adds to the graph, and returns its node.
"""

import functools

from jaxdelay.errors import JaxdelayError
from jaxdelay.language.calls import BUILT_IN, ExtraFunctions, Resolver, call
from jaxdelay.language.graph import Graph, NodeId
from jaxdelay.language.operations import COMPARISONS
from jaxdelay.language.tokens import Token

MAX_NESTING = 50  # the parser recurses, and must stay within Python's stack
# Up to this size a whole exponent stays an integer, so that JAX multiplies it out.
_LARGEST_WHOLE_POWER = 64
_LONGEST_QUOTED_TOKEN = 40  # characters, so that a message stays short


class Parser:
    """Reads the tokens of one text, once."""

    def __init__(
        self,
        graph: Graph,
        tokens: list[Token],
        resolve: Resolver,
        extra: ExtraFunctions | None = None,
    ) -> None:
        self._graph = graph
        self._tokens = tokens
        self._resolve = resolve
        self._extra = extra or {}
        self._position = 0  # of the next token
        self._nesting = 0

    def expressions(self) -> list[NodeId]:
        """The whole text, as a list separated by commas."""
        nodes = self._list()
        if self._peek().kind != "end":
            raise self._unexpected("an operator")
        return nodes

    def _list(self) -> list[NodeId]:
        nodes = [self._comparison()]
        while self._take(","):
            nodes.append(self._comparison())
        return nodes

    def _comparison(self) -> NodeId:
        """A chain such as a < b < c means (a < b)*(b < c)."""
        left = self._sum()
        tests = []
        while op := self._take(*COMPARISONS):
            right = self._sum()
            tests.append(self._graph.add(op, left, right))
            left = right
        if not tests:
            return left
        return functools.reduce(self._graph.times, tests)

    def _sum(self) -> NodeId:
        node = self._product()
        while op := self._take("+", "-"):
            node = self._graph.add(op, node, self._product())
        return node

    def _product(self) -> NodeId:
        node = self._signed()
        while op := self._take("*", "/"):
            node = self._graph.add(op, node, self._signed())
        return node

    def _signed(self) -> NodeId:
        """Every cycle of the grammar passes through here, so it counts the nesting."""
        self._nesting += 1
        if self._nesting > MAX_NESTING:
            raise JaxdelayError(
                f"brackets, signs and powers are nested past the limit of {MAX_NESTING}"
            )
        if self._take("-"):
            node = self._graph.add("neg", self._signed())
        elif self._take("+"):
            node = self._signed()
        else:
            node = self._power()
        self._nesting -= 1
        return node

    def _power(self) -> NodeId:
        base = self._atom()
        if not self._take("^"):
            return base
        exponent = self._signed()
        node = self._graph.nodes[exponent]
        is_whole = node.op == "number" and node.value.is_integer()
        if is_whole and abs(node.value) <= _LARGEST_WHOLE_POWER:
            return self._graph.add("whole_power", base, value=int(node.value))
        return self._graph.add("^", base, exponent)

    def _atom(self) -> NodeId:
        token = self._peek()
        if self._take("("):
            return self._group(opening=token)
        if token.kind not in ("number", "name"):
            raise self._unexpected("a value")
        self._position += 1
        if token.kind == "number":
            return self._graph.number(float(token.text))
        return self._name_or_call(token.text)

    def _group(self, opening: Token) -> NodeId:
        """One expression in brackets, of which the first has been taken."""
        nodes = self._until_closed()
        if len(nodes) > 1:
            raise JaxdelayError(
                f"unexpected ',' in the bracket at column {opening.column}; "
                "decimals take a point"
            )
        return nodes[0]

    def _name_or_call(self, name: str) -> NodeId:
        if self._take("("):
            args = self._until_closed()
            return call(self._graph, name, args, self._resolve, self._extra)
        if name in BUILT_IN:
            raise JaxdelayError(f"the function {name} needs brackets")
        return self._resolve(name)

    def _until_closed(self) -> list[NodeId]:
        """A list, and the bracket that closes it."""
        nodes = self._list()
        if not self._take(")"):
            raise self._unexpected("')'")
        return nodes

    def _peek(self) -> Token:
        return self._tokens[self._position]

    def _take(self, *operators: str) -> str | None:
        """Pass the next token and return its text, if it is among `operators`."""
        token = self._tokens[self._position]
        if token.kind != "op" or token.text not in operators:
            return None
        self._position += 1
        return token.text

    def _unexpected(self, wanted: str) -> JaxdelayError:
        """The error for a next token that is not what the grammar wants."""
        token = self._peek()
        if token.kind == "end":
            return JaxdelayError(f"expected {wanted} at the end")
        found = token.text[:_LONGEST_QUOTED_TOKEN]
        message = f"expected {wanted} at column {token.column}, not '{found}'."
        starts_a_value = token.kind != "op" or token.text == "("
        if starts_a_value and wanted != "a value":
            message += " Write * for a product."
        return JaxdelayError(message)
