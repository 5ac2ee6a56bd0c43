"""The search on a code that checks its message as it goes, as a convolutional one does.

There the parity of a near codeword is far from random, and lists by OSD miss most good messages.
Every stage is instead a beam along the encoder's states, each wider than the last. The sizes were
chosen by hand, and checked on SNLI's and SMS validation text with the (7, 5) and (133, 171) codes.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from semosd_jax.codes.linear import Code
from semosd_jax.decoders.base import log_evidence
from semosd_jax.decoders.map import source as sources
from semosd_jax.decoders.map.beam import BeamSize
from semosd_jax.decoders.map.cascade import Cascade, Progress, Searched
from semosd_jax.decoders.map.proposals import Candidates, Prepared
from semosd_jax.decoders.search.batching import take_rows
from semosd_jax.decoders.trellis import beam as beams
from semosd_jax.decoders.trellis.linear import LinearEncoder, is_sequential
from semosd_jax.priors.protocols import LanguageModel
from semosd_jax.priors.trigram import Trigram
from semosd_jax.runtime.indexing import pick

_WIDTHS = (16, 16, 64, 256, 1024)  # By stage.
_BELOW = (9.0, 6.0, 4.0)  # The log odds against the dropped mass below which stages 2 to 4 run.
_WITH_LISTS = 2  # This stage adds OSD's lists, which see a CRC or a tail's checks from the start.
_RESCORED = 4  # Of the trigram's best.


class _Text(NamedTuple):
    """The mixture after a prefix, and each of its three sources' log P of the next byte."""

    mixture: sources.Mixture
    by_source: Float[Array, "rows 3 256"]


class _Source(NamedTuple):
    """The mixture of sources as a `Machine`. Its weights follow each path, by Bayes' rule."""

    model: LanguageModel | None
    trigram: Trigram
    first: sources.Mixture

    def _predicted(self, mixture: sources.Mixture) -> _Text:
        by_trigram = self.trigram.next_log_probs(mixture.recent)
        by_model = (
            by_trigram if self.model is None else sources.next_log_probs(self.model, mixture.state)
        )
        uniform = jnp.full_like(by_trigram, sources.LOG_UNIFORM)
        return _Text(mixture, jnp.stack([by_model, by_trigram, uniform], 1))

    def start(self, width: int) -> _Text:
        return jax.tree.map(lambda x: jnp.repeat(x, width, 0), self._predicted(self.first))

    def branches(self, state: _Text, step: Array) -> Float[Array, "rows 256"]:
        return sources.mix(state.mixture, *state.by_source.swapaxes(0, 1))

    def follow(self, state: _Text, step: Array, parent: Array, symbol: Array) -> _Text:
        own = take_rows(state.mixture._replace(state=None), parent)
        given = pick(take_rows(state.by_source, parent).swapaxes(1, 2), symbol)
        own = own._replace(
            log_weight=jax.nn.log_softmax(own.log_weight + given),
            recent=jnp.stack([own.recent[:, 1], symbol], 1),
        )
        if self.model is not None:
            own = own._replace(state=sources.fork(self.model, state.mixture.state, parent, symbol))
        return self._predicted(own)


@dataclasses.dataclass(frozen=True)
class Sequential(Cascade):
    """A `Cascade` of beams along the encoder's states. Its untried mass is what they dropped."""

    @property
    def is_weak(self) -> bool:
        """See `Cascade`."""
        return True

    @property
    def _beams(self) -> dict[int, BeamSize]:
        stages = range(2, 2 + self.effort)
        return {at: BeamSize(_BELOW[at - 2], _WIDTHS[at], 0, 0, 0, 0) for at in stages}

    def beam(
        self, model: LanguageModel | None, block: Prepared, size: BeamSize, count: int
    ) -> tuple[Candidates, Array, Candidates, Any]:
        """See `Cascade`. Its scores are exact."""
        encoder = LinearEncoder(self.sent, self.as_sent(block.llr))
        length, source = self.sent.message_bytes, _Source(model, self.trigram, block.source)
        steps = beams.search([encoder, source], length, size.width)
        shares = Candidates(steps.symbols, jax.nn.log_softmax(steps.score))
        trail = jax.tree.map(lambda x: jnp.concatenate(list(x), 1), shares)
        evidence, patterns = log_evidence(encoder.llr), 256 * (1 + size.width * (length - 1))
        found = Candidates(steps.symbols[-1], steps.score[-1] - evidence[:, None]).top(count)
        return found, steps.dropped[-1] - evidence, trail, patterns

    def untried(self, block: Prepared, model_mass: Array) -> tuple[Array, Array]:
        """See `Cascade`. The beams look for uniform data too, so it has no mass apart."""
        return model_mass, jnp.full_like(model_mass, -jnp.inf)

    def missed(self, found: Searched) -> Float[Array, " batch"]:
        """See `Cascade`."""
        own = found.progress
        return self._hedged(own.best, own.untried_text, found.block)

    def _lead(self, best: Candidates, untried: Array) -> Float[Array, " batch"]:
        return best.score[:, 0] - untried

    def _listed_at(
        self, stage: int, before: Progress | None, block: Prepared
    ) -> tuple[Candidates, Array, Any]:
        size, model = BeamSize(0, _WIDTHS[stage], 0, 0, 0, 0), self.model if stage else None
        found, dropped, _, patterns = self.beam(model, block, size, size.width)
        if before is not None:
            known = before.best
            found = found.join(
                known if stage > 1 else self._scored(model, block, known.message[:, :_RESCORED])
            )
        if before is not None and stage == _WITH_LISTS:
            always = before._replace(untried_uniform=jnp.full_like(dropped, jnp.inf))
            listed, _, more = self._model_list(always, block)
            found, patterns = found.join(listed), patterns + more
        best = found.distinct(self._kept)
        rest = jnp.where(found.score < best.score[:, -1:], found.score, -jnp.inf)
        return best, jnp.logaddexp(dropped, jax.nn.logsumexp(rest, 1)), patterns


def cascade_for(code: Code, *settings: Any) -> Cascade:
    """The search that suits a code, with the other fields of a `Cascade`."""
    return (Sequential if is_sequential(code) else Cascade)(code, *settings)
