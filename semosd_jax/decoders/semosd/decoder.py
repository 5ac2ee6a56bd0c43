"""Semantic ordered statistics decoding (Yue, Vucetic and Li), batched and compiled.

`semosd_jax/reference.py` states the same Algorithm 1 plainly.
"""

import dataclasses
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt8

from semosd_jax.bits import byte_costs, to_bytes
from semosd_jax.codes.linear import Code
from semosd_jax.codes.unsent import completed
from semosd_jax.decoders import base
from semosd_jax.decoders.osd import order_for
from semosd_jax.decoders.protocols import Predicting
from semosd_jax.decoders.search import patterns
from semosd_jax.decoders.search.batching import in_chunks, select
from semosd_jax.decoders.search.bit_flips import batch_limit, check_search, search_bits
from semosd_jax.decoders.search.byte_swaps import MAX_BYTE_PATTERNS, search_bytes
from semosd_jax.decoders.semosd import fusion, surprisal
from semosd_jax.errors import check_choice, check_integer, check_range
from semosd_jax.priors import protocols, weights
from semosd_jax.priors.denoiser import Denoiser
from semosd_jax.runtime.devices import for_backend

_SMALL_MODEL = 10_000_000  # Parameters.


@dataclasses.dataclass(frozen=True, eq=False)
class SemOSD(Predicting):
    """OSD on channel LLRs fused with a denoiser's view of the text, as published.

    A message bit that the encoder does not send is searched as an erased bit, and the denoiser
    reads plain OSD's estimate of it.

    Attributes:
      code: A code whose k is a multiple of 8.
      order: The paper's m: the most bits that a bit pattern flips. Default: as for `OSD`.
      alpha: The channel's weight against the prior's, from 0 to 1.
      omega: The most bytes that a byte pattern replaces.
      top_t: The paper's T: alternatives for each byte.
      families: `both`, or `bits` or `bytes` alone as in the paper's ablations.
      search: `exact` or `pb`, as for `OSD`. A block that `pb` settles skips the byte family.
      prior: Any `Prior`. Default: the bundled `quick`.
    """

    code: Code = base.static()
    order: int = base.static(None)
    alpha: float = base.static(0.5)
    omega: int = base.static(2)
    top_t: int = base.static(16)
    families: str = base.static("both")
    search: str = base.static("exact")
    prior: protocols.Prior | None = dataclasses.field(default=None, repr=False)

    def __post_init__(self) -> None:
        completed(self.code).code.check_whole_bytes()
        object.__setattr__(self, "order", order_for(self.code, self.order))
        check_search(self.code, self.order, self.search)
        check_range("alpha", self.alpha, 0, 1)
        check_integer("omega", self.omega, 0)
        check_integer("top_t", self.top_t, 1, 255)
        check_choice("families", self.families, ("both", "bits", "bytes"))
        if self.families != "bits":
            what = f"the byte family on {self.code.name}"
            patterns.check_pattern_count(
                self._byte_patterns, MAX_BYTE_PATTERNS, what, "lower omega or top_t"
            )
        prior = weights.load_denoiser() if self.prior is None else self.prior
        # Revision 2 is the `quick` prior and 3 is unsent bits. Other counts go on from revision 1.
        if not self.code.is_systematic:
            object.__setattr__(self, "revision", 3)
        elif isinstance(prior, Denoiser) and prior.config == weights.load_denoiser().config:
            object.__setattr__(self, "revision", 2)
        object.__setattr__(self, "prior", protocols.as_pytree(prior, ("__call__",)))

    @property
    def _byte_patterns(self) -> int:
        count = completed(self.code).code.message_bytes
        return patterns.byte_pattern_count(count, min(self.omega, count), self.top_t)

    @property
    def batch_size(self) -> int:
        """How many blocks to decode at once: fewer at a high order or with a large model."""
        large = sum(leaf.size for leaf in jax.tree.leaves(self.prior)) > _SMALL_MODEL
        most = for_backend(16) if large else super().batch_size
        return min(most, batch_limit(self.code, self.order))

    def surprisal(self, sentences: Sequence[bytes]) -> Float[np.ndarray, " blocks"]:
        """See `Predicting`. A full batch means a prior small enough to ask about every block."""
        prior = self.prior if self.batch_size >= 1024 else None
        return surprisal.of_blocks(sentences, self.code.message_bytes, prior)

    def decode_batch(
        self, llr: Float[Array, "batch n"], context: Int[Array, "batch context"]
    ) -> tuple[UInt8[Array, "batch n"], base.Diagnostics]:
        """See `Decoder`."""
        whole, batch = completed(self.code), len(llr)
        code, sent, llr = whole.code, llr, whole.with_erasures(llr)
        noisy, word = base.hard_decision(llr[:, : code.k]), None
        work, settled = jnp.zeros((2, batch), jnp.int32), jnp.zeros(batch, bool)
        if not self.code.is_systematic:
            plain = search_bits(self.code, sent, self.order, self.search)
            estimate = self.code.message_of(plain.word[:, : self.code.k])
            estimate = jnp.pad(estimate, [(0, 0), (0, code.k - self.code.k)])
            noisy = jnp.where(whole.is_unsent[None], estimate, noisy)
            word, work = code.append_parity(estimate), jnp.stack([plain.patterns, plain.scored])
        fused, ranked = in_chunks(self._fuse, llr, noisy, context, chunk=4096 // code.k)
        if self.families != "bytes":
            found = search_bits(code, fused, self.order, self.search)
            work, settled = work + jnp.stack([found.patterns, found.scored]), found.succeeded
            word = found.word if word is None else _nearer(fused, found.word, word)
        if self.families != "bits":
            word = search_bytes(code, fused, ranked, self.omega, word, ~settled)
            work += ~settled[None] * self._byte_patterns
        assert word is not None
        count = jnp.where(jnp.isnan(fused).any(1), base.BROKEN_MODEL, work[0])
        told = base.diagnose(batch, patterns=count, used_model=True, scored=work[1])
        return whole.as_sent(word), told

    def _fuse(
        self,
        llr: Float[Array, "batch n"],
        noisy: UInt8[Array, "batch k"],
        context: Int[Array, "batch context"],
    ) -> tuple[Float[Array, "batch n"], Int[Array, "batch bytes alternatives+1"]]:
        """Lines 1 to 3 and 7 of Algorithm 1: the fused LLRs, and each byte's best values."""
        assert self.prior is not None
        text = (self.code.k - self.code.crc_bits) // 8
        read = to_bytes(noisy[:, : 8 * text]).astype(jnp.int32)
        log_prior = protocols.checked_log_probs(self.prior(context, read), (*read.shape, 256))
        if self.code.crc_bits:  # No model knows a CRC, so the channel gets all the weight there.
            by_channel = -byte_costs(llr[:, 8 * text : noisy.shape[1]]).clip(max=60)
            log_prior = jnp.concatenate([log_prior, by_channel], 1)
        scores = fusion.fuse_bytes(llr, log_prior, self.alpha)
        ranked = fusion.best_values(scores, self.top_t + 1)
        return fusion.fuse_bits(llr, log_prior, self.alpha), ranked


def _nearer(llr: Float[Array, "batch n"], one: Array, other: Array) -> UInt8[Array, "batch n"]:
    return select(base.distance(llr, one) <= base.distance(llr, other), one, other)
