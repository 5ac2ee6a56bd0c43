"""A causal model and what has been learnt of a link's traffic, together as one language model."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from semosd_jax.decoders.adaptive import contexts, counts, mixer
from semosd_jax.decoders.map import source as sources
from semosd_jax.decoders.search.batching import take_rows
from semosd_jax.priors.protocols import LanguageModel
from semosd_jax.priors.trigram import Trigram
from semosd_jax.runtime.devices import zeros
from semosd_jax.runtime.indexing import pick

# Tuned by hand, on the same files as the mixer.
_FIT_FADE, _SURPRISAL_FADE = 0.9, 0.98  # Each block that is learnt scales the older ones by these.
_FIT_RANGE = 20.0  # In nats. No source falls so far behind that it cannot soon come back.
_LEAST_GAIN = 0.2  # In nats a byte. Data of which a source predicts less counts as uniform.
_FAMILIAR_BYTES = 1000
_SPACE = ord(" ")


class LearntState(NamedTuple):
    """The part of a memory that every confident block changes.

    Attributes:
      counts: Which bytes followed which contexts.
      mixer: The coefficients that weigh those counts.
      fit: The fading log probability of the latest blocks under each of the decoder's sources.
      surprisal: The latest blocks' mean surprisal with this state, and under the model alone.
    """

    counts: counts.ContextCounts
    mixer: mixer.Mixer
    fit: Float[Array, " 3"]
    surprisal: Float[Array, " 2"]

    @classmethod
    def empty(cls) -> "LearntState":
        """The state before any traffic."""
        return cls(counts.ContextCounts.empty(), mixer.Mixer.empty(), zeros(3), zeros(2))


class Cursor(NamedTuple):
    """A point in a message, with a batch axis: the causal model's state, and the contexts there."""

    state: Any
    place: contexts.Place


class LinkModel(NamedTuple):
    """A `LanguageModel` whose state is a `Cursor`. `trigram` is fitted to the latest traffic."""

    lm: LanguageModel
    learnt: LearntState
    trigram: Trigram

    @property
    def is_predictable(self) -> Bool[Array, ""]:
        """Whether the latest blocks were not as good as random."""
        fit = self.learnt.fit
        return fit[sources.UNIFORM] < fit[: sources.UNIFORM].max() + _FIT_RANGE / 4

    def start(self, batch: int) -> Cursor:
        """The start of a link's first message."""
        return Cursor(self.lm.start(batch), contexts.first(batch))

    def restart(self, place: contexts.Place) -> Cursor:
        """The start of the message after the one that `place` is in."""
        return Cursor(self.lm.start(len(place)), contexts.next_message(place))

    def step(self, cursor: Cursor, byte: Int[Array, " batch"]) -> Cursor:
        """The cursor after one more byte."""
        return Cursor(self.lm.step(cursor.state, byte), contexts.push(cursor.place, byte))

    def walk(self, cursor: Cursor, text: Int[Array, "length batch"]) -> tuple[Cursor, Cursor]:
        """The cursor after `text`, and those before each byte as one batch of length x batch."""
        later = _walk(self, cursor, text)

        def before(first: Array, others: Array) -> Array:
            return jnp.concatenate([first[None], others[:-1]]).reshape(text.size, *first.shape[1:])

        return jax.tree.map(lambda x: x[-1], later), jax.tree.map(before, cursor, later)

    def _seen(self, place: contexts.Place) -> counts.Lookup:
        return self.learnt.counts.look_up(contexts.hashes(place), contexts.last_byte(place))

    def log_probs(self, cursor: Cursor) -> Float[Array, "batch 256"]:
        """The next byte's distribution."""
        by_model = sources.next_log_probs(self.lm, cursor.state)
        return self.learnt.mixer.predict(self._seen(cursor.place), by_model)

    def source(self, cursor: Cursor) -> sources.Mixture:
        """The decoder's mixture of sources at `cursor`, weighted by the link's latest blocks."""
        recent = contexts.last_two(cursor.place)
        fit = jnp.broadcast_to(self.learnt.fit, (len(recent), 3))
        # Traffic is unfamiliar until some of it is learnt, whatever the trigram makes of it.
        surprisal = -sources.LOG_UNIFORM / (1 + self.learnt.counts.clock / _FAMILIAR_BYTES)
        surprisal = jnp.full(len(fit), surprisal, jnp.float32)
        return sources.Mixture(sources.log_weights(fit), recent, cursor, surprisal)

    def message_end(self, cursor: Cursor, data: Int[Array, " bytes"]) -> Float[Array, " 2"]:
        """The log prior that a message ends at `cursor`, and the next block's log likelihood ratio.

        A message that fills its last block has no padding to show that it ends. The probability
        that it does is taken as that of the two spaces which padding would begin with.
        """
        restarted = self.restart(cursor.place)
        cursors = jax.tree.map(lambda *x: jnp.concatenate(x), restarted, cursor, cursor)
        rows = jnp.stack([data, data, jnp.full_like(data, _SPACE)], 1)
        log_probs = self.log_probs(self.walk(cursors, rows)[1])
        starting, going_on, padding = pick(log_probs, rows.ravel()).reshape(-1, 3).T
        has_one_space = contexts.last_two(cursor.place)[0, 1] == _SPACE
        ends = jnp.where(has_one_space, padding[0], padding[:2].sum())
        return jnp.stack([ends, (starting - going_on).sum()])

    def read(
        self, cursor: Cursor, data: Int[Array, " bytes"], wanted: Bool[Array, " bytes"]
    ) -> tuple[LearntState, Cursor, Float[Array, ""]]:
        """Moves a cursor of one row over `data`, and learns the wanted bytes.

        Also returns the log probability that `data` had.
        """
        after, before = self.walk(cursor, data[:, None])
        learnt, by_model = self.learnt, sources.next_log_probs(self.lm, before.state)
        seen = self._seen(before.place)
        tuned, mixed = learnt.mixer.learn(seen, by_model, data, wanted)
        text = jnp.concatenate([contexts.last_two(cursor.place)[0], data])
        uniform = jnp.full_like(mixed, sources.LOG_UNIFORM + _LEAST_GAIN)
        each = jnp.stack([mixed, self.trigram.log_probs(text), uniform, pick(by_model, data)])
        totals = jnp.where(wanted[None], each, 0).sum(1)
        fit = _FIT_FADE * learnt.fit + totals[:3]
        surprisal = _SURPRISAL_FADE * learnt.surprisal - (1 - _SURPRISAL_FADE) * totals[::3]
        state = LearntState(
            learnt.counts.add(seen, data, wanted),
            tuned,
            jnp.where(wanted.any(), jnp.maximum(fit - fit.max(), -_FIT_RANGE), learnt.fit),
            jnp.where(wanted.any(), surprisal, learnt.surprisal),
        )
        return state, after, mixed.sum()


@sources.fork.register(LinkModel)
def _fork(model: LinkModel, cursor: Cursor, parent: Array, byte: Array) -> Cursor:
    state = sources.fork(model.lm, cursor.state, parent, byte)
    return Cursor(state, contexts.push(take_rows(cursor.place, parent), byte))


@sources.walk.register(LinkModel)
def _walk(model: LinkModel, cursor: Cursor, text: Array) -> Cursor:
    _, places = jax.lax.scan(lambda at, byte: (contexts.push(at, byte),) * 2, cursor.place, text)
    return Cursor(sources.walk(model.lm, cursor.state, text), places)
