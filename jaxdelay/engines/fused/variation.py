"""Which values differ from lane to lane.

The others, such as the step's number or a row of a ring, are computed once for all.
"""

from collections.abc import Sequence

from jaxdelay.engines.fused.program import Loop, Program


def varying_outputs(program: Program, inputs_vary: Sequence[bool]) -> list[bool]:
    pairs = zip(program.inputs, inputs_vary, strict=True)
    varying = {variable for variable, varies in pairs if varies}
    for operation in program.operations:
        if varying.isdisjoint(operation.inputs):
            continue
        if operation.loop is None:
            varying.update(operation.outputs)
            continue
        flags = [variable in varying for variable in operation.inputs]
        results = zip(
            operation.outputs, varying_results(operation.loop, flags), strict=True
        )
        varying.update(variable for variable, varies in results if varies)
    return [variable in varying for variable in program.outputs]


def split(program: Program, inputs_vary: Sequence[bool]) -> tuple[Program, Program]:
    """The part that is the same for all lanes, and the rest.

    The first takes the inputs that do not vary. The second takes the others, and then
    the results of the first.
    """
    pairs = list(zip(program.inputs, inputs_vary, strict=True))
    shared_inputs = [variable for variable, varies in pairs if not varies]
    lane_inputs = [variable for variable, varies in pairs if varies]
    later = set(lane_inputs)
    shared, rest = [], []
    for operation in program.operations:
        if later.isdisjoint(operation.inputs):
            shared.append(operation)
        else:
            rest.append(operation)
            later.update(operation.outputs)
    needed = [*(v for operation in rest for v in operation.inputs), *program.outputs]
    handed_on = [
        v for v in dict.fromkeys(needed) if v not in later and v.constant is None
    ]
    return (
        Program(shared_inputs, shared, handed_on),
        Program(lane_inputs + handed_on, rest, program.outputs),
    )


def varying_results(loop: Loop, inputs_vary: Sequence[bool]) -> list[bool]:
    """A carried value varies if it does at the start, or after any turn of the loop."""
    flags = list(inputs_vary)
    carried = slice(loop.fixed, loop.fixed + loop.carried)
    while True:
        results = varying_outputs(loop.body, flags)
        if loop.condition and any(varying_outputs(loop.condition, flags)):
            return [True] * loop.carried  # each lane stops at a turn of its own
        pairs = zip(flags[carried], results, strict=False)
        widened = [before or after for before, after in pairs]
        if widened == flags[carried]:
            return widened + results[loop.carried :]
        flags[carried] = widened
