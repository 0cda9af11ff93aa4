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


def varying_results(loop: Loop, inputs_vary: Sequence[bool]) -> list[bool]:
    """A carried value varies if it does at the start, or after any turn of the loop."""
    flags = list(inputs_vary)
    carried = slice(loop.fixed, loop.fixed + loop.carried)
    while True:
        results = varying_outputs(loop.body, flags)
        pairs = zip(flags[carried], results, strict=False)
        widened = [before or after for before, after in pairs]
        if widened == flags[carried]:
            return widened + results[loop.carried :]
        flags[carried] = widened
