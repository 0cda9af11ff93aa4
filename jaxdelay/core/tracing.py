"""A dry run of one of a model's functions, which checks it and finds what it uses."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from jaxdelay.arrays.settings import array_rules
from jaxdelay.arrays.types import Function, Tree, Value
from jaxdelay.core.uses import Flow, Input, Switches, Uses, follow, union
from jaxdelay.errors import JaxdelayError, unknown

# For each argument, in order: None for a scalar, or the names in its dict.
Signature = Mapping[str, Sequence[str] | None]

_WORDS = {"x": "state", "past": "delay", "p": "parameter"}


class Traced(NamedTuple):
    outputs: Tree  # the function's result, with each value replaced by what it uses
    switches: Uses  # inputs that reach a comparison or a rounding
    equalities: Uses  # those that reach a test of equality

    @property
    def uses(self) -> Uses:
        return union(jax.tree.leaves(self.outputs))


def trace(
    function: Function,
    place: str,
    guards: bool = False,
    /,
    **arguments: Iterable[str] | None,
) -> Traced:
    """Dry-run `function`, whose arguments are given as keywords, as in `Signature`.

    With `guards`, comparing a state with 0 is not a switch, because nonnegative states
    never cross it. `place` names the function in errors.
    """
    signature = {
        argument: None if keys is None else list(keys)
        for argument, keys in arguments.items()
    }
    inputs = [
        Input(argument, name)
        for argument, keys in signature.items()
        for name in ([""] if keys is None else keys)
    ]
    jaxpr, shapes = _jaxpr(function, place, signature, len(inputs))
    leaves, structure = jax.tree.flatten(shapes)
    if any(leaf.shape for leaf in leaves):
        raise JaxdelayError(
            f"{place} must give scalars, not arrays: it is written for one path"
        )
    flows = [
        Flow(frozenset([i]), frozenset([i]), guards and i.argument in ("x", "past"))
        for i in inputs
    ]
    found = Switches(set(), set())
    uses = [flow.uses for flow in follow(jaxpr, flows, found)]
    return Traced(
        outputs=jax.tree.unflatten(structure, uses),
        switches=frozenset(found.inputs),
        equalities=frozenset(found.equalities),
    )


def _jaxpr(
    function: Function, place: str, signature: Signature, count: int
) -> tuple[Jaxpr, Tree]:
    """The function's jaxpr over `count` scalars, and the shapes of its result."""

    def of_scalars(*scalars: Value) -> Tree:
        stream = iter(scalars)
        args: list[Tree] = []
        for argument, keys in signature.items():
            if keys is None:
                args.append(next(stream))
            else:
                word = _WORDS.get(argument, argument)
                args.append(_Named(word, [(key, next(stream)) for key in keys]))
        return function(*args)

    scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
    try:
        # This may be float32, though the run will not be.
        with np.errstate(over="ignore"), array_rules():
            closed, shapes = jax.make_jaxpr(of_scalars, return_shape=True)(
                *[scalar] * count
            )
    except JaxdelayError as error:
        raise JaxdelayError(f"{place}: {error}") from None
    except Exception as error:
        call = f"{place}, called as f({', '.join(signature)})"
        raise JaxdelayError(f"{call}, failed. {_explained(error)}") from error
    return closed.jaxpr, shapes


def _explained(error: Exception) -> str:
    first_line = str(error).partition("\n")[0]
    reason = f"{type(error).__name__}: {first_line}"
    if "tracer" in repr(error).lower():
        return f"{reason} Use jax.numpy and jnp.where, not math, numpy or `if`."
    return reason


@jax.tree_util.register_pytree_node_class
class _Named(dict[str, Value]):
    """A dict that answers an unknown name with advice.

    It is a tree to JAX, so that a model may pass it whole to `lax.cond`.
    """

    def __init__(self, word: str, items: Iterable[tuple[str, Value]]) -> None:
        super().__init__(items)
        self.word = word

    def __missing__(self, name: str) -> Value:
        raise unknown(self.word, name, self)

    def tree_flatten(self) -> tuple[list[Value], tuple[str, tuple[str, ...]]]:
        return list(self.values()), (self.word, tuple(self))

    @classmethod
    def tree_unflatten(
        cls, form: tuple[str, tuple[str, ...]], values: Iterable[Value]
    ) -> "_Named":
        word, keys = form
        return cls(word, zip(keys, values, strict=True))
