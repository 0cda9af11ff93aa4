"""A dry run of one of a model's functions, which checks it and finds what it uses."""

from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr

from jaxdelay.arrays.settings import array_rules
from jaxdelay.arrays.types import Function, Shape, Tree, Value, Values
from jaxdelay.core.uses import Flow, Input, Switches, Uses, follow, union
from jaxdelay.errors import JaxdelayError, unknown

# For each argument, in order: None for a scalar, or the shapes in its dict by name.
Signature = Mapping[str, Mapping[str, Shape] | None]

_WORDS = {"x": "state", "past": "delay", "p": "parameter"}


class Traced(NamedTuple):
    outputs: Tree  # the function's result, with each value replaced by what it uses
    switches: Uses  # inputs that reach a comparison or a rounding
    equalities: Uses  # those that reach a test of equality
    results: Tree  # the function's result, as values that have only a shape

    @property
    def uses(self) -> Uses:
        return union(jax.tree.leaves(self.outputs))


def trace(
    function: Function,
    place: str,
    guards: Collection[str] = (),
    /,
    **signature: Mapping[str, Shape] | None,
) -> Traced:
    """Dry-run `function`, whose arguments are given as keywords, as in `Signature`.

    `guards` are nonnegative states. Comparing one with 0 is not a switch, because it
    never crosses. If all states are, that goes for the past too. `place` names the
    function in errors.
    """
    inputs = {
        Input(argument, name): shape
        for argument, shapes in signature.items()
        for name, shape in ({"": ()} if shapes is None else shapes).items()
    }
    jaxpr, results = _jaxpr(function, place, signature, inputs.values())
    guarded = {Input("x", state) for state in guards}
    if guards and len(guards) == len(signature.get("x") or ()):
        guarded.update(each for each in inputs if each.argument == "past")
    flows = [Flow(frozenset([i]), frozenset([i]), i in guarded) for i in inputs]
    found = Switches(set(), set())
    uses = [flow.uses for flow in follow(jaxpr, flows, found)]
    return Traced(
        outputs=jax.tree.unflatten(jax.tree.structure(results), uses),
        switches=frozenset(found.inputs),
        equalities=frozenset(found.equalities),
        results=results,
    )


def require_shape(place: str, result: Tree, wanted: Shape) -> None:
    """Refuse a result of a dry run that does not broadcast to this shape."""
    for leaf in jax.tree.leaves(result):
        if fits(leaf.shape, wanted):
            continue
        if not wanted:
            raise JaxdelayError(
                f"{place} must give scalars, not arrays: it is written for one path"
            )
        raise JaxdelayError(f"{place} has the shape {leaf.shape}, and needs {wanted}")


def fits(shape: Shape, wanted: Shape) -> bool:
    pairs = zip(reversed(shape), reversed(wanted), strict=False)
    return len(shape) <= len(wanted) and all(a in (1, b) for a, b in pairs)


def _jaxpr(
    function: Function, place: str, signature: Signature, shapes: Iterable[Shape]
) -> tuple[Jaxpr, Tree]:
    """The function's jaxpr over all its inputs in turn, and its results' shapes."""

    def of_inputs(*inputs: Value) -> Tree:
        stream = iter(inputs)
        args: list[Tree] = []
        for argument, keys in signature.items():
            if keys is None:
                args.append(next(stream))
            else:
                word = _WORDS.get(argument, argument)
                args.append(_Named(word, [(key, next(stream)) for key in keys]))
        return function(*args)

    inputs = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
    try:
        # This may be float32, though the run will not be.
        with np.errstate(over="ignore"), array_rules():
            closed, results = jax.make_jaxpr(of_inputs, return_shape=True)(*inputs)
    except JaxdelayError as error:
        raise JaxdelayError(f"{place}: {error}") from None
    except Exception as error:
        call = f"{place}, called as f({', '.join(signature)})"
        raise JaxdelayError(f"{call}, failed. {_explained(error)}") from error
    return closed.jaxpr, results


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

    def __copy__(self) -> "_Named":
        return _Named(self.word, self.items())

    def __or__(self, other: Values) -> "_Named":  # type: ignore[override]
        return _Named(self.word, [*self.items(), *other.items()])

    def tree_flatten(self) -> tuple[list[Value], tuple[str, tuple[str, ...]]]:
        return list(self.values()), (self.word, tuple(self))

    @classmethod
    def tree_unflatten(
        cls, form: tuple[str, tuple[str, ...]], values: Iterable[Value]
    ) -> "_Named":
        word, keys = form
        return cls(word, zip(keys, values, strict=True))
