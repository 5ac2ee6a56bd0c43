"""Lists around a first estimate, for a code that does not send all of its message.

With no noisy copy of the text, the trigram's marginals say little, and a list on them often holds
only a near neighbour of the sent word: the right text but for a byte or two. Its parity fits far
better than chance, so it would pass for certain. The estimate therefore stands in for the unsent
bits, as in Sem-OSD, and the list is drawn again.

The constants were chosen on SNLI's validation text at -1 and 1 dB, with the plain encoders of the
(128, 64) polar and Reed-Muller codes.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from semosd_jax.bits import to_bits
from semosd_jax.codes.unsent import Completed
from semosd_jax.decoders.map import source as sources
from semosd_jax.decoders.map.proposals import Candidates, Prepared
from semosd_jax.decoders.search.basis import find_basis
from semosd_jax.priors.trigram import Trigram

ROUNDS = 3  # The first has no estimate.
_ESTIMATE_LLR = 1.3
# Neighbours make the untried mass larger than random parity would: by this, if no bit is sent.
UNTRIED_NATS = 4.0


def fed_back(whole: Completed, trigram: Trigram, block: Prepared, best: Candidates) -> Prepared:
    """The block with the marginals that its best message gives, if it has one yet."""
    code, is_found = whole.code, best.score[:, :1] > -jnp.inf
    signs = (1 - 2 * to_bits(best.message[:, 0]).astype(jnp.float32)) * whole.is_unsent[None]
    llr = block.llr.at[:, : code.k].add(_ESTIMATE_LLR * is_found * signs)
    marginals = sources.bit_marginals(trigram, block.source, llr, code.k)[0]
    basis = None if block.basis is None else find_basis(code, marginals)
    return block._replace(marginals=marginals, basis=basis)


def iterated(
    whole: Completed,
    trigram: Trigram,
    block: Prepared,
    listed: Callable[[Prepared], Candidates],
    count: int,
) -> Candidates:
    """The best `count` of `ROUNDS` lists, each fed by those before it."""

    def one_round(_: Array, best: Candidates) -> Candidates:
        return best.join(listed(fed_back(whole, trigram, block, best))).distinct(count)

    start = Candidates.empty(whole.code, len(block.llr), count)
    return jax.lax.fori_loop(0, ROUNDS, one_round, start)


def one_byte_away(message: Int[Array, "batch bytes"]) -> Int[Array, "batch count bytes"]:
    """Every message that differs in one byte."""
    changes = np.kron(np.eye(message.shape[1], dtype=np.int32), np.arange(1, 256)[:, None])
    return message[:, None] ^ changes.astype(np.int32)[None]
