"""Names as the symbols that they spell, and users' text as LaTeX that is only text."""

import re
from collections.abc import Collection, Sequence

from jaxdelay.names import plain_form

_GREEK = {
    **{"α": "alpha", "β": "beta", "γ": "gamma", "δ": "delta", "ε": "varepsilon"},
    **{"ζ": "zeta", "η": "eta", "θ": "theta", "ι": "iota", "κ": "kappa"},
    **{"λ": "lambda", "μ": "mu", "ν": "nu", "ξ": "xi", "π": "pi", "ρ": "rho"},
    **{"σ": "sigma", "τ": "tau", "υ": "upsilon", "φ": "phi", "χ": "chi", "ψ": "psi"},
    **{"ω": "omega", "Γ": "Gamma", "Δ": "Delta", "Θ": "Theta", "Λ": "Lambda"},
    **{"Ξ": "Xi", "Π": "Pi", "Σ": "Sigma", "Φ": "Phi", "Ψ": "Psi", "Ω": "Omega"},
}
_WORDS = "|".join([*_GREEK.values(), "epsilon", "varphi", "vartheta"])
_NUMBERED = "[0-9]+[A-Za-z]{0,2}"
# A letter, and what may follow it as a subscript with no underscore.
_FORMS = (
    re.compile(rf"({_WORDS})({_NUMBERED}|[A-Z]{{1,2}}|)"),  # beta1, betaH
    re.compile(rf"([{''.join(_GREEK)}])({_NUMBERED}|[A-Za-z]|)"),
    re.compile(rf"([A-Z])({_NUMBERED}|[a-z]|)"),  # R0s, Ia
    re.compile(rf"([a-z])({_NUMBERED}|)"),
)
_ACCENTS = ("tilde", "hat", "bar")
_SIGNS = {
    **{"≤": r"\leq", "≥": r"\geq", "≈": r"\approx", "≠": r"\neq", "∼": r"\sim"},
    **{"−": "-", "⁻": "^-", "⁺": "^+", "√": r"\surd", "∞": r"\infty", "ℓ": r"\ell"},
    **{"∈": r"\in", "∂": r"\partial", "⋅": r"\cdot", "′": "'"},
}
_ESCAPES = {
    **{sign: f"\\{sign}" for sign in "#$%&_{}"},
    **{letter: rf"\ensuremath{{\{word}}}" for letter, word in _GREEK.items()},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    **{sign: rf"\ensuremath{{{tex}}}" for sign, tex in _SIGNS.items()},
    **{sign: rf"\ensuremath{{^{n}}}" for n, sign in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")},
    **{sign: rf"\ensuremath{{_{n}}}" for n, sign in enumerate("₀₁₂₃₄₅₆₇₈₉")},
}


def escaped(text: str) -> str:
    """For LaTeX's text mode, on one line."""
    return "".join(_ESCAPES.get(sign, sign) for sign in " ".join(text.split()))


def symbol(name: str, indices: Sequence[str] = ()) -> str | None:
    """Such as \\beta_{1} for beta1. A word, such as births, spells no symbol.

    `indices` are LaTeX, and join any subscript that the name has.
    """
    first, *endings = plain_form(name).split("_")
    match = next(filter(None, (form.fullmatch(first) for form in _FORMS)), None)
    if match is None or not all(map(_is_plain, endings)):
        return None
    letter, raised = _letter(match[1]), ""
    lowered = [match[2]] if match[2] else []
    for ending in endings:
        if ending in _ACCENTS:
            letter = rf"\{ending}{{{letter}}}"
        elif ending == "star":
            raised = "^{*}"
        else:
            lowered.append(_subscript(ending))
    return letter + _lowered([*lowered, *indices]) + raised


def symbol_or_word(name: str, indices: Sequence[str] = ()) -> str:
    return symbol(name, indices) or upright(name) + _lowered(indices)


class Spelling:
    """Spells a model's names, and finds those that would look alike, as Ia and I[a].

    Names that it is told are `alike` stay as they were typed.
    """

    def __init__(self, alike: Collection[str] = ()) -> None:
        self._alike = alike
        self._users: dict[str, set[tuple[str, bool]]] = {}  # by symbol

    def __call__(self, name: str, indices: Sequence[str] = ()) -> str:
        if plain_form(name) in self._alike:
            return upright(name) + _lowered(indices)
        tex = symbol_or_word(name, indices)
        self._users.setdefault(tex, set()).add((plain_form(name), bool(indices)))
        return tex

    def found_alike(self) -> set[str]:
        """An array keeps its symbol."""
        shared = [users for users in self._users.values() if len(users) > 1]
        return {name for users in shared for name, is_array in users if not is_array}


def upright(text: str) -> str:
    is_plain = text.isascii() and text.isalnum()
    return rf"\mathrm{{{text}}}" if is_plain else rf"\text{{{escaped(text)}}}"


def _is_plain(ending: str) -> bool:
    return ending in _GREEK or (ending.isascii() and ending.isalnum())


def _letter(text: str) -> str:
    word = _GREEK.get(text, text)
    return f"\\{word}" if len(word) > 1 else word


def _subscript(text: str) -> str:
    if text in _GREEK or re.fullmatch(_WORDS, text):
        return _letter(text)
    return text if len(text) <= 2 or text.isdigit() else upright(text)


def _lowered(parts: Sequence[str]) -> str:
    return f"_{{{','.join(parts)}}}" if parts else ""
