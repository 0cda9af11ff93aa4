"""The grammar of expressions. From loosest to tightest: comparisons, + -, * /, signs, powers."""

import functools
from collections.abc import Callable

from jaxdelay.errors import JaxdelayError, unknown
from jaxdelay.language.graph import Graph
from jaxdelay.language.operations import COMPARISONS, FUNCTIONS
from jaxdelay.language.past import delayed, integral
from jaxdelay.language.tokens import Token

MAX_NESTING = 50


class Parser:
    """`resolve` gives the node of a name. `calls` adds functions of one argument."""

    def __init__(
        self,
        graph: Graph,
        tokens: list[Token],
        resolve: Callable[[str], int],
        calls: dict[str, Callable[[int], int]] | None = None,
    ) -> None:
        self.graph, self.tokens, self.resolve, self.calls = (
            graph,
            tokens,
            resolve,
            calls or {},
        )
        self.at = self.nesting = 0

    def expressions(self) -> list[int]:
        """The whole text, as a list separated by commas."""
        nodes = self._list()
        if self.tokens[self.at].kind != "end":
            raise self._unexpected("an operator")
        return nodes

    def _take(self, *texts: str) -> str | None:
        token = self.tokens[self.at]
        if token.kind != "op" or token.text not in texts:
            return None
        self.at += 1
        return token.text

    def _unexpected(self, wanted: str) -> JaxdelayError:
        token = self.tokens[self.at]
        if token.kind == "end":
            return JaxdelayError(f"expected {wanted} at the end")
        product = wanted != "a value" and (token.kind != "op" or token.text == "(")
        hint = " Write * for a product." if product else ""
        return JaxdelayError(
            f"expected {wanted} at column {token.column}, not '{token.text[:40]}'.{hint}"
        )

    def _list(self) -> list[int]:
        nodes = [self._comparison()]
        while self._take(","):
            nodes.append(self._comparison())
        return nodes

    def _comparison(self) -> int:
        left, tests = self._sum(), []
        while op := self._take(*COMPARISONS):
            right = self._sum()
            tests.append(self.graph.add(op, left, right))
            left = right
        return functools.reduce(self.graph.times, tests) if tests else left

    def _sum(self) -> int:
        node = self._product()
        while op := self._take("+", "-"):
            node = self.graph.add(op, node, self._product())
        return node

    def _product(self) -> int:
        node = self._signed()
        while op := self._take("*", "/"):
            node = self.graph.add(op, node, self._signed())
        return node

    def _signed(self) -> int:
        self.nesting += 1
        if self.nesting > MAX_NESTING:
            raise JaxdelayError(
                f"brackets, signs and powers are nested past the limit of {MAX_NESTING}"
            )
        if sign := self._take("+", "-"):
            node = self._signed()
            node = self.graph.add("neg", node) if sign == "-" else node
        else:
            node = self._atom()
            node = self._power(node, self._signed()) if self._take("^") else node
        self.nesting -= 1
        return node

    def _power(self, base: int, exponent: int) -> int:
        op, _, value = self.graph.nodes[exponent]
        if op == "number" and value.is_integer() and abs(value) <= 64:
            return self.graph.add("whole_power", base, value=int(value))
        return self.graph.add("^", base, exponent)

    def _bracketed(self) -> list[int]:
        nodes = self._list()
        if not self._take(")"):
            raise self._unexpected("')'")
        return nodes

    def _atom(self) -> int:
        token = self.tokens[self.at]
        if self._take("("):
            nodes = self._bracketed()
            if len(nodes) > 1:
                raise JaxdelayError(
                    f"unexpected ',' in the bracket at column {token.column}; decimals take a point"
                )
            return nodes[0]
        if token.kind not in ("number", "name"):
            raise self._unexpected("a value")
        self.at += 1
        if token.kind == "number":
            return self.graph.number(float(token.text))
        if self._take("("):
            return self._call(token.text, self._bracketed())
        if token.text in FUNCTIONS or token.text == "integral":
            raise JaxdelayError(f"the function {token.text} needs brackets")
        return self.resolve(token.text)

    def _call(self, name: str, args: list[int]) -> int:
        wanted = 4 if name == "integral" else FUNCTIONS.get(name, 1)
        target = None
        if name not in (*FUNCTIONS, "integral", *self.calls):
            try:
                target = self.resolve(name)
            except JaxdelayError as error:
                if "Did you mean" in str(error):
                    raise
                raise unknown(
                    "function or name", name, [*FUNCTIONS, "integral", *self.calls]
                ) from None
        if len(args) != wanted and (wanted or len(args) < 2):
            raise JaxdelayError(
                f"{name}(...) takes {wanted or 'two or more'} argument(s), not {len(args)}"
            )
        if target is not None:
            return delayed(self.graph, name, target, args[0])
        if name in self.calls:
            return self.calls[name](args[0])
        if name == "integral":
            return integral(self.graph, *args)
        return (
            self.graph.add(name, *args)
            if wanted
            else functools.reduce(functools.partial(self.graph.add, name), args)
        )
