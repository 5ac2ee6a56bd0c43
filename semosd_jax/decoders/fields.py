"""MAP decoding of messages made of bit fields, under any prior that JAX can trace.

The prior proposes whole messages, and a-priori LLRs that OSD completes to codewords. Each
candidate m then has the weight P(m) L(m), where L is the likelihood over its mean for random bits.
Messages outside the list keep their weight too: their check bits are taken to be random, so they
count with the likelihood of their message bits alone.
"""

import dataclasses
import math
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, UInt8

from semosd_jax.codes.linear import Code
from semosd_jax.decoders import base
from semosd_jax.decoders.osd import order_for
from semosd_jax.decoders.search.batching import in_chunks
from semosd_jax.decoders.search.bit_flips import batch_limit, check_search, search_bits
from semosd_jax.errors import InputError
from semosd_jax.runtime.indexing import argmin

FIXED = 1e4  # Stands for an infinite a-priori LLR, and leaves float32 sums their precision.


class Proposals(NamedTuple):
    """Where a prior wants the decoder to look, for one block.

    Attributes:
      messages: Whole messages, which are scored as they are. There may be none, or repeats.
      llr: Rows of a-priori LLRs, at least one, each of which OSD completes. Positive favours 0,
        infinity fixes a bit and 0 leaves it free.
      log_weight: The log of the prior probability that each row stands for, apart from
        `messages`. The confidence takes this mixture for the prior of all that is not listed.
    """

    messages: UInt8[Array, "whole k"]
    llr: Float[Array, "rows k"]
    log_weight: Float[Array, " rows"]


class FieldPrior(Protocol):
    """A distribution over messages of k bits. JAX must be able to trace its methods."""

    def log_prob(self, messages: UInt8[Array, "count k"]) -> Float[Array, " count"]:
        """The log probability of each message."""

    def propose(self, llr: Float[Array, " k"]) -> Proposals:
        """`Proposals` of a fixed shape, given the channel's LLRs of one block's message bits."""


class Likelihood(Protocol):
    """What the search needs of one received block. A channel with memory brings its own."""

    @property
    def llr(self) -> Float[Array, " n"]:
        """The LLRs with no prior."""

    def with_priors(self, llr: Float[Array, "rows n"]) -> Float[Array, "tries n"]:
        """The reliabilities that OSD starts from: one or more for each row of a-priori LLRs."""

    def log_ratio(self, words: UInt8[Array, "count n"]) -> Float[Array, " count"]:
        """The log of each word's likelihood over the mean likelihood of random bits."""


class Memoryless(NamedTuple):
    """The `Likelihood` of independent bits."""

    llr: Float[Array, " n"]

    def with_priors(self, llr: Float[Array, "rows n"]) -> Float[Array, "rows n"]:
        """See `Likelihood`."""
        return llr + self.llr[None]

    def log_ratio(self, words: UInt8[Array, "count n"]) -> Float[Array, " count"]:
        """See `Likelihood`."""
        return base.log_evidence(self.llr) - base.distance(self.llr[None], words)


class Shortlist(NamedTuple):
    """Different codewords, best first. Spare places have a log prior of minus infinity."""

    words: UInt8[Array, "count n"]
    log_prior: Float[Array, " count"]
    proposals: Proposals


def shortlist(
    code: Code, prior: FieldPrior, likelihood: Likelihood, order: int, count: int
) -> Shortlist:
    """The `count` best candidates for one block, in message-first order."""
    proposals = _checked(prior.propose(likelihood.llr[: code.k]), code.k)
    starts = likelihood.with_priors(jnp.pad(proposals.llr, [(0, 0), (0, code.n - code.k)]))
    completed = search_bits(code, starts, order, "exact").word
    words = jnp.concatenate([completed, code.append_parity(proposals.messages)])
    log_prior = jnp.asarray(prior.log_prob(words[:, : code.k]), jnp.float32)
    if log_prior.shape != words.shape[:1]:
        raise InputError(f"log_prob gives one value a message, not shape {log_prior.shape}")

    def take_best(score: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
        best = argmin(-score)
        is_same = (words[:, : code.k] == words[best, None, : code.k]).all(1)
        own = jnp.where(score[best] == -jnp.inf, -jnp.inf, log_prior[best])
        return jnp.where(is_same, -jnp.inf, score), (words[best], own)

    _, (best, own) = jax.lax.scan(take_best, log_prior + likelihood.log_ratio(words), length=count)
    return Shortlist(best, jnp.where(jnp.isnan(log_prior).any(), jnp.nan, own), proposals)


def log_unlisted(found: Shortlist, llr: Float[Array, " k"]) -> Float[Array, " rows"]:
    """For each row of proposals, the log weight of its messages that are not in the list."""
    rows, k = found.proposals.llr, len(llr)
    zero, one = (jax.nn.log_sigmoid(s * rows) + jax.nn.log_sigmoid(s * llr)[None] for s in (1, -1))
    whole = jnp.logaddexp(zero, one).sum(1)
    listed = jnp.where(found.words[:, None, :k], one[None], zero[None]).sum(2) - whole[None]
    share = jnp.where(found.log_prior[:, None] > -jnp.inf, jnp.exp(listed), 0).sum(0)
    return found.proposals.log_weight + k * math.log(2) + whole + jnp.log1p(-jnp.minimum(share, 1))


def _checked(proposals: tuple[ArrayLike, ...], k: int) -> Proposals:
    if not isinstance(proposals, Proposals):
        raise InputError(f"propose returns Proposals, not a {type(proposals).__name__}")
    messages, llr, weight = (jnp.asarray(x) for x in proposals)
    messages = messages if messages.size else messages.reshape(0, k)
    if (
        messages.shape[1:] != (k,)
        or llr.shape != (weight.size, k)
        or weight.ndim != 1
        or not llr.size
    ):
        raise InputError(
            f"Proposals have shapes [whole, {k}], [rows, {k}] and [rows] with at least one row, "
            f"not {messages.shape}, {llr.shape} and {weight.shape}"
        )
    llr = jnp.clip(llr.astype(jnp.float32), -FIXED, FIXED)
    return Proposals((messages != 0).astype(jnp.uint8), llr, weight.astype(jnp.float32))


@dataclasses.dataclass(frozen=True)
class FieldMAP(base.Decoder):
    """The most probable message under a prior over its bits, among those that the prior leads to.

    It takes the LLRs as true, and gives a confidence.

    Attributes:
      code: Any systematic binary linear code.
      prior: A `FieldPrior`.
      order: Of the OSD that completes each row of a-priori LLRs. Default: as for `OSD`.
    """

    code: Code
    prior: FieldPrior
    order: int = base.static(None)

    reads_context = False
    gives_confidence = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", order_for(self.code, self.order))
        check_search(self.code, self.order, "exact")
        if not self.code.is_systematic:
            raise InputError(
                f"{self.code.name} is not systematic, so a prior on the message says nothing of "
                "single bits of the codeword: use a systematic encoder"
            )
        if not all(callable(getattr(self.prior, name, None)) for name in ("log_prob", "propose")):
            raise InputError("a prior over fields has the methods log_prob and propose")

    @property
    def batch_size(self) -> int:
        """How many blocks to decode at once: fewer at a high order."""
        return min(super().batch_size, batch_limit(self.code, self.order))

    def decode_batch(
        self, llr: Float[Array, "batch n"], context: Int[Array, "batch context"]
    ) -> tuple[UInt8[Array, "batch n"], base.Diagnostics]:
        """See `Decoder`."""

        def one_block(llr: Array) -> tuple[Array, Array, Array]:
            likelihood = Memoryless(jnp.clip(llr, -100 * FIXED, 100 * FIXED))
            found = shortlist(self.code, self.prior, likelihood, self.order, 8)
            listed = found.log_prior + likelihood.log_ratio(found.words)
            unlisted = log_unlisted(found, likelihood.llr[: self.code.k])
            total = jax.nn.logsumexp(jnp.concatenate([listed, unlisted]))
            confidence = jnp.where(listed[0] == -jnp.inf, 0, jnp.exp(listed[0] - total))
            tried = np.int32(len(found.proposals.messages) + len(found.proposals.llr))
            is_broken = jnp.isnan(total) & ~jnp.isnan(llr).any()
            return found.words[0], confidence, jnp.where(is_broken, base.BROKEN_MODEL, tried)

        word, confidence, tried = in_chunks(jax.vmap(one_block), llr, chunk=32)
        return word, base.diagnose(len(llr), patterns=tried, confidence=confidence)
