"""The grammar of expressions, with a method for each rule. From loosest to tightest:

    list       = either {"," either}
    either     = both {"or" both}
    both       = negated {"and" negated}
    negated    = {"not"} comparison
    comparison = sum {("<" | "<=" | ">" | ">=" | "==" | "!=") (sum | label)}
    sum        = product {("+" | "-") product}
    product    = signed {("*" | "/" | "%") signed}
    signed     = ("+" | "-") signed | power
    power      = atom ["^" signed]
    atom       = number | name [subscript] ["(" list ")"] | "(" either ")"

There is no syntax tree: each rule adds to the graph, and returns its expression.
"""

import functools
from collections.abc import Sequence
from typing import Protocol

from jaxdelay.core.dimensions import Dimension
from jaxdelay.errors import JaxdelayError, warn
from jaxdelay.language.indexing import Expression, Indexing
from jaxdelay.language.operations import COMPARISONS
from jaxdelay.language.tokens import Token

MAX_NESTING = 50  # the parser recurses, and must stay within Python's stack

# Up to this size a whole exponent stays an integer, so that JAX multiplies it out.
_LARGEST_WHOLE_POWER = 64

_LONGEST_QUOTED_TOKEN = 40  # characters, so that a message stays short


class Meanings(Protocol):
    """What the names of a text stand for."""

    indexing: Indexing
    nesting: int  # of brackets, signs, powers and calls, where the parser is

    def is_free_word(self, word: str) -> bool:
        """Whether the model leaves a word such as `sum` or `not` to the language."""

    def counted_by(self, name: str) -> Dimension | None:
        """If a name is an index or a regime, the dimension along which it counts."""

    def value(self, name: str, subscripts: Sequence[str] | None) -> Expression: ...

    def call(
        self, name: str, subscripts: Sequence[str] | None, args: list[Expression]
    ) -> Expression: ...


class Parser:
    """Reads the tokens of one text, once."""

    def __init__(self, tokens: list[Token], meanings: Meanings) -> None:
        self._tokens = tokens
        self._meanings = meanings
        self._indexing = meanings.indexing
        self._graph = meanings.indexing.graph
        self._position = 0  # of the next token

    def expressions(self) -> list[Expression]:
        """The whole text, as a list separated by commas."""
        found = self._list()
        if self._peek().kind != "end":
            raise self._unexpected("an operator")
        return found

    def _list(self) -> list[Expression]:
        found = [self._either()]
        while self._take(","):
            found.append(self._either())
        return found

    def _either(self) -> Expression:
        result = self._both()
        while self._take_word("or"):
            result = self._indexing.apply("or", result, self._both())
        return result

    def _both(self) -> Expression:
        result = self._negated()
        while self._take_word("and"):
            result = self._indexing.apply("and", result, self._negated())
        return result

    def _negated(self) -> Expression:
        negations = 0
        while self._meanings.is_free_word("not") and self._take_word("not"):
            negations += 1
        result = self._comparison()
        for _ in range(negations):
            result = self._indexing.apply("not", result)
        return result

    def _comparison(self) -> Expression:
        """A chain such as a < b < c means (a < b)*(b < c)."""
        first, left = self._position, self._sum()
        name = self._spelled_from(first)
        tests: list[Expression] = []
        while op := self._take(*COMPARISONS):
            dimension = None if tests else self._meanings.counted_by(name)
            right = self._sum() if dimension is None else self._place(name, dimension)
            tests.append(self._indexing.apply(op, left, right))
            left = right
        if not tests:
            return left
        nodes, indices = self._indexing.aligned(tests)
        return Expression(functools.reduce(self._graph.times, nodes), indices)

    def _place(self, index: str, dimension: Dimension) -> Expression:
        """What an index is compared with: a label, or else a position from 1."""
        first, is_quoted = self._position, self._peek().kind == "label"
        if is_quoted:
            self._position += 1
            text = self._spelled_from(first)
            return Expression(self._graph.number(dimension.position(text) + 1))
        value, text = self._sum(), self._spelled_from(first)
        if (found := dimension.find(text)) is None:
            return value
        label = Expression(self._graph.number(found + 1))
        if self._meanings.is_free_word(text) and not text.isdecimal():
            return label
        if value != label:
            warn(
                f"{index} is a position from 1, and is compared with the value of "
                f"{text}. For the label of {dimension.name}, write '{text}' in quotes"
            )
        return value

    def _spelled_from(self, first: int) -> str:
        return "".join(token.text for token in self._tokens[first : self._position])

    def _sum(self) -> Expression:
        result = self._product()
        while op := self._take("+", "-"):
            result = self._indexing.apply(op, result, self._product())
        return result

    def _product(self) -> Expression:
        result = self._signed()
        while op := self._take("*", "/", "%"):
            op = "mod" if op == "%" else op
            result = self._indexing.apply(op, result, self._signed())
        return result

    def _signed(self) -> Expression:
        """Every cycle of the grammar passes through here, so it counts the nesting."""
        self._meanings.nesting += 1
        if self._meanings.nesting > MAX_NESTING:
            raise JaxdelayError(
                f"brackets, signs and powers are nested past the limit of {MAX_NESTING}"
            )
        if self._take("-"):
            result = self._indexing.apply("neg", self._signed())
        elif self._take("+"):
            result = self._signed()
        else:
            result = self._power()
        self._meanings.nesting -= 1
        return result

    def _power(self) -> Expression:
        base = self._atom()
        if not self._take("^"):
            return base
        exponent = self._signed()
        node = self._graph.nodes[exponent.node]
        is_whole = node.op == "number" and node.value.is_integer()
        if is_whole and abs(node.value) <= _LARGEST_WHOLE_POWER:
            return self._indexing.apply("whole_power", base, value=int(node.value))
        return self._indexing.apply("^", base, exponent)

    def _atom(self) -> Expression:
        token = self._peek()
        if self._take("("):
            return self._group(opening=token)
        if token.kind not in ("number", "name"):
            raise self._unexpected("a value")
        self._position += 1
        if token.kind == "number":
            return Expression(self._graph.number(float(token.text)))
        return self._name_or_call(token.text)

    def _group(self, opening: Token) -> Expression:
        """One expression in brackets, of which the first has been taken."""
        found = self._until_closed()
        if len(found) > 1:
            raise JaxdelayError(
                f"unexpected ',' in the bracket at column {opening.column}; "
                "decimals take a point"
            )
        return found[0]

    def _name_or_call(self, name: str) -> Expression:
        subscripts = None
        if self._peek().kind == "subscript":
            subscripts = self._peek().subscripts
            self._position += 1
        if not self._take("("):
            return self._meanings.value(name, subscripts)
        if name == "sum" and self._meanings.is_free_word(name):
            return self._sum_over_indices()
        return self._meanings.call(name, subscripts, self._until_closed())

    def _sum_over_indices(self) -> Expression:
        """sum(f, a, b), of which the bracket has been taken."""
        form = JaxdelayError("write a sum with its indices, as in sum(I[a], a)")
        result = self._either()
        if self._peek().text != ",":
            raise form
        while self._take(","):
            if self._peek().kind != "name":
                raise form
            result = self._indexing.sum(result, self._peek().text)
            self._position += 1
        if not self._take(")"):
            raise self._unexpected("')'")
        return result

    def _until_closed(self) -> list[Expression]:
        """A list, and the bracket that closes it."""
        found = self._list()
        if not self._take(")"):
            raise self._unexpected("')'")
        return found

    def _peek(self) -> Token:
        return self._tokens[self._position]

    def _take(self, *operators: str) -> str | None:
        """Pass the next token and return its text, if it is among `operators`."""
        token = self._tokens[self._position]
        if token.kind != "op" or token.text not in operators:
            return None
        self._position += 1
        return token.text

    def _take_word(self, word: str) -> bool:
        is_next = self._peek().kind == "name" and self._peek().text == word
        self._position += is_next
        return is_next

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
