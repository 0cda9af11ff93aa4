"""Words for a function that gave no finite value: which part, and what helps."""

from jaxdelay.arrays.types import Function, Tree, Values
from jaxdelay.errors import shorten
from jaxdelay.language.explaining import Undefined, first_undefined
from jaxdelay.language.formula import Formula
from jaxdelay.run.resolve import Run


def undefined(run: Run, function: Function, place: str, args: tuple[Tree, ...]) -> str:
    """`args` begins with t and x. A text can be followed down to one operation."""
    t, x = args[:2]
    found = first_undefined(function, *args) if isinstance(function, Formula) else None
    cause = _in_text(run, found, place) if found else _in_python(run, x, place)
    return f"At t = {t:g}, {cause}"


def for_negative_values(run: Run) -> str:
    if run.scheme == "positive":
        return f"A smaller dt than {run.dt:g} may help"
    return "If the states cannot be negative, the scheme positive keeps them so"


def _in_text(run: Run, found: Undefined, place: str) -> str:
    text, value = found.operands[-1 if found.op == "/" else 0]
    operand = shorten(text)
    subject = f"{shorten(found.text)} in {place}"
    reason = f"since {operand} = {value:.3g}"
    if found.op in ("sqrt", "^", "log") and value < 0:
        floor = "1e-300" if found.op == "log" else "0"
        remedy = f"Write max({operand}, {floor}) there. {for_negative_values(run)}"
    elif value == 0:
        remedy = f"Guard it, as in where({operand} > 0, ..., 0); no dt helps"
    else:
        return f"{subject} overflows, {reason}. Bound it with min, or rewrite it"
    return f"{subject} is undefined, {reason}. {remedy}"


def _in_python(run: Run, x: Values, place: str) -> str:
    negative = [f"{state} = {value:.3g}" for state, value in x.items() if value < 0]
    if not negative:
        return f"{place} is undefined or infinite. Guard it with where"
    return (
        f"{place} is undefined, with {shorten(', '.join(negative))}. "
        f"Guard any root or logarithm with a maximum. {for_negative_values(run)}"
    )
