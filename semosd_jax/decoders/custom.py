"""A decoder from a function."""

from collections.abc import Callable
from typing import Any

from jaxtyping import Array, Float, Int, UInt8

from semosd_jax.codes.linear import Code
from semosd_jax.decoders import base
from semosd_jax.errors import InputError


class Function(base.Decoder):
    """The decoder that `as_decoder` makes of a user's function."""

    def __init__(self, code: Code, function: Callable[[Array, Array], Any]) -> None:
        self.code, self.function = code, function

    def decode_batch(
        self, llr: Float[Array, "batch n"], context: Int[Array, "batch context"]
    ) -> tuple[UInt8[Array, "batch n"], base.Diagnostics]:
        """See `Decoder`."""
        found = self.function(self.code.in_code_order(llr), context)
        if isinstance(found, base.Decoded):
            found = found.codeword, found.diagnostics
        word, diagnostics = base.checked_output(found, llr.shape)
        return self.code.message_first(word), diagnostics


def as_decoder(code: Code, function: Callable[[Array, Array], Any]) -> base.Decoder:
    """A decoder that runs wherever ours do, from a function that JAX can trace.

    Args:
      code: The code.
      function: `function(llr, context)` takes LLRs `[batch, n]` in the code's own column order and
        the bytes before each block `[batch, 64]`, padded with -1 on the left. It returns codewords
        `[batch, n]` of 0 and 1, or those and `Diagnostics`, or another decoder's `Decoded`.
    """
    if not isinstance(code, Code) or not callable(function):
        raise InputError("as_decoder takes a Code, then a function(llr, context)")
    return Function(code, function)
