"""MAP decoding with the general model and a memory of the link."""

import dataclasses
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, UInt8

from semosd_jax.codes.linear import Code
from semosd_jax.decoders import base, messages
from semosd_jax.decoders.adaptive import search
from semosd_jax.decoders.adaptive.model import LinkModel
from semosd_jax.decoders.map import consult, readings
from semosd_jax.decoders.map.decoder import MAP
from semosd_jax.decoders.protocols import Predicting
from semosd_jax.errors import InputError
from semosd_jax.link import refit
from semosd_jax.link.learner import Learner
from semosd_jax.link.learning import Learning
from semosd_jax.link.link import Link
from semosd_jax.link.memory import Memory, check_memory
from semosd_jax.priors import protocols, weights
from semosd_jax.priors.pretrained.model import Pretrained, small_part


@dataclasses.dataclass(frozen=True, eq=False)
class Adaptive(Learning, Predicting):
    """`MAP` for whatever a link carries: it learns the traffic from its own confident output.

    `decode` and `Link` take whole messages, look ahead and learn. Called like any other decoder
    it takes separate blocks, uses `memory` as it is, and does neither. The search and the
    confidence are the same.

    Attributes:
      code: A code whose k is a multiple of 8.
      effort: As for `MAP`.
      lm: As for `MAP`. Default: the bundled general model.
      memory: What it starts from. Default: nothing.
      lookahead: Holds an uncertain block until the next is heard, and decides it with that.
    """

    code: Code = base.static()
    effort: int = base.static(2)
    lm: protocols.LanguageModel | Pretrained | None = dataclasses.field(default=None, repr=False)
    memory: Memory | None = dataclasses.field(default=None, repr=False)
    lookahead: bool = base.static(True)

    gives_confidence = is_slow = True
    revision = 4

    def __post_init__(self) -> None:
        lm = weights.load_byte_model("general") if self.lm is None else self.lm
        plain = MAP(self.code, self.effort, lm)
        assert plain.trigram is not None
        memory = check_memory(Memory.empty() if self.memory is None else self.memory)
        fitted = refit.of_memory(plain.trigram, memory.latest, int(memory.learnt))
        vars(self).update(lm=plain.lm, memory=memory, trigram=plain.trigram, _fitted=fitted)

    def decode(self, memory: Memory, llr: ArrayLike) -> tuple[Memory, messages.DecodedText]:
        """Decodes one message `[blocks, n]`, and returns a new memory that has learnt from it.

        It is pure: `memory` stays as it was. It branches on the host, so `jit` cannot wrap it.
        """
        link = Link(self, memory)
        decoded = link.decode(llr)
        return link.memory, decoded

    def learn(self, memory: Memory, sample: Iterable[str | bytes]) -> Memory:
        """A new memory that has also learnt `sample`: earlier messages, oldest first."""
        if isinstance(sample, str | bytes):
            raise InputError("a sample is a list of messages, not one text")
        learner = Learner(self, memory)
        learner.learn(sample)
        return learner.memory

    def init(self) -> Link:
        """See `Learning`. The state is a `Link`, which spares copying 15 MB for each message."""
        return Link(self)

    def update(self, state: Link, llr: Float[np.ndarray, "blocks n"]) -> tuple[Link, base.Decoded]:
        """See `Learning`."""
        return state, state.decode(llr).blocks

    @property
    def is_thread_safe(self) -> bool:
        """See `Learning`. A subclass's own `update` may not be."""
        return type(self).update is Adaptive.update

    @property
    def batch_size(self) -> int:
        """See `Decoder`."""
        return consult.batch_size(self.lm, super().batch_size)

    def warm_up(self) -> None:
        """See `Learning`."""
        self.init().compile()

    def save_state(self, state: Link, path: Path) -> None:
        """See `Learning`."""
        state.memory.save(path)

    def load_state(self, path: Path) -> Link:
        """See `Learning`."""
        return Link(self, Memory.load(path))

    def surprisal(self, sentences: Sequence[bytes]) -> Float[np.ndarray, " blocks"]:
        """See `Predicting`. It leaves the memory out."""
        return MAP(self.code, self.effort, self.lm).surprisal(sentences)

    def decode_batch(
        self, llr: Float[Array, "batch n"], context: Int[Array, "batch context"]
    ) -> tuple[UInt8[Array, "batch n"], base.Diagnostics]:
        """See `Decoder`."""
        assert self.lm is not None and self.memory is not None
        model = LinkModel(small_part(self.lm), self.memory.state, vars(self)["_fitted"])
        cascade = search.cascade_of(self.code, self.effort, model)
        found = readings.search(cascade, llr, context)
        found = consult.where_in_doubt(cascade, self.lm, found, context, context)
        return cascade.decision(found, self.memory.silence - base.log_evidence(found.block.llr))
