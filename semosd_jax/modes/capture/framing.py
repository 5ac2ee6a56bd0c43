"""Where messages end in a run of blocks, and how a sender fills blocks with them."""

import collections
import itertools
from collections.abc import Sequence

from semosd_jax.decoders import messages
from semosd_jax.errors import check_choice

FRAMINGS = ("spaces", "lines", "none")


class Framing:
    """The file's marks if it has any, and else a gap or the rule.

    Args:
      rule: A message ends in a block that ends in two bytes of padding (`spaces`), at a line feed
        (`lines`), or never (`none`).
      n: Values in a block.
    """

    def __init__(self, rule: str, n: int) -> None:
        check_choice("--framing", rule, FRAMINGS)
        self._rule, self._n, self._is_marked = rule, n, False
        self._marks: collections.deque[int] = collections.deque()

    @property
    def rule(self) -> str:
        """The rule in force, or `marks`."""
        return "marks" if self._is_marked else self._rule

    def mark(self, position: int) -> None:
        """The file says that a message starts at this value."""
        self._marks.append(position)
        self._is_marked = True

    def passes_mark(self, start: int) -> bool:
        """Whether a mark stands between the last window asked about and the one at `start`."""
        passed = False
        while self._marks and self._marks[0] <= start + self._n // 2:
            passed = self._marks.popleft() is not None
        return passed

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
