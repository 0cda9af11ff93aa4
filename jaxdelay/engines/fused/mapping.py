"""Mapping a function of one lane over many, as `jax.vmap` does, in one vector loop."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxdelay.arrays.types import Function, Tree
from jaxdelay.engines.fused import machine
from jaxdelay.engines.fused.handler import Grouping, write_handler
from jaxdelay.engines.fused.hoisting import with_invariants_hoisted
from jaxdelay.engines.fused.program import Program, program_of
from jaxdelay.engines.fused.sharing import with_repeats_shared
from jaxdelay.engines.fused.sparse import with_sparse_sums
from jaxdelay.engines.protocol import PerLane

# A group of lanes fills so many registers with its noise. They do not wait for each
# other, which hides the time that an instruction takes.
_BYTES_OF_A_NORMAL = 4
_REGISTERS_AT_ONCE = 2
_MANY_STATES = 20  # so many have work enough to hide it, and no register to spare
# Large arrays of states live in memory. Fewer lanes at a time keep them in the cache.
_CACHED_BYTES = 2**16
_NARROWEST_BYTES = 32  # of a vector; a shorter one would leave the arithmetic idle
_ARITHMETIC = ("add", "sub", "mul", "div", "max", "select_n")  # a ring is made by none


class Mapped:
    """A function compiled for arguments like these. It can be called inside `jit`.

    The arrays inside a `PerLane` have their lanes on the last axis, and the function
    sees them without it. Its results are marked in the same way.
    """

    def __init__(
        self, function: Function, args: Sequence[Tree], threads: int = 1
    ) -> None:
        leaves, structure = jax.tree.flatten(tuple(args))
        self._inputs_vary = _have_lanes(tuple(args))
        pairs = list(zip(leaves, self._inputs_vary, strict=True))
        (self._lanes,) = {leaf.shape[-1] for leaf, varies in pairs if varies}
        of_one_lane = [
            jax.ShapeDtypeStruct(leaf.shape[: leaf.ndim - varies], leaf.dtype)
            for leaf, varies in pairs
        ]
        trace = jax.make_jaxpr(function, return_shape=True)
        closed, self._results = trace(*jax.tree.unflatten(structure, of_one_lane))
        self._outputs_vary = _have_lanes(self._results)

        program = with_sparse_sums(program_of(closed))
        program = with_invariants_hoisted(with_repeats_shared(program))
        self._grouping = _grouping(program, self._lanes)._replace(threads=threads)
        self._handler = write_handler(
            program, self._inputs_vary, self._outputs_vary, self._grouping
        )

    def shapes(self) -> Tree:
        """Those of the results, with their lanes."""
        results, structure = jax.tree.flatten(self._results)
        return jax.tree.unflatten(structure, self._with_lanes(results, self._lanes))

    def __call__(self, *args: Tree) -> Tree:
        results, structure = jax.tree.flatten(self._results)
        shapes = self._with_lanes(results, self._grouping.lanes)
        scratch = jax.ShapeDtypeStruct((self._handler.scratch_bytes,), np.uint8)
        target = machine.register(self._handler.source)
        inputs = map(self._padded, jax.tree.leaves(args), self._inputs_vary)
        *outputs, _ = jax.ffi.ffi_call(target, [*shapes, scratch])(*inputs)
        return jax.tree.unflatten(
            structure, map(self._cut, outputs, self._outputs_vary)
        )

    def _with_lanes(self, results: list[Array], lanes: int) -> list[Tree]:
        return [
            jax.ShapeDtypeStruct(result.shape + (lanes,) * varies, result.dtype)
            for result, varies in zip(results, self._outputs_vary, strict=True)
        ]

    def _padded(self, array: Array, varies: bool) -> Array:
        """The last group of lanes is filled with copies of the last lane."""
        spare = self._grouping.lanes - self._lanes
        if not (varies and spare):
            return array
        return jnp.concatenate([array, array[..., -1:].repeat(spare, -1)], -1)

    def _cut(self, array: Array, varies: bool) -> Array:
        is_padded = varies and self._grouping.lanes > self._lanes
        return array[..., : self._lanes] if is_padded else array


def _have_lanes(tree: Tree) -> list[bool]:
    """For each array of a tree, whether it is inside a `PerLane`."""
    parts = jax.tree.leaves(tree, is_leaf=lambda part: isinstance(part, PerLane))
    return [isinstance(part, PerLane) for part in parts for _ in jax.tree.leaves(part)]


def _grouping(program: Program, lanes: int) -> Grouping:
    ends = [*program.inputs, *program.outputs]
    sizes = [each.dtype.itemsize for each in ends if each.dtype.kind == "f"]
    per_register = machine.vector_bytes() // max(sizes, default=4)
    width = machine.vector_bytes() // _BYTES_OF_A_NORMAL * _REGISTERS_AT_ONCE
    if lanes == 1:  # which is scalar code, and has the vectors for its noise
        return Grouping(1, width)
    if lanes <= per_register or _most_carried(program) >= _MANY_STATES:
        width = per_register
    narrowest, per_lane = _NARROWEST_BYTES // max(sizes, default=4), _rewritten(program)
    while width > narrowest and width * per_lane > _CACHED_BYTES:
        width //= 2
    return Grouping(math.ceil(lanes / width) * width, width)


def _rewritten(program: Program) -> int:
    """The most bytes of one lane that any of its loops works out anew at each turn."""
    most = 0
    for loop in (operation.loop for operation in program.operations):
        if loop:
            carried = loop.body.outputs[: loop.carried]
            anew = [
                each.size * each.dtype.itemsize
                for operation in loop.body.operations
                for each in operation.outputs
                if operation.name in _ARITHMETIC and each in carried
            ]
            most = max(most, sum(anew), _rewritten(loop.body))
    return most


def _most_carried(program: Program) -> int:
    """The most scalars that any of its loops carries from turn to turn."""
    most = 0
    for loop in (operation.loop for operation in program.operations):
        if loop:
            scalars = sum(each.size == 1 for each in loop.body.outputs[: loop.carried])
            most = max(most, scalars, _most_carried(loop.body))
    return most
