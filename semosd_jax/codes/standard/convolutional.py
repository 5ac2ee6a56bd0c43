"""Feedforward convolutional codes of rate 1/r, terminated or tail-biting."""

import dataclasses
import re

import numpy as np

from semosd_jax.codes import gf2
from semosd_jax.codes.linear import Code, Design, check_size
from semosd_jax.errors import InputError, check_integer

DEFAULT_GENERATORS = "133,171"
_MAX_MEMORY = 15


def convolutional_code(family: str, k: int, generators: str) -> Code:
    """The terminated (`conv`) or tail-biting (`tbcc`) code for k message bits.

    A generator's highest bit taps the newest input, as in MATLAB and Sionna. Each step sends one
    bit of each generator, in the order given.
    """
    taps = _taps(generators)
    memory, shown = len(taps[0]) - 1, ",".join(f"{int(own, 2):o}" for own in taps)
    name, steps = f"{family}{k} ({shown})", k + memory * (family == "conv")
    check_integer(f"the message length of {name}", k, 1 if family == "conv" else memory + 1)
    check_size(name, steps * len(taps))
    first = np.zeros((steps, len(taps)), np.uint8)
    first[: memory + 1] = np.array([list(own) for own in taps], np.uint8).T
    generator = np.stack([np.roll(first, delay, 0).ravel() for delay in range(k)])
    if gf2.rank(generator) < k:
        raise InputError(
            f"two messages of {name} have one codeword: its generators have a common factor"
        )
    ending = f"terminated by {memory} zeros" if family == "conv" else "tail-biting"
    origin = f"constraint length {memory + 1}, {ending}"
    code = Code.from_generator(generator, name)
    return dataclasses.replace(code, origin=origin, design=Design(family, taps))


def _taps(generators: str) -> tuple[str, ...]:
    """Octal generators as strings of binary digits, all as long as the longest."""
    parts = [part.strip() for part in str(generators).split(",")]
    if len(parts) < 2 or not all(re.fullmatch(r"0*[1-7][0-7]{0,9}", part) for part in parts):
        raise InputError(
            f'generators are two or more octal numbers in one string, as "133,171", '
            f"not {generators!r:.40}"
        )
    values = [int(part, 8) for part in parts]
    length = max(values).bit_length()
    check_integer(f"the memory of the generators {generators:.40}", length - 1, 1, _MAX_MEMORY)
    return tuple(f"{value:0{length}b}" for value in values)
