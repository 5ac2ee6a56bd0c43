"""MAP decoding with the general model and a memory of the link."""

import dataclasses
from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int, UInt8

from semosd_jax.codes.linear import Code
from semosd_jax.decoders import base, messages
from semosd_jax.decoders.adaptive.model import LinkModel
from semosd_jax.decoders.map.decoder import MAP
from semosd_jax.errors import InputError
from semosd_jax.priors import protocols, weights
from semosd_jax.priors.trigram import Trigram
from semosd_jax.receivers.stream.candidates import Rescorer
from semosd_jax.receivers.stream.learner import Learner, steering_of
from semosd_jax.receivers.stream.memory import Memory
from semosd_jax.receivers.stream.receiver import Link
from semosd_jax.receivers.stream.refit import Steering


@dataclasses.dataclass(frozen=True, eq=False)
class Adaptive(base.Decoder):
    """`MAP` for whatever a link carries: it learns the traffic from its own confident output.

    `decode` and `Link` take whole messages, look ahead and learn. Called like any other decoder
    it takes separate blocks, uses `memory` as it is, and does neither.

    Attributes:
      code: A code whose k is a multiple of 8.
      effort: As for `MAP`.
      lm: Any `LanguageModel`. Default: the bundled general model.
      memory: What it starts from. Default: nothing.
      lookahead: Holds a doubtful block until the next is heard, and decides it with that.
      rescore: A second opinion on doubtful blocks, as from `load_rescorer`.
    """

    code: Code = base.static()
    effort: int = base.static(2)
    lm: protocols.LanguageModel | None = dataclasses.field(default=None, repr=False)
    memory: Memory | None = dataclasses.field(default=None, repr=False)
    lookahead: bool = base.static(True)
    rescore: Rescorer | None = base.static(None)

    gives_confidence = True

    def __post_init__(self) -> None:
        lm = weights.load_causal("general") if self.lm is None else self.lm
        plain = MAP(self.code, self.effort, lm).cascade
        memory = Memory.empty() if self.memory is None else self.memory
        if not isinstance(memory, Memory):
            raise InputError(f"a memory is a Memory, not {type(memory).__name__}: see Memory.load")
        if not (self.rescore is None or callable(self.rescore)):
            raise InputError("rescore is not a name or a path: open one with load_rescorer")
        steering = steering_of(plain.trigram, memory.latest, int(memory.learnt))
        vars(self).update(lm=plain.model, memory=memory, _trigrams=(plain.trigram, steering))

    @property
    def model(self) -> protocols.LanguageModel:
        """`lm`, which is never None."""
        assert self.lm is not None
        return self.lm

    @property
    def trigram(self) -> Trigram:
        """The one that came with the model."""
        return vars(self)["_trigrams"][0]

    def decode(self, memory: Memory, llr: ArrayLike) -> tuple[Memory, messages.DecodedText]:
        """Decodes one message `[blocks, n]`, and returns a new memory that has learnt from it.

        It is pure: `memory` stays as it was. It branches on the host, so `jit` cannot wrap it.
        """
        link = Link(self, memory)
        decoded = link.decode(llr)
        return link.memory, decoded

    def decode_message(self, llr: Float[np.ndarray, "blocks n"]) -> base.Decoded:
        """See `Decoder`."""
        return jax.device_put(Link(self).decode(llr).blocks)

    def learn(self, memory: Memory, sample: Iterable[str | bytes]) -> Memory:
        """A new memory that has also learnt `sample`: earlier messages, oldest first."""
        if isinstance(sample, str | bytes):
            raise InputError("a sample is a list of messages, not one text")
        learner, size = Learner(self.model, self.trigram, memory), self.code.message_bytes
        learner.study((messages.fill(message, size) for message in sample), size)
        return learner.memory

    def decode_batch(
        self, llr: Float[Array, "batch n"], context: Int[Array, "batch context"]
    ) -> tuple[UInt8[Array, "batch n"], base.Diagnostics]:
        """See `Decoder`."""
        assert self.memory is not None
        steering: Steering = vars(self)["_trigrams"][1]
        model = LinkModel(self.model, self.memory.lessons)
        return MAP(self.code, self.effort, model, steering).decode_batch(llr, context)
