"""What became of each block of a batch."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from semosd_jax.codes.linear import Code
from semosd_jax.decoders.base import Decoded, Diagnostics, check_model_output
from semosd_jax.errors import InputError
from semosd_jax.montecarlo.results.point_files import Failures
from semosd_jax.montecarlo.results.tally import Tally

FAULTS = {1: "the channel returned NaN", 2: "a decoder returned values other than 0 and 1"}


class Verdict(NamedTuple):
    """Each block's output compared with what was sent: all that is fetched from the devices."""

    wrong: Any  # The output is not the sent codeword, or HARQ gave the block up.
    bit_errors: Any  # In its message.
    likelier: Any  # On random bits: it is a codeword that the channel favours over the sent one.
    fault: Any  # A key of `FAULTS`, or 0.
    diagnostics: Diagnostics
    transmissions: Any = None  # Under HARQ.
    undetected: Any = None  # Under HARQ: it is wrong, and was accepted.


class Outcomes(NamedTuple):
    """A decoded batch. Its arrays have an entry for each block, by trial and then by place in it.

    Attributes:
      trial: The number of the block's trial.
      sentence: The number of its sentence.
      verdict: Its output compared with what was sent.
      failures: Fetches the wrong blocks, numbered within the batch.
      seconds: The batch's share of the decoding time.
      unavoidable: The errors that a perfect search would make too, or None if that is unknown.
      weights: Under importance sampling, the arguments of `Weighted.plus`.
    """

    trial: np.ndarray
    sentence: np.ndarray
    verdict: Verdict
    failures: Callable[[], Failures]
    seconds: float
    unavoidable: np.ndarray | None = None
    weights: tuple[np.ndarray, ...] = ()

    def first_uncounted(self, tally: Tally) -> int:
        """The number of the batch's first block that is not in `tally`."""
        return int(np.searchsorted(self.trial, tally.trials)) + tally.part_trial


@functools.partial(jax.jit, static_argnums=(0, 1))
def judge(
    code: Code, is_uniform: bool, message: Array, word: Array, llr: Array, result: Decoded
) -> Verdict:
    """Compares a decoder's output with what was sent, which `is_uniform` if it is random bits."""
    differs = result.codeword != word
    lead = jnp.where(differs, llr * (1 - 2 * word.astype(jnp.float32)), 0).sum(1)
    is_codeword = (code.encode(result.message) == result.codeword).all(1)
    return Verdict(
        differs.any(1),
        (result.message != message).sum(1, dtype=jnp.int32),
        (lead < 0) & is_codeword if is_uniform else jnp.zeros(len(llr), bool),
        jnp.where(result.codeword.max(1) > 1, 2, jnp.isnan(llr).any(1)).astype(jnp.uint8),
        result.diagnostics,
    )


def check(verdict: Verdict) -> None:
    """Refuses output that would be counted wrongly. Under `jit` nothing could be raised."""
    if verdict.fault.any():
        raise InputError(FAULTS[verdict.fault.max()])
    check_model_output(np.asarray(verdict.diagnostics.patterns))
    confidence = verdict.diagnostics.confidence
    if confidence is not None and not ((confidence >= 0) & (confidence <= 1)).all():
        raise InputError("a decoder returned a confidence outside 0 to 1")


def by_trial(steps: Sequence[Any], kept: Bool[np.ndarray, "trials steps"]) -> Any:
    """Joins pytrees, each with one block of every trial, into one of the `kept` blocks in order."""
    return jax.tree.map(lambda *columns: np.stack(columns, 1)[kept], *steps)
