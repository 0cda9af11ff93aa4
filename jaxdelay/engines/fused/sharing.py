"""Doing once what a program does twice.

The drift and the diffusion are separate functions, which often hold the same sum over a
contact matrix. The writer shares single instructions, but not the loops of such a sum.
"""

from collections.abc import Hashable, Mapping

from jaxdelay.engines.fused.program import Operation, Program, Variable


def with_repeats_shared(
    program: Program, equal_inputs: Mapping[Variable, Variable] | None = None
) -> Program:
    done: dict[Hashable, Operation] = {}
    constants: dict[Hashable, Variable] = {}
    stands_for = dict(equal_inputs or {})

    def first_of(variable: Variable) -> Variable:
        if variable.constant is not None and variable not in stands_for:
            content = variable.shape, variable.dtype, variable.constant.tobytes()
            stands_for[variable] = constants.setdefault(content, variable)
        return stands_for.get(variable, variable)

    kept = []
    for operation in program.operations:
        operation.inputs = list(map(first_of, operation.inputs))
        if loop := operation.loop:
            equal = _equal_inputs(loop.body.inputs[: loop.fixed], operation.inputs)
            operation.loop = loop._replace(body=with_repeats_shared(loop.body, equal))
        earlier = done.setdefault(_identity(operation), operation)
        if earlier is operation:
            kept.append(operation)
        else:
            stands_for.update(zip(operation.outputs, earlier.outputs, strict=True))
    return Program(program.inputs, kept, list(map(first_of, program.outputs)))


def _equal_inputs(
    inside: list[Variable], outside: list[Variable]
) -> dict[Variable, Variable]:
    """For each fixed input of a loop's body, the first that gets the same value."""
    first: dict[Variable, Variable] = {}
    pairs = zip(inside, outside, strict=False)
    return {inner: first.setdefault(outer, inner) for inner, outer in pairs}


def _identity(operation: Operation) -> Hashable:
    """Equal for operations that are sure to give the same results."""
    if operation.loop:
        return operation
    identity = operation.name, *operation.inputs, *operation.params.items()
    try:
        hash(identity)
    except TypeError:  # a primitive's settings are free to be of any type
        return operation
    return identity
