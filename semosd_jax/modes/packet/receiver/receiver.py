"""A receiver's settings, and the prior that it learns from the frames that it is sure of."""

import dataclasses

from semosd_jax.errors import InputError, check_range
from semosd_jax.modes.packet import protocol, tnc2
from semosd_jax.modes.packet.prior import model
from semosd_jax.modes.packet.prior.memory import Memory

LEARNT = 0.999  # A frame of less confidence may be shown, but is not learnt.


@dataclasses.dataclass(frozen=True)
class Frame:
    """A frame that was received.

    Attributes:
      data: Its bytes, without the CRC.
      confidence: The probability that every bit is right.
      repaired: It differs from the demodulator's hard decisions, so its CRC has helped to find it.
      seconds: When it ended, from the start of its file or stream.
      time: The same in POSIX seconds, if the audio's time is known.
      file: The name of its audio file, if any.
    """

    data: bytes
    confidence: float
    repaired: bool
    seconds: float
    time: float | None = None
    file: str = ""

    @property
    def text(self) -> str:
        """Its TNC2 line. A byte that is not printable is written as `<0x0d>`."""
        return tnc2.to_text(self.data)


class Receiver:
    """Finds AX.25 frames by their signal, their CRC and a model of the traffic, which it learns.

    Args:
      modem: `afsk1200`, `g3ruh9600`, or `symbols` for another demodulator's, before NRZI decoding.
      min_confidence: From 0.5 to 1. Frames that are less probable are not given.
      history: Learn from the frames received. Without it, each is decoded as if it were the first.
      uniform: Take all bytes as equally likely, with no model and no history.
      memory: Frames that were heard before.

    Attributes:
      memory: Those, and the frames learnt since. It is replaced and never changed.
    """

    def __init__(
        self,
        modem: str = "afsk1200",
        *,
        min_confidence: float = 0.999,
        history: bool = True,
        uniform: bool = False,
        memory: Memory | None = None,
    ) -> None:
        check_range("min_confidence", min_confidence, 0.5, 1)
        self.modem, self.min_confidence = protocol.get_modem(modem), min_confidence
        self.history, self.uniform = history and not uniform, uniform
        self._prior: model.Prior | model.Uniform | None = None
        self.memory = Memory()
        self.recall(memory or Memory())

    def recall(self, memory: Memory) -> None:
        """Forgets what was heard, and starts from a memory."""
        if not isinstance(memory, Memory):
            raise InputError(f"a memory is a packet.Memory, not {type(memory).__name__}")
        if memory.frames and not self.history:
            raise InputError("a memory needs the history, which is turned off")
        self.memory, self._prior = memory, None

    def remember(self, frames: list[Frame]) -> None:
        """Adds the frames that were learnt to `memory`, once they have been given out."""
        self.memory = self.memory.after(own.data for own in frames if self._is_learnt(own))

    def _is_learnt(self, frame: Frame) -> bool:
        return self.history and frame.confidence >= LEARNT

    @property
    def prior(self) -> model.Prior | model.Uniform:
        """The model of the traffic. It is made from the memory when it is first needed."""
        if self._prior is None and self.uniform:
            self._prior = model.Uniform()
        elif self._prior is None:
            prior = model.pretrained()
            for data in self.memory.frames:
                prior = prior.after(data)[0]
            self._prior = prior
        return self._prior

    def learn(self, frame: Frame) -> None:
        """Lets the prior learn a frame, if the receiver is sure of it."""
        if self._is_learnt(frame) and isinstance(prior := self.prior, model.Prior):
            self._prior = prior.after(frame.data)[0]
