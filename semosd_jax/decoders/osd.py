"""Ordered statistics decoding (Fossorier and Lin, 1995)."""

import dataclasses

from jaxtyping import Array, Float, Int, UInt8

from semosd_jax.codes.linear import Code
from semosd_jax.decoders import base
from semosd_jax.decoders.search import batch_limit, check_search, search_bits


@dataclasses.dataclass(frozen=True)
class OSD(base.Decoder):
    """The likeliest codeword within `order` flips of the most reliable basis.

    Attributes:
      code: Any binary linear code.
      order: From 0 to k, where it is maximum-likelihood decoding.
      search: `exact` returns what an exhaustive search would; `pb` stops by PB-OSD's rules.
    """

    code: Code = base.static()
    order: int = base.static(2)
    search: str = base.static("exact")

    def __post_init__(self) -> None:
        check_search(self.code, self.order, self.search)

    @property
    def batch_size(self) -> int:
        """Smaller at a high order."""
        return min(super().batch_size, batch_limit(self.code, self.order))

    def decode_batch(
        self, llr: Float[Array, "batch n"], context: Int[Array, "batch context"]
    ) -> tuple[UInt8[Array, "batch n"], base.Diagnostics]:
        """See `Decoder`."""
        found = search_bits(self.code, llr, self.order, self.search)
        return found.word, base.diagnose(len(llr), patterns=found.patterns)
