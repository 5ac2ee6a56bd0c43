"""From the tones' probabilities to bit LLRs, with belief propagation on the LDPC code.

Three bits share a tone, so what is learnt of one sharpens the others (iterative demapping). The
LLRs after a few iterations order the bits better for OSD, whether or not they converge.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt8

from semosd_jax.codes.ft8 import CHECKS_OF_BIT
from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.runtime.indexing import look_up

# Tuned on the first 12 busy slots of docs/ft8.md, and on simulated bands.
_ROUNDS, _ITERATIONS, _DAMPING = 2, 2, 0.8
_WRONG_TONE = 0.01
# A run of symbols may hold tones that are not the message's, with no sign of it: an operator
# changes the message, or another signal is stronger for a while. These are the runs of data symbols
# that are allowed for, and each row of `KEPT` marks those outside one. The shares are by judgement.
_RUNS = np.array([(0, 0), (0, 10), (0, 20), (12, 34), (24, 46), (36, 58), (29, 58)])
_DATA = np.arange(len(p.DATA_SYMBOLS))[None]
KEPT = ((_RUNS[:, :1] > _DATA) | (_RUNS[:, 1:] <= _DATA)).astype(np.float32)
LOG_KEPT_SHARES = np.log([0.986, 0.005, 0.005, *[0.001] * 4], dtype=np.float32)


def _edges() -> tuple[np.ndarray, np.ndarray]:
    """The bits of each check, padded with one past the last, and each bit's places among those."""
    bits = np.full((np.bincount(CHECKS_OF_BIT.ravel()).max(), CHECKS_OF_BIT.max() + 1), -1)
    for check in range(bits.shape[1]):
        own = np.flatnonzero(np.any(check == CHECKS_OF_BIT, 1))
        bits[:, check] = np.pad(own, (0, len(bits) - len(own)), constant_values=len(CHECKS_OF_BIT))
    places = np.argsort(bits.ravel(), kind="stable")[: CHECKS_OF_BIT.size]
    return bits.astype(np.int32), places.reshape(CHECKS_OF_BIT.shape).T.astype(np.int32)


_BITS_OF_CHECK, _EDGES_OF_BIT = _edges()


def with_errors(probability: Float[Array, "*batch tones"]) -> Float[Array, "*batch tones"]:
    """Allows that a tone is not the message's, as when an operator changes it on the air."""
    return (1 - _WRONG_TONE) * probability + _WRONG_TONE / p.TONES


def tone_probabilities(llr: Float[Array, "count n"]) -> Float[Array, "count symbols tones"]:
    """Of all 79 symbols, for independent bits."""
    signed = llr.reshape(len(llr), -1, 1, p.BITS) * (1 - 2 * p.TONE_BITS)[None, None]
    prior = jnp.broadcast_to(p.TONE_PRIOR, (len(llr), *p.TONE_PRIOR.shape))
    return prior.at[:, p.DATA_SYMBOLS].set(with_errors(jax.nn.sigmoid(signed).prod(3)))


def _from_checks(to_checks: Float[Array, "degree checks rows"]) -> Array:
    """The tanh rule."""
    signs = jnp.tanh(to_checks / 2)
    signs = jnp.where(jnp.abs(signs) < 1e-4, 1e-4, signs)
    others = jnp.clip(signs.prod(0, keepdims=True) / signs, -0.9999, 0.9999)
    return jnp.log((1 + others) / (1 - others))


class Tones(NamedTuple):
    """A `fields.Likelihood` of independent symbols.

    Attributes:
      probability: Of each tone of each data symbol.
      tries: What OSD starts from, each as a row of a-priori LLRs and a row of `KEPT`.
    """

    probability: Float[Array, "data tones"]
    tries: Int[Array | np.ndarray, "tries 2"]

    def _demap(self, llr: Float[Array, "n rows"]) -> Float[Array, "n rows"]:
        """Each bit's LLR from its tone, given these LLRs of the two others."""
        zero = jax.nn.sigmoid(llr.reshape(-1, p.BITS, llr.shape[1]))
        found = []
        for bit in range(p.BITS):
            sums = [1e-9, 1e-9]
            for tone, values in enumerate(p.TONE_BITS):
                weight = self.probability[:, tone, None]
                for other in set(range(p.BITS)) - {bit}:
                    weight = weight * (1 - zero[:, other] if values[other] else zero[:, other])
                sums[values[bit]] += weight
            found.append(jnp.log(sums[0] / sums[1]))
        return jnp.stack(found, 1).reshape(llr.shape)

    @property
    def llr(self) -> Float[Array, " n"]:
        """See `Likelihood`."""
        zero, one = (self.probability @ np.float32(value == p.TONE_BITS) for value in (0, 1))
        return jnp.log((zero + 1e-9) / (one + 1e-9)).ravel()

    def with_priors(self, llr: Float[Array, "rows n"]) -> Float[Array, "tries n"]:
        """See `Likelihood`."""
        prior = llr[self.tries[:, 0]].T
        kept = jnp.asarray(KEPT)[self.tries[:, 1]].repeat(p.BITS, 1).T
        rows = prior.shape[1]

        def iterate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            belief, to_bits = state
            padded = jnp.pad(belief, [(0, 1), (0, 0)], constant_values=1e3)
            # A plain gather before the tanh rule's product crashes the TPU's compiler.
            to_bits = _DAMPING * _from_checks(look_up(padded, _BITS_OF_CHECK) - to_bits)
            known = prior + to_bits.reshape(-1, rows)[_EDGES_OF_BIT].sum(0)
            return known + kept * self._demap(known), to_bits

        def one_round(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            state = jax.lax.fori_loop(0, _ITERATIONS, iterate, state)
            return state, state[0].T

        start = prior + kept * self._demap(prior), jnp.zeros((*_BITS_OF_CHECK.shape, rows))
        return jax.lax.scan(one_round, start, length=_ROUNDS)[1].reshape(-1, llr.shape[1])

    def log_ratio(self, words: UInt8[Array, "count n"]) -> Float[Array, " count"]:
        """See `Likelihood`."""
        return jax.nn.logsumexp(self.by_run(words), 1)

    def by_run(self, words: UInt8[Array, "count n"]) -> Float[Array, "count runs"]:
        """The terms of `log_ratio`, one for each run of symbols that may be spoilt."""
        bits = words.reshape(len(words), -1, p.BITS) != 0
        options = list(jnp.log(p.TONES * self.probability[:, p.GRAY] + 1e-9).T[:, None])
        for bit in reversed(range(p.BITS)):
            options = [
                jnp.where(bits[..., bit], b, a)
                for a, b in zip(options[::2], options[1::2], strict=True)
            ]
        return options[0] @ KEPT.T + LOG_KEPT_SHARES[None]
