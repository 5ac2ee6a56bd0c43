"""The two machines of the beam search over a frame's bits: the line, and the source.

A step is one data bit, so all paths end their bytes together. A stuffed 0 is sent with the bit
before it, and each path keeps its own place in the symbols.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from semosd_jax.decoders.search.batching import take_rows
from semosd_jax.modes.packet.modem.network import RUNS
from semosd_jax.modes.packet.protocol import CRC_POLYNOMIAL, CRC_START, FLAG, SYMBOLS, Modem
from semosd_jax.runtime.indexing import look_up

# No demodulator is as right as it says. A hidden Markov chain has it in one of three states,
# sound, weak or in a burst, in which it inverts this share of the symbols. Chosen by hand.
_INVERTED = np.array([1e-5, 0.01, 0.2], np.float32)
_STAYS = np.array([0.998, 0.96])  # In the second and third state.


def _chain(modem: Modem) -> tuple[np.ndarray, np.ndarray]:
    """The chain's first state and its transitions. Hard decisions do not show a weak signal."""
    first, enters = ([0.7, 0.29, 0.01], 3e-4) if modem is SYMBOLS else ([1, 1e-3, 1e-4], 1e-5)
    weak, burst = 1 - _STAYS
    moves = [[1 - 2 * enters, enters, enters], [weak / 2, 1 - weak, weak / 2]]
    moves += [[burst / 2, burst / 2, 1 - burst]]
    return np.array(first, np.float32) / sum(first), np.array(moves, np.float32)


class LineState(NamedTuple):
    """A transmitter after a path's bits.

    Attributes:
      at: The index of its next symbol.
      sent: Its latest symbols, the last in the lowest bit.
      ones: The 1s since the last 0.
      crc: The CRC's register.
      trust: The posterior of the demodulator's state.
    """

    at: Int[Array, " rows"]
    sent: UInt32[Array, " rows"]
    ones: Int[Array, " rows"]
    crc: Int[Array, " rows"]
    trust: tuple[Array, ...]


class Line(NamedTuple):
    """The `Machine` of NRZI, the scrambler, bit stuffing and the CRC, under the symbols' posterior.

    Attributes:
      modem: Its line code.
      given: As in `Symbols`.
      before: The hard decisions before those symbols, as `LineState.sent`.
      in_frame: Whether bits are stuffed and go into the CRC.
    """

    modem: Modem
    given: Float[Array, "time runs"]
    before: UInt32[Array, ""]
    in_frame: bool = True

    def start(self, width: int) -> LineState:
        """See `Machine`."""
        zero = jnp.zeros(width, jnp.int32)
        trust = tuple(jnp.full(width, own) for own in _chain(self.modem)[0])
        return LineState(zero, jnp.full(width, self.before), zero, zero + CRC_START, trust)

    def _symbol(self, state: LineState, bit: Array) -> tuple[LineState, Array]:
        """The state after the symbol for a bit, and its likelihood over that of a random one."""
        taps = np.uint32(sum(1 << tap - 1 for tap in self.modem.taps[1:]))
        symbol = 1 + bit.astype(jnp.uint32) + jax.lax.population_count(state.sent & taps)
        sent = state.sent << 1 | symbol & 1
        heard = look_up(self.given.ravel(), RUNS * state.at + (sent % RUNS).astype(jnp.int32))
        joint = [
            t * (heard + e * (1 - 2 * heard)) for t, e in zip(state.trust, _INVERTED, strict=True)
        ]
        total = joint[0] + joint[1] + joint[2]
        trust = tuple(
            (a * joint[0] + b * joint[1] + c * joint[2]) / total
            for a, b, c in _chain(self.modem)[1].T
        )
        return state._replace(at=state.at + 1, sent=sent, trust=trust), 2 * total

    def send(self, state: LineState, bit: Array) -> tuple[LineState, Float[Array, " rows"]]:
        """The state after one data bit, and the bit's log weight."""
        state, ratio = self._symbol(state, bit)
        if self.in_frame:
            ones, (stuffed, more) = bit * (state.ones + 1), self._symbol(state, 0 * bit)
            state = jax.tree.map(lambda a, b: jnp.where(ones == 5, a, b), stuffed, state)
            crc = state.crc >> 1 ^ CRC_POLYNOMIAL * ((state.crc ^ bit) & 1)
            state, ratio = (
                state._replace(ones=ones % 5, crc=crc),
                ratio * jnp.where(ones == 5, more, 1),
            )
        return state, jnp.log(ratio)

    def branches(self, state: LineState, step: Array) -> Float[Array, "rows 2"]:
        """See `Machine`."""
        return jnp.stack([self.send(state, jnp.full_like(state.at, bit))[1] for bit in (0, 1)], 1)

    def follow(self, state: LineState, step: Array, parent: Array, symbol: Array) -> LineState:
        """See `Machine`."""
        return self.send(take_rows(state, parent), symbol)[0]

    def closed(self, state: LineState) -> tuple[Int[Array, " rows"], Float[Array, " rows"]]:
        """Where each path's CRC would end, and the log weight of that CRC and a flag."""
        check, outside = ~state.crc, self._replace(in_frame=False)
        state, crc = jax.lax.scan(
            lambda own, at: self.send(own, check >> at & 1), state, np.arange(16, dtype=np.int32)
        )
        flag = jax.lax.scan(outside.send, state, jnp.array(FLAG, jnp.int32))[1]
        return state.at, crc.sum(0) + flag.sum(0)


class Lead(NamedTuple):
    """The `Machine` of the bits before a frame: any, to fill the line's memory, then a flag."""

    modem: Modem

    @property
    def length(self) -> int:
        """Its steps."""
        return self.modem.taps[-1] + len(FLAG)

    def start(self, width: int) -> Array:
        """See `Machine`."""
        return jnp.zeros(width)

    def branches(self, state: Array, step: Array) -> Float[Array, "1 2"]:
        """See `Machine`."""
        allowed = np.vstack([np.ones((self.modem.taps[-1], 2)), np.eye(2)[list(FLAG)]])
        return jnp.log(jnp.asarray(allowed, jnp.float32))[step][None]

    def follow(self, state: Array, *_: Array) -> Array:
        """See `Machine`."""
        return state


class Byte(NamedTuple):
    """The `Machine` of one byte's bits, lowest first. A state is a row of `tree` and a node in it.

    Attributes:
      tree: For each path, at node 2^n + v, the probability that the byte's n lowest bits are v.
        The root has 1, so the first bit also pays for the frame's going on.
    """

    tree: Float[Array, "rows 512"]

    @classmethod
    def of(cls, probs: Float[Array, "rows 256"]) -> "Byte":
        """The machine for each path's probabilities of the byte."""
        levels = [probs]
        while (half := levels[0].shape[1] // 2) > 1:
            levels.insert(0, levels[0][:, :half] + levels[0][:, half:])
        return cls(jnp.hstack([jnp.ones_like(levels[0]), *levels]))

    def start(self, width: int) -> Int[Array, " rows"]:
        """See `Machine`. The row and the node are one index."""
        return 512 * jnp.arange(width, dtype=jnp.int32) + 1

    def branches(self, state: Array, step: Array) -> Float[Array, "rows 2"]:
        """See `Machine`."""
        own = look_up(
            self.tree.ravel(), state[:, None] + (jnp.arange(3, dtype=jnp.int32) << step)[None]
        )
        return jnp.log(own[:, 1:] / own[:, :1])

    def follow(self, state: Array, step: Array, parent: Array, symbol: Array) -> Array:
        """See `Machine`."""
        return take_rows(state, parent) + (1 + symbol << step)
