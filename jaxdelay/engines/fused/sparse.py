"""Making reverse mode touch one row of a ring, and not all of them.

The derivative of reading a row is an array of zeros with that row set, which JAX then
adds to the ring's derivative. Here that sum becomes an update of the one row.
"""

from typing import NamedTuple

from jaxdelay.engines.fused.program import (
    Operation,
    Program,
    Variable,
    without_dead_operations,
)


class _Row(NamedTuple):
    values: Variable
    number: Variable
    axis: int


def with_sparse_sums(program: Program) -> Program:
    # The arrays that are zero but for some rows, each as the list of those rows.
    sparse: dict[Variable, list[_Row]] = {}
    operations = []
    for operation in program.operations:
        if loop := operation.loop:
            operation.loop = loop._replace(body=with_sparse_sums(loop.body))
        if (rows := _rows_of(operation, sparse)) is not None:
            sparse[operation.outputs[0]] = rows
        elif operation.name == "add_any" and any(map(sparse.get, operation.inputs)):
            dense, few = sorted(operation.inputs, key=sparse.__contains__)
            operations += _updates(dense, sparse[few], operation.outputs[0])
            continue
        operations.append(operation)
    return without_dead_operations(program._replace(operations=operations))


def _rows_of(
    operation: Operation, sparse: dict[Variable, list[_Row]]
) -> list[_Row] | None:
    """The rows whose sum is the result, if it is known to be zero elsewhere."""
    inputs = operation.inputs
    if operation.name == "broadcast_in_dim":
        constant = inputs[0].constant
        return [] if constant is not None and not constant.any() else None
    if operation.name == "set_row" and sparse.get(inputs[0]) == []:
        return [_Row(inputs[1], inputs[2], operation.params["axis"])]
    if operation.name == "add_any" and all(each in sparse for each in inputs):
        return sparse[inputs[0]] + sparse[inputs[1]]
    return None


def _updates(array: Variable, rows: list[_Row], result: Variable) -> list[Operation]:
    """The operations that add each of the rows to an array."""
    operations = []
    for values, index, axis in rows:
        old = Variable(values.shape, values.dtype)
        new = Variable(values.shape, values.dtype)
        updated = Variable(array.shape, array.dtype)
        operations += [
            Operation("get_row", [array, index], [old], {"axis": axis}),
            Operation("add", [old, values], [new]),
            Operation("set_row", [array, new, index], [updated], {"axis": axis}),
        ]
        array = updated
    operations[-1].outputs = [result]
    return operations
