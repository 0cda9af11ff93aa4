"""Taking out of a loop the arrays that are the same at every turn.

The writer does so for single numbers. But an array such as exp(-mu[a]*tau) is a loop of
its own, which would be run again at each step.
"""

from jaxdelay.engines.fused.program import (
    Operation,
    Program,
    Variable,
    without_dead_operations,
)
from jaxdelay.engines.fused.shapes import ONLY_MOVE
from jaxdelay.engines.fused.storage import FEW


def with_invariants_hoisted(program: Program) -> Program:
    operations: list[Operation] = []
    for operation in program.operations:
        if loop := operation.loop:
            operation.loop = loop._replace(body=with_invariants_hoisted(loop.body))
            operations += _hoist(operation)
        operations.append(operation)
    return without_dead_operations(program._replace(operations=operations))


def _hoist(operation: Operation) -> list[Operation]:
    """Give a loop its invariant arrays as inputs, and return what makes them."""
    loop = operation.loop
    assert loop is not None
    body = loop.body
    outside = dict(zip(body.inputs[: loop.fixed], operation.inputs, strict=False))
    before: list[Operation] = []
    kept: list[Operation] = []
    worked_out: list[Variable] = []
    for inner in body.operations:
        if inner.loop or not all(
            v in outside or v.constant is not None for v in inner.inputs
        ):
            kept.append(inner)
            continue
        results = [Variable(each.shape, each.dtype) for each in inner.outputs]
        inputs = [outside.get(each, each) for each in inner.inputs]
        before.append(Operation(inner.name, inputs, results, inner.params))
        outside.update(zip(inner.outputs, results, strict=True))
        if _is_worth_hoisting(inner):
            worked_out += inner.outputs
        else:
            kept.append(inner)
    if not worked_out:
        return []

    body = without_dead_operations(body._replace(operations=kept))
    read = {each for inner in body.operations for each in inner.inputs} | {
        *body.outputs
    }
    added = [variable for variable in worked_out if variable in read]
    unused = [Variable(each.shape, each.dtype) for each in added]
    condition = loop.condition
    operation.inputs = [*(outside[each] for each in added), *operation.inputs]
    operation.loop = loop._replace(
        body=body._replace(inputs=added + body.inputs),
        fixed=len(added) + loop.fixed,
        condition=condition and condition._replace(inputs=unused + condition.inputs),
    )
    return before


def _is_worth_hoisting(operation: Operation) -> bool:
    """Integers are left, as those of the noise are cheaper to make than to keep."""
    values = [*operation.inputs, *operation.outputs]
    is_large = any(each.size > FEW and each.dtype.kind == "f" for each in values)
    return is_large and operation.name not in (*ONLY_MOVE, "set_row")
