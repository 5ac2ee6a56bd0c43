"""The success and discard rules of PB-OSD (Yue, Shirvanimoghaddam, Park, Park, Vucetic and Li,
"Probability-based ordered-statistics decoding for short block codes", 2021).

Both take the LLRs as true and the bits as independent.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import special

from semosd_jax.decoders.base import log_evidence
from semosd_jax.decoders.search.patterns import bit_pattern_count
from semosd_jax.decoders.search.products import Moves
from semosd_jax.runtime.indexing import pick

SUCCESS = 0.999
PROMISE = 0.0005  # Tuned to add a few per cent of errors at most.


class Rules(NamedTuple):
    """What PB-OSD's success and discard rules need of each block.

    Attributes:
      log_clean: log P(no error in the basis).
      evidence: `log_evidence` of the check bits.
      mean_weight: The check bits' mean reliability.
      mismatches: P(at most j check bits are wrong), for each j.
      least_promise: The threshold of the discard rule.
    """

    log_clean: Float[Array, " batch"]
    evidence: Float[Array, " batch"]
    mean_weight: Float[Array, " batch"]
    mismatches: Float[Array, "batch counts"]
    least_promise: Float[Array, " batch"]

    @classmethod
    def of(cls, moves: Moves, checks: int, order: int) -> "Rules":
        """The rules for a basis, whose weights must not have been capped."""
        k = moves.idle
        cost, weight = moves.cost[:, :k], moves.weight[:, -checks:]
        beyond_order = _binomial(k, jax.nn.sigmoid(-cost).mean(1))[:, order + 1 :].sum(1)
        return cls(
            jax.nn.log_sigmoid(cost).sum(1),
            log_evidence(weight),
            jnp.maximum(weight.mean(1), 1e-30),
            jnp.cumsum(_binomial(checks, jax.nn.sigmoid(-weight).mean(1)), 1),
            PROMISE * jnp.sqrt(beyond_order / float(bit_pattern_count(k, order))),
        )

    def succeeded(
        self, distance: Float[Array, " batch"], cost: Float[Array, " batch"]
    ) -> Bool[Array, " batch"]:
        """Whether a candidate at `distance`, whose pattern has `cost`, is likely enough.

        A right pattern leaves the channel's errors in the check bits, a wrong one random bits.
        """
        wrong = -jnp.expm1(self.log_clean - cost)
        odds = self.log_clean + self.evidence - distance - jnp.log(wrong)
        return odds >= math.log(SUCCESS / (1 - SUCCESS))

    def promising(
        self, distance: Float[Array, " batch"], cost: Float[Array, " batch"]
    ) -> Bool[Array, " batch"]:
        """Whether a pattern of this `cost` has a fair chance to beat `distance`."""
        checks = self.mismatches.shape[1] - 1
        allowed = jnp.clip((distance - cost) / self.mean_weight, 0, checks).astype(jnp.int32)
        by_chance = jnp.asarray(special.bdtr(np.arange(checks + 1), checks, 0.5), jnp.float32)
        right = jnp.exp(self.log_clean - cost)
        promise = right * pick(self.mismatches, allowed) + (1 - right) * by_chance[allowed]
        return promise >= self.least_promise


def _binomial(trials: int, chance: Float[Array, " batch"]) -> Float[Array, "batch counts"]:
    count = np.arange(trials + 1, dtype=np.float32)[None]
    ways = -special.betaln(count + 1, trials - count + 1) - math.log(trials + 1)
    chance = jnp.maximum(chance, 1e-30)[:, None]
    return jnp.exp(ways + count * jnp.log(chance) + (trials - count) * jnp.log1p(-chance))
