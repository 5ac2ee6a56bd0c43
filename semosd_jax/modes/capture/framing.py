"""Where messages end in a run of blocks, and how a sender fills blocks with them."""

import collections
import itertools
from collections.abc import Sequence

from semosd_jax.decoders import messages
from semosd_jax.errors import check_choice

FRAMINGS = ("spaces", "lines", "none")


class Framing:
    """Finds where messages end.

    Attributes:
      rule: A message ends in a block that ends in two bytes of padding (`spaces`), at a line feed
        (`lines`), or never (`none`). From a file's first mark on, only its marks count (`marks`).
    """

    def __init__(self, rule: str) -> None:
        check_choice("--framing", rule, FRAMINGS)
        self.rule = rule
        self._marks: collections.deque[int] = collections.deque()

    def mark(self, position: int) -> None:
        """Takes the file's mark that a message starts at this position."""
        self._marks.append(position)
        self.rule = "marks"

    def passes_mark(self, position: int) -> bool:
        """Whether a mark stands between the last position asked about and this one."""
        before = len(self._marks)
        while self._marks and self._marks[0] <= position:
            self._marks.popleft()
        return len(self._marks) < before

    def ends(self, text: bytes) -> bool:
        """Whether a message evidently ends with the last block of `text`."""
        if self.rule == "spaces":
            return messages.ends_in_padding(text)
        return self.rule == "lines" and text.endswith(b"\n")


def frame(texts: Sequence[bytes], rule: str, block_bytes: int) -> tuple[bytes, list[int]]:
    """Whole blocks that carry the messages, and the blocks that start one, if each starts a block.

    With `lines` and `none` the messages run on, and only the last block is padded with spaces.
    """
    check_choice("--framing", rule, FRAMINGS)
    if rule == "spaces":
        padded = [messages.pad(text, block_bytes) for text in texts]
        counts = (len(text) // block_bytes for text in padded)
        return b"".join(padded), list(itertools.accumulate(counts, initial=0))[:-1]
    data = b"".join(text + b"\n" * (rule == "lines") for text in texts)
    return data.ljust(max(len(data) + -len(data) % block_bytes, block_bytes)), []
