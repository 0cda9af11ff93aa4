"""The engine that compiles a whole kernel into one vector loop, for this CPU.

A kernel is traced for a single lane. Its operations are then written out as LLVM
instructions on a vector of lanes, so a path's state stays in registers from step to
step. In the order of the work:

    program     the jaxpr as a list of operations, with calls inlined
    sparse      reverse mode's sums as updates of single rows
    sharing     what it does twice, done once
    hoisting    the arrays that no loop changes, taken out of it
    variation   which of its values differ from lane to lane
    translation the operations as instructions, through `arrays`, `shapes`, `sums`
                and `scalars`
    handler     the function around them, which XLA calls, and its `threads`
    machine     machine code, from llvmlite

docs/architecture.md has the reasons.
"""
