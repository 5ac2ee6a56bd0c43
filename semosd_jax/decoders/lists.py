"""Decoders that also give their best few candidates, and a posterior for each bit."""

import abc
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int, UInt8

from semosd_jax.codes.linear import Code
from semosd_jax.decoders import base
from semosd_jax.decoders.search.batching import in_chunks
from semosd_jax.errors import InputError, check_integer

MAX_LIST = 2**16
LARGEST_LLR = 1e4  # Beyond any source's surprisal, yet small enough for float32 sums.


class Listed(NamedTuple):
    """The best candidates for each block, best first.

    Attributes:
      message: Their bits.
      codeword: Their codewords.
      score: The log of each one's posterior probability. What is missing from 1 is the estimated
        chance that the sent block is not in the list.
    """

    message: UInt8[Array, "*batch count k"]
    codeword: UInt8[Array, "*batch count n"]
    score: Float[Array, "*batch count"]


class SoftOutput(NamedTuple):
    """The posterior LLR of each bit of the message and of the codeword. Positive favours 0."""

    message: Float[Array, "*batch k"]
    codeword: Float[Array, "*batch n"]


class Pool(NamedTuple):
    """A search's distinct candidates in message-first order, and the mass of those it left out.

    Attributes:
      word: The codewords.
      score: The log posterior of each, up to a constant.
      rest: The log posterior mass of all other codewords, up to the same constant.
      rest_llr: The expected LLR of each bit among those others.
    """

    word: UInt8[Array, "batch count n"]
    score: Float[Array, "batch count"]
    rest: Float[Array, " batch"]
    rest_llr: Float[Array, "batch n"]


class ListDecoder(base.Decoder):
    """A decoder with lists and soft output. Both need LLRs of the right scale."""

    @abc.abstractmethod
    def pool(
        self, llr: Float[Array, "batch n"], context: Int[Array, "batch context"], count: int
    ) -> Pool:
        """At most `count` candidates for checked inputs in message-first order."""

    def candidates(
        self, llr: ArrayLike, context: ArrayLike | str | bytes | None = None, *, count: int = 8
    ) -> Listed:
        """The best `count` candidates, or all that the search has if they are fewer."""
        return self._apply(_listed, llr, context, count)

    def soft_output(
        self, llr: ArrayLike, context: ArrayLike | str | bytes | None = None, *, count: int = 64
    ) -> SoftOutput:
        """Each bit's posterior, summed over `count` candidates and an estimate for all others."""
        return self._apply(_soft, llr, context, count)

    def _apply(self, summarise: Any, llr: ArrayLike, context: Any, count: int) -> Any:
        check_integer("count", count, 1, MAX_LIST)
        values, before = base.check_inputs(self.code, llr, context)
        batch = values.shape[:-1]
        flat = [x.reshape(math.prod(batch), x.shape[-1]) for x in (values, before)]
        if not len(flat[0]):
            raise InputError(f"there is no block in LLRs of shape {values.shape}")
        result = _apply_flat(self, *flat, summarise, count)
        if not isinstance(result[-1], jax.core.Tracer) and jnp.isnan(result[-1]).any():
            raise InputError(base.BROKEN_MODEL_MESSAGE)
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), result)


@functools.partial(jax.jit, static_argnums=(3, 4))
def _apply_flat(
    decoder: ListDecoder, llr: Array, context: Array, summarise: Any, count: int
) -> Any:
    def some_blocks(llr: Array, context: Array) -> Any:
        pool = decoder.pool(llr, context, count)
        total = jnp.logaddexp(jax.nn.logsumexp(pool.score, 1), pool.rest)
        pool = pool._replace(score=pool.score - total[:, None], rest=pool.rest - total)
        return summarise(decoder.code, pool)

    llr = base.as_searched(decoder.code, llr)
    with jax.default_matmul_precision("highest"):
        return in_chunks(some_blocks, llr, context, chunk=min(32, 2048 // count))


def _listed(code: Code, pool: Pool) -> Listed:
    order = jnp.argsort(-pool.score, 1)
    word = jnp.take_along_axis(pool.word, order[..., None], 1)
    score = jnp.take_along_axis(pool.score, order, 1)
    return Listed(code.message_of(word[..., : code.k]), code.in_code_order(word), score)


def _soft(code: Code, pool: Pool) -> SoftOutput:
    def posterior(bits: Array, rest_llr: Array) -> Array:
        def mass(value: int) -> Array:
            listed = jax.nn.logsumexp(jnp.where(bits == value, pool.score[..., None], -jnp.inf), 1)
            rest = pool.rest[:, None] + jax.nn.log_sigmoid((1 - 2 * value) * rest_llr)
            return jnp.logaddexp(listed, rest)

        return mass(0) - mass(1)

    word = posterior(pool.word, pool.rest_llr)
    message = word[:, : code.k]
    if not code.is_systematic:
        message = posterior(code.message_of(pool.word[..., : code.k]), jnp.zeros_like(message))
    return SoftOutput(message, code.in_code_order(word))
