"""Ordered statistics decoding (Fossorier and Lin, 1995)."""

import dataclasses

from jaxtyping import Array, Float, Int, UInt8

from semosd_jax.codes.linear import Code
from semosd_jax.decoders import base, lists
from semosd_jax.decoders.search import patterns
from semosd_jax.decoders.search.bit_flips import batch_limit, check_search, search_bits
from semosd_jax.decoders.search.nearest import MAX_LISTED_PATTERNS, nearest


def order_for(code: Code, order: int | None) -> int:
    """`order`, or for None the default that all decoders share, so that they compare fairly."""
    return min(3 if code.k <= 64 else 2, code.k) if order is None else order


@dataclasses.dataclass(frozen=True)
class OSD(lists.ListDecoder):
    """The likeliest codeword within `order` flips of the most reliable basis.

    Attributes:
      code: Any binary linear code.
      order: From 0 to k, where it is maximum-likelihood decoding. Default: 3, or 2 if k > 64.
      search: `exact` returns what an exhaustive search would; `pb` stops by PB-OSD's rules.
    """

    code: Code = base.static()
    order: int = base.static(None)
    search: str = base.static("exact")

    reads_context = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", order_for(self.code, self.order))
        check_search(self.code, self.order, self.search)

    @property
    def batch_size(self) -> int:
        """How many blocks to decode at once: fewer at a high order."""
        return min(4 * super().batch_size, batch_limit(self.code, self.order))

    def decode_batch(
        self, llr: Float[Array, "batch n"], context: Int[Array, "batch context"]
    ) -> tuple[UInt8[Array, "batch n"], base.Diagnostics]:
        """See `Decoder`."""
        found = search_bits(self.code, llr, self.order, self.search)
        return found.word, base.diagnose(len(llr), patterns=found.patterns, scored=found.scored)

    def pool(
        self, llr: Float[Array, "batch n"], context: Int[Array, "batch context"], count: int
    ) -> lists.Pool:
        """The nearest of every pattern up to the order, whatever `search` is."""
        what = f"a list at order {self.order} on {self.code.name}"
        tried = patterns.bit_pattern_count(self.code.k, self.order)
        patterns.check_pattern_count(tried, MAX_LISTED_PATTERNS, what, "lower the order")
        found = nearest(self.code, llr, self.order, count)
        score = -base.distance(llr[:, None], found.word)
        return lists.Pool(found.word, score, found.rest, found.rest_llr)
