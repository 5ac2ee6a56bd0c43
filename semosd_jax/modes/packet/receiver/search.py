"""The likeliest frame from one start, and the probability that it is right.

All weights are likelihood ratios against random symbols, times priors. After every byte, each path
is closed by its own CRC and a flag, which makes it a frame. The confidence is the best frame's
weight over the sum of these:

- All frames that were closed.
- The paths that the beam dropped. Their weight is taken to grow as that of the kept paths does, or
  to stay if that is more. One in 2^15 of them has any given CRC, since a symbol error in NRZI
  inverts an even number of bits, which a sixteenth bit of this CRC cannot see.
- A frame with damage that the signal does not show, so that any CRC may follow the kept paths.
- A frame that is cut short after any byte, and no frame at all.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jaxtyping import Array, Float, Int, UInt32

from semosd_jax.decoders.trellis import beam as beams
from semosd_jax.modes.packet.prior.model import Prior, Uniform
from semosd_jax.modes.packet.protocol import SHORTEST, Modem
from semosd_jax.modes.packet.receiver.machines import Byte, Lead, Line
from semosd_jax.runtime.indexing import look_up

LONGEST = 400  # In bytes. A longer frame is found only as it was heard.
SYMBOLS_READ = 10 * LONGEST  # Enough for the longest frame, if it is all 1s.
WIDTHS = {"afsk1200": 64, "symbols": 64, "g3ruh9600": 12}  # As one core has time for.

# The priors of damage, and of a cut at each byte. Chosen by hand, as for a poor channel.
_DAMAGED, _CUT = 0.02, 0.002
_STRAY_FLAG = 2.5  # A flag that was not heard keeps this likelihood ratio: 1% of a clear one's.
_NO_FLAG = -2.0  # Paths are not closed where the log likelihood ratio of a flag is less.
_BEHIND = 12.0  # The search ends once the paths that go on are so many nats below all else.


class Window(NamedTuple):
    """The symbols from `Lead.length` before a start, padded with ones that say nothing.

    Attributes:
      given: As in `Symbols`.
      flag: As in `Framing`.
      before: As in `Line`.
      log_odds: Of a frame's starting here.
      least_odds: The log odds that a frame needs. The search ends if it drops too much for that.
    """

    given: Float[Any, "time runs"]
    flag: Float[Any, " time"]
    before: UInt32[Any, ""]
    log_odds: Float[Any, ""]
    least_odds: Float[Any, ""]


class Best(NamedTuple):
    """The best frame so far: its log weight, its bytes, its row of the beam, and its CRC's end."""

    score: Array
    length: Array
    row: Array
    end: Array


class Found(NamedTuple):
    """A search, at its end or under way.

    Attributes:
      best: The best frame.
      rest: The log weight of all else that could have been sent.
      length: The bytes searched.
      reached: The furthest symbol of the window that a path has read.
      steps: For each byte and row, the row before times 256, plus the byte.
    """

    best: Best
    rest: Array
    length: Array
    reached: Array
    steps: Int[Array, "longest width"]

    def frame(self) -> tuple[bytes, float]:
        """The best frame and its confidence."""
        row, data, steps = int(self.best.row), [], np.asarray(self.steps)
        for step in steps[: int(self.best.length)][::-1]:
            row, byte = divmod(int(step[row]), 256)
            data.append(byte)
        score = float(self.best.score)
        return bytes(data[::-1]), float(np.exp(score - np.logaddexp(score, float(self.rest))))


def _ended(found: Found, line: Line, beam: beams.Beam, ends: Array, window: Window) -> Found:
    """Adds all the ways to end after this byte, for which the prior gives each path `ends`."""
    state, kept, dropped = beam.states[0], logsumexp(beam.score), beam.dropped.max()
    ending = beam.score[0] + jnp.where(found.length >= SHORTEST, jnp.log(ends), -jnp.inf)
    flag = look_up(window.flag, state.at[:, None] + np.arange(16, 19)[None]).max(1)
    any_crc = logsumexp(ending + jnp.log(jnp.exp(flag) + _STRAY_FLAG))

    def closed() -> tuple[Best, Array]:
        end, weight = line.closed(state)
        score = ending + weight
        row = score.argmax().astype(jnp.int32)
        own, is_better = (
            Best(score[row], found.length, row, end[row]),
            score[row] > found.best.score,
        )
        best = jax.tree.map(lambda a, b: jnp.where(is_better, a, b), own, found.best)
        return best, logsumexp(score.at[row].min(found.best.score))

    is_worth = (found.length >= SHORTEST) & (flag.max() > _NO_FLAG)
    best, others = jax.lax.cond(is_worth, closed, lambda: (found.best, any_crc + np.log(2)))
    unchecked = any_crc + jnp.logaddexp(np.log(2) + dropped - kept, np.log(_DAMAGED))
    cut = np.log(_CUT) + jnp.logaddexp(kept, dropped)
    rest = logsumexp(jnp.stack([found.rest, others, unchecked, cut]))
    return found._replace(best=best, rest=rest, reached=state.at.max() + 27)


def search(modem: Modem, width: int, prior: Prior | Uniform, window: Window) -> Found:
    """Searches one window with a beam of so many paths."""
    line, lead = Line(modem, window.given, window.before), Lead(modem)

    def through(machines: tuple[Any, ...], beam: beams.Beam, bits: int) -> beams.Beam:
        def one_bit(beam: beams.Beam, step: Array) -> tuple[beams.Beam, None]:
            return beams.extend(machines, beam, step)[0], None

        return jax.lax.scan(one_bit, beam, jnp.arange(bits, dtype=jnp.int32))[0]

    def one_byte(carry: tuple[Found, beams.Beam, Any]) -> tuple[Found, beams.Beam, Any]:
        found, beam, cursor = carry
        predicted = prior.predict(cursor)
        found, byte = (
            _ended(found, line, beam, predicted[:, 256], window),
            Byte.of(predicted[:, :256]),
        )
        beam = through((line, byte), beam._replace(states=[beam.states[0], byte.start(width)]), 8)
        parent, value = beam.states[1] // 512, beam.states[1] % 256
        steps = found.steps.at[found.length].set(256 * parent + value)
        found = found._replace(length=found.length + 1, steps=steps)
        return (
            found,
            beam._replace(states=beam.states[:1]),
            prior.follow(cursor, predicted, parent, value),
        )

    def goes_on(carry: tuple[Found, beams.Beam, Any]) -> Array:
        found, kept = carry[0], logsumexp(carry[1].score)
        is_lost = carry[1].dropped[0, 0] - kept + window.least_odds > 15 * np.log(2)
        is_behind = kept < jnp.logaddexp(found.best.score, found.rest) - _BEHIND
        return (found.length <= LONGEST) & ~is_behind & ~is_lost

    opening = line._replace(in_frame=False), lead
    beam = through(opening, beams.start(opening, width), lead.length)
    shift = window.log_odds - logsumexp(beam.score)
    beam = beams.Beam(beam.states[:1], beam.score + shift, beam.dropped + shift)
    zero, steps = jnp.int32(0), jnp.zeros((LONGEST + 1, width), jnp.int32)
    nothing = Best(jnp.float32(-jnp.inf), zero, zero, zero)
    first = Found(nothing, jnp.float32(0), zero, zero, steps)  # No frame at all has a weight of 1.
    found, beam, _ = jax.lax.while_loop(goes_on, one_byte, (first, beam, prior.start(width)))
    unfinished = jnp.logaddexp(logsumexp(beam.score), beam.dropped.max())
    return found._replace(rest=jnp.logaddexp(found.rest, unfinished))
