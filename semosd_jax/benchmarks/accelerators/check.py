"""Compiles programs for a target, and counts what would be slow there."""

import math
import re
import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax

from semosd_jax.benchmarks.accelerators.programs import PROGRAMS
from semosd_jax.benchmarks.accelerators.targets import TARGETS, devices_of
from semosd_jax.errors import check_choice, summary
from semosd_jax.runtime import devices

# A line of HLO: the result's name and shape, the operation, and the rest.
_OPERATION = re.compile(r"^\s*(?:ROOT )?%?(\S+) = \(?\w+\[([\d,]*)\].*? ([a-z-]+)\((.*)$", re.M)


class Compilation(NamedTuple):
    """One part of a program, compiled for one target. It passes unless it has a `fault`."""

    target: str
    program: str
    part: str
    fault: str = ""
    seconds: float = math.nan  # CPU time, to trace and compile it.
    memory: int = 0  # Bytes on each device: arguments, results, buffers and code.
    text: str = ""  # The compiled HLO.


def operations(text: str) -> tuple[int, int, int, int]:
    """The loops, sorts, gathered indices and scattered ones in HLO. A loop's body counts once."""
    found = _OPERATION.findall(text)
    shapes = {name: [int(size) for size in shape.split(",") if size] for name, shape, *_ in found}

    def indices(wanted: str) -> int:
        total = 0
        for rest in (rest for _, _, kind, rest in found if kind == wanted):
            operands = [own.lstrip("%") for own in rest.partition("), ")[0].split(", ")]
            axis = int(re.findall(r"index_vector_dim=(\d+)", rest)[0])
            shape = shapes[operands[len(operands) // 2]]
            total += math.prod(shape[:axis] + shape[axis + 1 :])
        return total

    kinds = [kind for _, _, kind, _ in found]
    return kinds.count("while"), kinds.count("sort"), indices("gather"), indices("scatter")


def _compile(target: str, program: str) -> Iterator[Compilation]:
    began = time.process_time()
    for part, lowered in PROGRAMS[program]():
        try:
            compiled = lowered.compile()
        except jax.errors.JaxRuntimeError as error:
            yield Compilation(target, program, part, f"does not compile: {summary(error)}")
        else:
            seconds, own = time.process_time() - began, compiled.memory_analysis()
            memory = own.argument_size_in_bytes + own.output_size_in_bytes - own.alias_size_in_bytes
            memory += own.temp_size_in_bytes + own.generated_code_size_in_bytes
            fault = "does not fit" if memory > TARGETS[target].memory else ""
            yield Compilation(target, program, part, fault, seconds, memory, compiled.as_text())
        began = time.process_time()


def check(targets: Iterable[str], programs: list[str]) -> Iterator[Compilation]:
    """Each part of each program on each target, as soon as it is compiled."""
    for program in programs:
        check_choice("program", program, tuple(PROGRAMS))
    for target, absent in [(name, devices_of(name)) for name in targets]:
        with devices.compiling_for(absent):
            for program in programs:
                yield from _compile(target, program)
