"""An expression as LaTeX, with its terms in the order in which they were written.

The graph of `language.parser` merges and simplifies, so this reads the tokens again, by
the same grammar.
"""

import contextlib
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import NamedTuple

from jaxdelay.errors import JaxdelayError
from jaxdelay.language.calls import BUILT_IN
from jaxdelay.language.latex import boxes
from jaxdelay.language.latex.boxes import Math, bracketed, joined, listed, script
from jaxdelay.language.latex.symbols import symbol, symbol_or_word, upright
from jaxdelay.language.tokens import Token, tokenize

_RELATIONS = {
    "<": "<",
    ">": ">",
    "==": "=",
    "<=": r"\leq",
    ">=": r"\geq",
    "!=": r"\neq",
}
_WORDS = ("and", "or", "not")
_OPERATORS = {
    **{name: f"\\{name}" for name in ("exp", "log", "ln", "min", "max", "Gamma")},
    **{name: f"\\{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "atan": r"\arctan",
    "log10": r"\log_{10}",
}
_FENCES = {
    "abs": ("|", "|"),
    "floor": (r"\lfloor ", r"\rfloor "),
    "ceil": (r"\lceil ", r"\rceil "),
}
_LONGEST_EXPONENT = 16  # letters; a longer one is written as exp(...)
_SHIFTED_INDEX = re.compile(r"([A-Za-z])\s*([-+])\s*([0-9]+)")


class Notation(NamedTuple):
    """What must be known of a model to typeset its expressions."""

    declared: Collection[str] = ()  # they win over the language's own names
    is_differential: Callable[[str], bool] = lambda name: name == "dt"
    spell: Callable[[str, Sequence[str]], str] = symbol_or_word  # with its indices


class Term(NamedTuple):
    math: Math
    bare: Math | None = None  # without its brackets, where something else sets it off
    is_atom: bool = True  # whether it can be raised to a power as it stands
    is_sum: bool = False
    is_condition: bool = False
    is_open: bool = False  # whether it would take in a factor after it, as a sum does

    @property
    def inside(self) -> Math:
        return self.bare or self.math

    @property
    def as_factor(self) -> Math:
        return bracketed(self.math) if self.is_sum or self.is_condition else self.math


def typeset(text: str, notation: Notation, *, on_one_line: bool = False) -> Math:
    """`on_one_line` writes a/b in place of a fraction."""

    def may_be_array(name: str) -> bool:
        return name in notation.declared or name not in (*BUILT_IN, *_WORDS)

    return _Typesetter(tokenize(text, may_be_array), notation, on_one_line).whole()


def number(text: str) -> str:
    """Such as 2 \\times 10^{6} for 2e6."""
    digits, _, power = text.lower().partition("e")
    digits = digits.removesuffix(".0").removesuffix(".")
    if not power:
        return digits.replace("inf", r"\infty").replace("nan", r"\mathrm{NaN}")
    ten = f"10^{{{int(power)}}}"
    return ten if digits == "1" else rf"{digits} \times {ten}"


class _Typesetter:
    def __init__(self, tokens: list[Token], notation: Notation, is_flat: bool) -> None:
        self._tokens = tokens
        self._notation = notation
        self._is_flat = is_flat
        self._position = 0

    def whole(self) -> Math:
        terms = self._list()
        self._expect("")
        return listed([term.math for term in terms])

    def _list(self) -> list[Term]:
        terms = [self._condition()]
        while self._take(","):
            terms.append(self._condition())
        return terms

    def _condition(self) -> Term:
        """Its words and relations are set as they come, so their order is no matter."""
        items: list[Math | str] = []
        while True:
            while self._is_built_in("not") and self._take("not"):
                items.append(r"\mathrm{not}\ ")
            last = self._sum()
            items.append(last.math)
            if word := self._take("and", "or"):
                items.append(boxes.operator(rf"\ \mathrm{{{word}}}\ "))
            elif sign := self._take(*_RELATIONS):
                items.append(boxes.boxed(f" {_RELATIONS[sign]} ", 2.5))
            elif len(items) == 1:
                return last
            else:
                return Term(joined(*items), is_atom=False, is_condition=True)

    def _sum(self) -> Term:
        first = self._product()
        items = [first.math]
        while sign := self._take("+", "-"):
            term = self._product()
            items += [boxes.operator(sign), _unless_signed(term.math)]
        if len(items) == 1:
            return first
        return Term(joined(*items), is_atom=False, is_sum=True)

    def _product(self) -> Term:
        """A fraction has the factors since the last one above its line."""
        sign = self._take("-", "+") or ""
        done: list[Term] = []
        above = [self._signed()]
        while op := self._take("*", "/", "%"):
            if op == "*":
                above.append(self._signed())
            elif op == "/":
                done, above = [*done, self._quotient(above)], []
                if self._take("*"):
                    above = [self._signed()]
            else:
                left = joined(sign, _times([*done, *above]).math)
                both = joined(left, r"\;\mathrm{mod}\;", self._signed().math)
                sign, done, above = "", [], [Term(bracketed(both), both)]
            if not above and self._next.text == "/":
                done, above = [], [_times(done)]
        product = _times([*done, *above])
        if not sign:
            return product
        return Term(joined(sign, _unless_signed(product.math)), is_atom=False)

    def _quotient(self, above: list[Term]) -> Term:
        below = [self._signed()]
        if self._is_flat:
            flat = joined(_times(above).math, "/", _unless_signed(below[0].math))
            is_followed = self._next.text == "*"
            return Term(bracketed(flat) if is_followed else flat, is_atom=False)
        while self._take("/"):
            below.append(self._signed())
        over = boxes.fraction(_times(above).inside, _times(below).inside)
        return Term(over, is_atom=False)

    def _signed(self) -> Term:
        if sign := self._take("-", "+"):
            inside = _unless_signed(self._signed().math)
            return Term(joined(sign, inside), is_atom=False)
        base = self._atom()
        if not self._take("^"):
            return base
        with self._flat():
            exponent = self._signed()
        can_be_raised = base.is_atom and "^" not in base.math.parts[-1].tex
        below = base.math if can_be_raised else bracketed(base.math)
        return Term(joined(below, script("^", exponent.inside)), is_atom=False)

    def _atom(self) -> Term:
        token, before = self._next, self._tokens[self._position - 1]
        self._position += 1
        if token.kind == "number":
            return Term(boxes.plain(number(token.text)))
        if token.kind == "label":
            return Term(boxes.plain(upright(token.text[1:-1])))
        if token.kind == "name":
            return self._name_or_call(token.text)
        if token.text != "(":
            raise JaxdelayError(f"expected a value at column {token.column}")
        inside = self._condition()
        self._expect(")")
        is_a_number = not {before.text, self._next.text} & set(_WORDS)
        if inside.is_condition and is_a_number:  # 1 where it holds, and else 0
            return Term(joined(r"\mathbf{1}", bracketed(inside.math)))
        return Term(bracketed(inside.math), inside.inside)

    def _name_or_call(self, name: str) -> Term:
        indices = []
        if self._next.kind == "subscript":
            indices = list(map(_index, self._next.subscripts))
            self._position += 1
        if not self._take("("):
            return Term(boxes.plain(self._name(name, indices)))
        is_built_in = name in BUILT_IN and self._is_built_in(name)
        if is_built_in and name in ("exp", "integral"):
            return self._exponential() if name == "exp" else self._integral()
        arguments = self._list()
        self._expect(")")
        if is_built_in:
            return self._function(name, arguments)
        inside = listed([each.inside for each in arguments])
        return Term(joined(self._name(name, indices), bracketed(inside)))

    def _name(self, name: str, indices: list[str]) -> str:
        if self._notation.is_differential(name):
            has_d = name.startswith("d") and len(name) > 1
            return r"\mathrm{d}" + self._notation.spell(name[has_d:], indices)
        if name == "inf" and self._is_built_in(name):
            return r"\infty"
        return self._notation.spell(name, indices)

    def _exponential(self) -> Term:
        with self._flat():
            exponent = self._condition().inside
        self._expect(")")
        is_short = exponent.width <= _LONGEST_EXPONENT and not exponent.is_tall
        if is_short and self._is_built_in("e"):
            return Term(joined("e", script("^", exponent)), is_atom=False)
        return Term(joined(r"\exp", bracketed(exponent)))

    def _integral(self) -> Term:
        integrand = self._condition().as_factor
        self._expect(",")
        with self._flat():
            variable, low, high = (each.inside for each in self._list())
        self._expect(")")
        sign = boxes.boxed(r"\int", 2, is_tall=not self._is_flat)
        limits = joined(script("_", low), script("^", high))
        parts = sign, limits, " ", _unless_signed(integrand), r"\,\mathrm{d}", variable
        return Term(joined(*parts), is_atom=False)

    def _function(self, name: str, arguments: list[Term]) -> Term:
        first, *others = (each.inside for each in arguments)
        if name == "sum":
            sign = boxes.boxed(r"\sum", 2.5, is_tall=not self._is_flat)
            summand = _unless_signed(arguments[0].as_factor)
            whole = joined(sign, script("_", listed(others)), " ", summand)
            return Term(whole, is_atom=False, is_open=True)
        if name == "sqrt":
            root = rf"\sqrt{{{first.tex}}}"
            return Term(boxes.boxed(root, first.width + 2, first.is_tall), None, False)
        if name in _FENCES:
            return Term(bracketed(first, *_FENCES[name]))
        if name == "where" and not self._is_flat:
            return Term(_cases(first, *others))
        head = _OPERATORS.get(name) or upright(name)
        return Term(joined(head, bracketed(listed([first, *others]))))

    def _is_built_in(self, name: str) -> bool:
        return name not in self._notation.declared

    @contextlib.contextmanager
    def _flat(self) -> Iterator[None]:
        was_flat, self._is_flat = self._is_flat, True
        yield
        self._is_flat = was_flat

    @property
    def _next(self) -> Token:
        return self._tokens[self._position]

    def _take(self, *texts: str) -> str | None:
        if (text := self._next.text) not in texts:
            return None
        self._position += 1
        return text

    def _expect(self, text: str) -> None:
        if self._next.text != text:
            raise JaxdelayError(f"expected '{text}' at column {self._next.column}")
        self._position += 1


def _times(factors: list[Term]) -> Term:
    """Side by side, but with a dot where digits would run together."""
    if len(factors) == 1:
        return factors[0]
    *leading, last = factors
    closed = [bracketed(each.math) if each.is_open else each.math for each in leading]
    items: list[Math | str] = [closed[0]]
    for math in [*closed[1:], last.math]:
        is_numeric = re.match(r"(\\frac\{)?[0-9.]", math.tex)
        items += [r" \cdot " if is_numeric else r"\,", _unless_signed(math)]
    return Term(joined(*items), is_atom=False, is_open=last.is_open)


def _unless_signed(math: Math) -> Math:
    """In brackets if it starts with a sign."""
    return bracketed(math) if math.tex.startswith(("-", "+")) else math


def _cases(condition: Math, if_true: Math, if_false: Math) -> Math:
    rows = (
        rf"{if_true.tex} & \text{{if }} {condition.tex} \\ "
        rf"{if_false.tex} & \text{{otherwise}}"
    )
    width = max(if_true.width, if_false.width) + max(condition.width, 6) + 9
    return boxes.boxed(
        rf"\left\{{\begin{{matrix}} {rows} \end{{matrix}}\right\}}", width, True
    )


def _index(text: str) -> str:
    """An index, a neighbour such as a - 1, or a label."""
    if match := _SHIFTED_INDEX.fullmatch(text):
        return "".join(match.groups())
    return text if text.isascii() and text.isdigit() else symbol(text) or upright(text)
