"""Bursts of Gaussian noise from a two-state Markov chain (paper, section II-B)."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, UInt8

from semosd_jax.channels.bpsk import add_noise
from semosd_jax.errors import InputError, check_choice, check_range

RECEIVERS = ("average", "hmm", "genie")


@dataclasses.dataclass(frozen=True)
class GilbertElliott:
    """Bursts of noise. A two-state chain steps once a bit, and starts each block stationary.

    Attributes:
      bad_fraction: The stationary probability of the bad state.
      burst_bits: The mean stay in the bad state, in bits.
      variance_ratio: The bad state's noise variance over the good state's.
      receiver: `average` knows only the mean variance, as in the paper. `hmm` also knows the
        three parameters above and infers the state. `genie` is told the state.
    """

    bad_fraction: float = 0.1
    burst_bits: float = 16.0
    variance_ratio: float = 100.0
    receiver: str = "average"

    def __post_init__(self) -> None:
        check_range("bad_fraction", self.bad_fraction, 0, 0.999)
        check_range("burst_bits", self.burst_bits, 1, 1e6)
        check_range("variance_ratio", self.variance_ratio, 1, 1e9)
        check_choice("receiver", self.receiver, RECEIVERS)
        if self._enter > 1:
            raise InputError(
                f"bursts of {self.burst_bits:g} bits cannot fill {self.bad_fraction:g} of the "
                "time: raise burst_bits or lower bad_fraction"
            )

    @property
    def _enter(self) -> float:
        return self.bad_fraction / (1 - self.bad_fraction) / self.burst_bits

    @property
    def _stay(self) -> float:
        return 1 - 1 / self.burst_bits

    def variances(self, mean: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The good and bad states' variances that average to `mean` (eq. 3)."""
        good = mean / (1 - self.bad_fraction + self.bad_fraction * self.variance_ratio)
        return good, good * self.variance_ratio

    def states(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Bool[Array, "*batch n"]:
        """True where a bit meets the bad state."""

        def step(chance: Array, draw: Array) -> tuple[Array, Array]:
            bad = draw < chance
            return jnp.where(bad, jnp.float32(self._stay), jnp.float32(self._enter)), bad

        draws = jnp.moveaxis(jax.random.uniform(key, shape, jnp.float32), -1, 0)
        _, bad = jax.lax.scan(step, jnp.full(shape[:-1], self.bad_fraction, jnp.float32), draws)
        return jnp.moveaxis(bad, 0, -1)

    def __call__(
        self, key: PRNGKeyArray, bits: UInt8[Array, "*batch n"], variance: Float[Array, ""]
    ) -> Float[Array, "*batch n"]:
        """See `Channel`. One key gives every receiver the same states and noise."""
        state_key, noise_key = jax.random.split(key)
        good, bad = self.variances(variance)
        actual = jnp.where(self.states(state_key, bits.shape), bad, good)
        received = add_noise(noise_key, bits, actual)
        if self.receiver == "hmm":
            return self.hmm_llr(received, variance)
        return 2 * received / (actual if self.receiver == "genie" else variance)

    def hmm_llr(
        self, received: Float[Array, "*batch n"], variance: Float[Array, ""]
    ) -> Float[Array, "*batch n"]:
        """LLRs summed over all state sequences, taking the other bits as uniform."""
        good, bad = self.variances(variance)
        y = jnp.moveaxis(received, -1, 0)

        def log_density(sent: int, noise: Array) -> Array:
            return -0.5 * ((y - sent) ** 2 / noise + jnp.log(noise))

        zero, one = ([log_density(sent, noise) for noise in (good, bad)] for sent in (1, -1))
        evidence = jnp.logaddexp(zero[1], one[1]) - jnp.logaddexp(zero[0], one[0])

        def predict(odds: Array, seen: Array) -> tuple[Array, Array]:
            is_bad, is_good = jax.nn.sigmoid(odds + seen), jax.nn.sigmoid(-odds - seen)
            to_bad = is_bad * self._stay + is_good * self._enter
            to_good = is_bad * (1 - self._stay) + is_good * (1 - self._enter)
            return jnp.log(to_bad + 1e-30) - jnp.log(to_good + 1e-30), odds

        # A two-state chain is reversible, so one recursion on log odds serves both directions.
        prior = jnp.log(max(self.bad_fraction, 1e-30) / (1 - self.bad_fraction))
        start = jnp.full(y.shape[1:], prior, y.dtype)
        _, forward = jax.lax.scan(predict, start, evidence)
        _, backward = jax.lax.scan(predict, start, evidence, reverse=True)
        odds = forward + backward - prior
        llr = jnp.logaddexp(zero[0], zero[1] + odds) - jnp.logaddexp(one[0], one[1] + odds)
        return jnp.moveaxis(llr, 0, -1)
