"""The public form of the receiver."""

from semosd_jax.errors import InputError
from semosd_jax.link.adaptive import Adaptive
from semosd_jax.link.memory import Memory
from semosd_jax.link.receiver import Receiver


class Link(Receiver):
    """The short form for a stream of messages: it holds the memory, and changes its own copy.

    Args:
      decoder: An `Adaptive`.
      memory: Where to start. Default: the decoder's own.
    """

    def __init__(self, decoder: Adaptive, memory: Memory | None = None) -> None:
        if not isinstance(decoder, Adaptive):
            raise InputError(f"a Link takes an Adaptive decoder, not {type(decoder).__name__}")
        super().__init__(decoder.settings, decoder.memory if memory is None else memory)
        self.decoder = decoder
