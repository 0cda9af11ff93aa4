"""Counting what a program that XLA compiled for a GPU would launch and move.

The counts come from the program's text. Each kernel is charged once for what it reads
and once for what it writes, with no credit for any cache.
"""

import math
import re
from typing import NamedTuple

_COMPUTATION = re.compile(
    r"^(ENTRY )?(%\S+) \(.*?\{\n(.*?)^\}", re.DOTALL | re.MULTILINE
)
_INSTRUCTION = re.compile(r"(%\S+) = (.*?) ([\w-]+)\((.*?)\)(.*)")
_NAME = re.compile(r"%[\w.-]+")
_ARRAY = re.compile(r"\b(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
_TRIP_COUNT = re.compile(r'known_trip_count"?:\{"?n"?:"?(\d+)')

# These only name memory, and start nothing on the device.
_FREE = {
    "parameter",
    "constant",
    "tuple",
    "get-tuple-element",
    "bitcast",
    "opt-barrier",
}
# These read only as much of their first operand as they return.
_PARTIAL_READS = {"slice", "dynamic-slice", "gather"}
# These change their first operand in place, by the operand with this number.
_UPDATES = {"dynamic-update-slice": 1, "scatter": 2}


class Instruction(NamedTuple):
    name: str
    size: int  # of its result, in bytes
    operation: str
    operands: list[str]
    attributes: str

    def called(self, role: str) -> str:
        """The name of the computation that it calls in this role."""
        return _NAME.findall(self.attributes.partition(f"{role}=")[2])[0]


Computation = dict[str, Instruction]  # by name, in order; the last is the result


class Cost(NamedTuple):
    launches: int  # of kernels, copies and library calls
    bytes: int
    waits: bool  # whether the host must fetch a condition from the device


class Program:
    def __init__(self, text: str) -> None:
        self.computations: dict[str, Computation] = {}
        for is_entry, name, body in _COMPUTATION.findall(text):
            instructions = map(_instruction, _INSTRUCTION.findall(body))
            self.computations[name] = {each.name: each for each in instructions}
            if is_entry:
                self.entry = name

    def cost(self, name: str | None = None) -> Cost:
        """Of a whole call, or one computation. A loop of unknown length counts once."""
        computation = self.computations[name or self.entry]
        costs = [self.cost_of(each, computation) for each in computation.values()]
        return Cost(
            launches=sum(cost.launches for cost in costs),
            bytes=sum(cost.bytes for cost in costs),
            waits=any(cost.waits for cost in costs),
        )

    def cost_of(self, instruction: Instruction, within: Computation) -> Cost:
        operation = instruction.operation
        if operation in _FREE or operation.endswith("-done"):
            return Cost(0, 0, waits=False)
        if operation == "while":
            body = self.cost(instruction.called("body"))
            known = _TRIP_COUNT.search(instruction.attributes)
            trips = int(known[1]) if known else 1
            waits = body.waits or not known
            return Cost(trips * body.launches, trips * body.bytes, waits)
        if operation == "call":
            return self.cost(instruction.called("to_apply"))
        if operation == "fusion":
            fused = self.computations[instruction.called("calls")]
            return Cost(1, _bytes_read(fused) + _bytes_written(fused), waits=False)
        read = sum(within[operand].size for operand in instruction.operands)
        return Cost(1, read + instruction.size, waits=operation == "conditional")


def _instruction(parts: tuple[str, ...]) -> Instruction:
    name, shape, operation, operands, attributes = parts
    size = 0
    for bits, lengths in _ARRAY.findall(shape):
        count = math.prod(int(length) for length in lengths.split(",") if length)
        size += count * int(bits or 8) // 8
    return Instruction(name, size, operation, _NAME.findall(operands), attributes)


def _bytes_read(fused: Computation) -> int:
    inputs = [each for each in fused.values() if each.operation == "parameter"]
    return sum(_part_read(each, fused) for each in inputs)


def _part_read(array: Instruction, fused: Computation) -> int:
    total = 0
    for user in fused.values():
        if array.name not in user.operands:
            continue
        is_first = array.name not in user.operands[1:]
        if user.operation == "bitcast":
            total += _part_read(user, fused)
        elif is_first and user.operation in _PARTIAL_READS:
            total += user.size
        elif not (is_first and user.operation in _UPDATES):
            return array.size
    return min(total, array.size)


def _bytes_written(fused: Computation) -> int:
    def written(result: Instruction) -> int:
        if result.operation in ("tuple", "bitcast"):
            return sum(written(fused[name]) for name in result.operands)
        if result.operation in _UPDATES:
            return fused[result.operands[_UPDATES[result.operation]]].size
        return result.size

    return written(list(fused.values())[-1])
