"""Kernel launches, bytes and operations, read from the text of a program that XLA has compiled for a GPU."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%?([\w.-]+) = (.*?) ([a-z][\w-]*)\((.*?)\)(?:, (.*))?$")
_ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\[([\d,]*)\]")
# These launch nothing, and those after them move data without arithmetic.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier", "partition-id", "after-all"}
_FREE |= {"async-done"}
_MOVES = {"broadcast", "reshape", "transpose", "slice", "dynamic-slice", "dynamic-update-slice", "concatenate", "pad"}
# Roughly the operations in CUDA's routines for these.
_COSTLY = dict.fromkeys(("exponential", "log", "log-plus-one", "sine", "cosine", "tanh", "power"), 20)
_COSTLY |= {"divide": 8, "sqrt": 8, "rsqrt": 8}


class Instruction(NamedTuple):
    result: str
    opcode: str
    operands: list[str]
    attributes: str


class Kernel(NamedTuple):
    name: str
    launches: int
    bytes: int  # of one launch, which is taken to read each operand once and to write each result once
    wide: int  # operations of one launch on 64 bits
    narrow: int  # and on fewer


Computation = dict[str, Instruction]


def kernels(text: str, open_trips: int) -> list[Kernel]:
    """All kernels. A loop whose length depends on values counts as ``open_trips`` steps."""
    return list(_walk(_parsed(text), "ENTRY", 1, open_trips))


def step_launches(text: str) -> list[int]:
    """Of one step of each loop whose length depends on values, if it holds no other such loop."""
    module, found = _parsed(text), []
    for one in (one for computation in module.values() for one in computation.values()):
        if one.opcode == "while" and "known_trip_count" not in one.attributes:
            once, twice = (
                sum(
                    kernel.launches
                    for part in _called(one, "body|condition")
                    for kernel in _walk(module, part, 1, trips)
                )
                for trips in (1, 2)
            )
            found += [once] if once == twice else []
    return found


def _parsed(text: str) -> dict[str, Computation]:
    module: dict[str, Computation] = {}
    for line in text.splitlines():
        if head := re.match(r"(ENTRY )?%?([\w.-]+) \(.*\{$", line):
            current = module["ENTRY" if head[1] else head[2]] = {}
        elif module and (found := _INSTRUCTION.match(line)):
            current[found[1]] = Instruction(found[2], found[3], re.findall(r"%([\w.-]+)", found[4]), found[5] or "")
    return module


def _walk(module: dict[str, Computation], name: str, times: int, open_trips: int) -> Iterator[Kernel]:
    computation = module[name]
    for label, one in computation.items():
        if one.opcode == "while":
            known = re.search(r'"known_trip_count":\{"n":"(\d+)"', one.attributes)
            # XLA runs a loop of known length without its test.
            for part in _called(one, "body" if known else "body|condition"):
                yield from _walk(module, part, times * (int(known[1]) if known else open_trips), open_trips)
        elif one.opcode in ("call", "conditional", "async-start"):
            branches = re.findall(r"%([\w.-]+)", one.attributes.partition("metadata")[0])
            walks = [list(_walk(module, part, times, open_trips)) for part in branches if part in module]
            yield from max(walks, key=lambda walk: sum(kernel.launches for kernel in walk))
        elif one.opcode not in _FREE and not one.opcode.endswith("-start"):
            if one.opcode.endswith("-done"):  # The start has the operands, and repeats them in its result.
                start = computation[one.operands[0]]
                one = start._replace(result=one.result, opcode=start.opcode.removesuffix("-start"))
            inside = [module[part] for part in _called(one, "calls")] or [computation | {label: one}]
            counted = inside[0].values() if one.opcode == "fusion" else [one]
            work = [(_bits(step.result) == 64, _operations(step, inside[0])) for step in counted]
            wide, narrow = (sum(count for is_wide, count in work if is_wide == kind) for kind in (True, False))
            yield Kernel(label, times, _traffic(one, computation, inside[0]), wide, narrow)


def _called(one: Instruction, roles: str) -> list[str]:
    return re.findall(rf"\b(?:{roles})=%?([\w.-]+)", one.attributes)


def _traffic(one: Instruction, computation: Computation, inside: Computation) -> int:
    """Operands and results in full, but for an array that is updated in place or of which only slices are read."""
    moved = _bytes(one.result) + sum(_bytes(computation[operand].result) for operand in set(one.operands))
    steps = list(inside.values()) if one.opcode == "fusion" else [one]
    for step in steps:
        if step.opcode == "dynamic-update-slice" and step.result in one.result:
            moved -= 2 * _bytes(step.result) - _bytes(inside[step.operands[1]].result)
    fused = [name for name, step in inside.items() if step.opcode == "parameter"]
    for name in fused if one.opcode == "fusion" else one.operands[:1]:
        moved -= max(_bytes(inside[name].result) - _read(name, steps, inside), 0)
    return max(moved, 0)


def _read(name: str, steps: list[Instruction], inside: Computation) -> int:
    """The bytes of an array that the steps take, each counted on its own."""
    total = 0
    for step in (step for step in steps if name in step.operands):
        if step.opcode == "bitcast":
            total += _read(next(label for label, other in inside.items() if other is step), steps, inside)
        else:
            total += _bytes(step.result if step.opcode in ("slice", "dynamic-slice") else inside[name].result)
    return total or _bytes(inside[name].result)


def _operations(one: Instruction, computation: Computation) -> int:
    if one.opcode in _FREE | _MOVES:
        return 0
    if one.opcode == "reduce":
        return sum(_entries(computation[operand].result) for operand in one.operands)
    if contracted := re.search(r'lhs_contracting_dim\w*"?[=:][{\[]"?(\d+)', one.attributes):
        shape = _ARRAY.findall(computation[one.operands[0]].result)[0][1].split(",")
        return _entries(one.result) * int(shape[int(contracted[1])])
    return _entries(one.result) * _COSTLY.get(one.opcode, 1)


def _arrays(result: str) -> list[tuple[int, int]]:
    """Bits and entries of each array. Those of bytes are the scratch space of library calls."""
    return [
        (8 if kind == "pred" else int(re.sub(r"\D", "", kind)), math.prod(int(n) for n in shape.split(",") if n))
        for kind, shape in _ARRAY.findall(result)
        if kind != "s8"
    ]


def _bits(result: str) -> int:
    return max((bits for bits, _ in _arrays(result)), default=0)


def _entries(result: str) -> int:
    return max((entries for _, entries in _arrays(result)), default=0)


def _bytes(result: str) -> int:
    return sum(bits // 8 * entries for bits, entries in _arrays(result))
