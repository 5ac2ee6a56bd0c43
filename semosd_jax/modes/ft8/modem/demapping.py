"""From the tones' probabilities to bit LLRs, with belief propagation on the LDPC code.

Three bits share a tone, so what is learnt of one sharpens the others (iterative demapping). The
LLRs after a few iterations order the bits better for OSD, whether or not they converge.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt8

from semosd_jax.codes.ft8 import CHECKS_OF_BIT, parity_check
from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.runtime.indexing import look_up

# Tuned on the first 12 busy slots of ft8_results.md, and on simulated bands.
_ROUNDS, _ITERATIONS, _DAMPING = 2, 2, 0.8  # OSD gets the LLRs after each round of iterations.
_WRONG_TONE = 0.01
# A run of symbols may be corrupt, with no sign of it: an operator changes the message, or another
# signal is stronger for a while. These are the ranges of data symbols that are allowed for, the
# first being empty. A row of `INTACT` is 1 outside its run. The priors are set by judgement.
_RUNS = np.array([(0, 0), (0, 10), (0, 20), (12, 34), (24, 46), (36, 58), (29, 58)])
_DATA = np.arange(len(p.DATA_SYMBOLS))[None]
INTACT = ((_RUNS[:, :1] > _DATA) | (_RUNS[:, 1:] <= _DATA)).astype(np.float32)
LOG_RUN_PRIOR = np.log([0.986, 0.005, 0.005, *[0.001] * 4], dtype=np.float32)

# The Tanner graph. A column of the first table lists a check's bits, padded with the index n.
# A column of the second lists a bit's three edges, as positions in the flattened first.
_N, _DEGREE = len(CHECKS_OF_BIT), parity_check().sum(1).max()
_BITS_OF_CHECK = np.sort(np.where(parity_check(), np.arange(_N), _N)).T[:_DEGREE].astype(np.int32)
_EDGES_OF_BIT = np.argsort(_BITS_OF_CHECK, None, "stable")[: 3 * _N].reshape(_N, 3).T


def with_errors(probability: Float[Array, "*batch tones"]) -> Float[Array, "*batch tones"]:
    """Tone probabilities mixed with uniform ones, since a tone sent may not be the message's."""
    return (1 - _WRONG_TONE) * probability + _WRONG_TONE / p.TONES


def tone_probabilities(llr: Float[Array, "count n"]) -> Float[Array, "count symbols tones"]:
    """The probability of each tone in all 79 symbols, for independent bits with these LLRs."""
    signed = llr.reshape(len(llr), -1, 1, p.BITS) * (1 - 2 * p.TONE_BITS)[None, None]
    prior = jnp.broadcast_to(p.TONE_PRIOR, (len(llr), *p.TONE_PRIOR.shape))
    return prior.at[:, p.DATA_SYMBOLS].set(with_errors(jax.nn.sigmoid(signed).prod(3)))


def _from_checks(to_checks: Float[Array, "degree checks rows"]) -> Array:
    """The LLR that each check sends to each of its bits, by the tanh rule."""
    signs = jnp.tanh(to_checks / 2)
    signs = jnp.where(jnp.abs(signs) < 1e-4, 1e-4, signs)
    others = jnp.clip(signs.prod(0, keepdims=True) / signs, -0.9999, 0.9999)
    return jnp.log((1 + others) / (1 - others))


class ToneLikelihood(NamedTuple):
    """A `fields.Likelihood` of independent symbols.

    Attributes:
      probability: The posterior probability of each tone in each data symbol.
      tries: For each start of OSD, which row of a-priori LLRs it takes and which run it erases.
    """

    probability: Float[Array, "data tones"]
    tries: Int[Array | np.ndarray, "tries 2"]

    def _demap(self, llr: Float[Array, "n rows"]) -> Float[Array, "n rows"]:
        """Each bit's extrinsic LLR from its symbol, given the LLRs of the symbol's other bits."""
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
        """The LLR of each bit, with no prior."""
        zero, one = (self.probability @ np.float32(value == p.TONE_BITS) for value in (0, 1))
        return jnp.log((zero + 1e-9) / (one + 1e-9)).ravel()

    def with_priors(self, llr: Float[Array, "rows n"]) -> Float[Array, "tries n"]:
        """The LLRs after each round of belief propagation, for each of `tries`."""
        prior = llr[self.tries[:, 0]].T
        intact = jnp.asarray(INTACT)[self.tries[:, 1]].repeat(p.BITS, 1).T
        rows = prior.shape[1]

        def iterate(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            belief, to_bits = state
            padded = jnp.pad(belief, [(0, 1), (0, 0)], constant_values=1e3)
            # A plain gather before the tanh rule's product crashes the TPU's compiler.
            to_bits = _DAMPING * _from_checks(look_up(padded, _BITS_OF_CHECK) - to_bits)
            known = prior + to_bits.reshape(-1, rows)[_EDGES_OF_BIT].sum(0)
            return known + intact * self._demap(known), to_bits

        def one_round(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
            state = jax.lax.fori_loop(0, _ITERATIONS, iterate, state)
            return state, state[0].T

        start = prior + intact * self._demap(prior), jnp.zeros((*_BITS_OF_CHECK.shape, rows))
        return jax.lax.scan(one_round, start, length=_ROUNDS)[1].reshape(-1, llr.shape[1])

    def log_ratio(self, words: UInt8[Array, "count n"]) -> Float[Array, " count"]:
        """The log of each word's likelihood over the mean likelihood of random tones."""
        return jax.nn.logsumexp(self.by_run(words), 1)

    def by_run(self, words: UInt8[Array, "count n"]) -> Float[Array, "count runs"]:
        """The terms of `log_ratio`, one for each run of symbols that may be corrupt."""
        bits = words.reshape(len(words), -1, p.BITS) != 0
        # Each bit of a symbol picks one of each pair, until its tone's term is left.
        options = list(jnp.log(p.TONES * self.probability[:, p.GRAY] + 1e-9).T[:, None])
        for bit in reversed(range(p.BITS)):
            pairs = zip(options[::2], options[1::2], strict=True)
            options = [jnp.where(bits[..., bit], one, zero) for zero, one in pairs]
        return options[0] @ INTACT.T + LOG_RUN_PRIOR[None]
