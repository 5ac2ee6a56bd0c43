"""How a transmitter lays codewords out in its stream: sync words, bit order and scrambling."""

import dataclasses
import re

import numpy as np
from jaxtyping import Float, Int, UInt8

from semosd_jax.errors import InputError, check_integer

_MAX_FRAME_BLOCKS = 1024
_MAX_PATTERN_BITS = 2**16


@dataclasses.dataclass(frozen=True, eq=False)
class FrameLayout:
    """Frames of a sync word and then some blocks.

    Attributes:
      sync: The sync word as symbols, +1 for 0. It may be empty.
      mask: The scrambler's symbols for each block of a frame, in the order sent.
      lsb_first: Each byte of a codeword is sent low bit first.
    """

    sync: Float[np.ndarray, " bits"]
    mask: Float[np.ndarray, "frame_blocks n"]
    lsb_first: bool

    @classmethod
    def of(
        cls,
        n: int,
        sync_word: str | None = None,
        frame_blocks: int = 1,
        lsb_first: bool = False,
        scrambler: str | None = None,
    ) -> "FrameLayout":
        """The layout that these arguments of `decode_capture` describe, for blocks of n bits."""
        check_integer("--frame_blocks", frame_blocks, 1, _MAX_FRAME_BLOCKS)
        sync = np.zeros(0) if sync_word is None else _from_hex("--sync_word", sync_word, "")
        mask = np.zeros(1, np.uint8)
        if scrambler is not None:
            is_named = str(scrambler).lower() == "ccsds"
            mask = _ccsds() if is_named else _from_hex("--scrambler", scrambler, " or ccsds")
        elif sync_word is None:
            frame_blocks = 1  # Nothing sets one frame apart from the next.
        return cls(1 - 2.0 * sync, 1 - 2.0 * np.resize(mask, (frame_blocks, n)), bool(lsb_first))

    @property
    def n(self) -> int:
        """Values in a block."""
        return self.mask.shape[1]

    @property
    def period(self) -> int:
        """Values in a frame."""
        return len(self.sync) + self.mask.size

    @property
    def row(self) -> int:
        """Values in a row of a file that has rows: a frame if there is a sync word, or a block."""
        return self.period if len(self.sync) else self.n

    @property
    def order(self) -> Int[np.ndarray, " n"]:
        """The bit of the codeword that is sent at each place. It is its own inverse."""
        places = np.arange(self.n)
        first = places // 8 * 8
        return np.minimum(first + 7, self.n - 1) - places % 8 if self.lsb_first else places

    def blocks(
        self, phase: np.ndarray | int, position: int, index: np.ndarray
    ) -> tuple[Int[np.ndarray, "*batch"], Int[np.ndarray, "*batch"]]:
        """Where blocks start, and their numbers within their frames, if a frame starts at `phase`.

        `index` counts from the first block at or after `position`, and broadcasts with `phase`.
        """
        count, lead = len(self.mask), len(self.sync)
        frame, inside = np.divmod(position - phase - lead, self.period)
        first = frame * count + np.minimum(-(-inside // self.n), count)
        frame, number = np.divmod(first + index, count)
        return phase + frame * self.period + lead + number * self.n, number

    def to_code_order(
        self, sent: Float[np.ndarray, "*batch n"], number: Int[np.ndarray, "*batch"]
    ) -> Float[np.ndarray, "*batch n"]:
        """Undoes the scrambler and the bit order, for blocks with these numbers in their frames."""
        plain = sent * self.mask[number] if (self.mask < 0).any() else sent
        return plain[..., self.order] if self.lsb_first else plain

    def to_stream(self, words: UInt8[np.ndarray, "blocks n"]) -> UInt8[np.ndarray, " bits"]:
        """The bits that are sent for these codewords. The last frame may be short."""
        scrambled = words[:, self.order] ^ (np.resize(self.mask, words.shape) < 0)
        frames = np.split(scrambled, range(len(self.mask), len(words), len(self.mask)))
        parts = [part for frame in frames for part in (self.sync < 0, frame.ravel())]
        return np.concatenate(parts).astype(np.uint8)


def _from_hex(flag: str, text: str, or_else: str) -> UInt8[np.ndarray, " bits"]:
    digits = re.sub(r"^0x|[\s_:]", "", text.strip().lower()) if isinstance(text, str) else ""
    if not re.fullmatch(f"[0-9a-f]{{1,{_MAX_PATTERN_BITS // 4}}}", digits):
        raise InputError(
            f"{flag} is text of up to {_MAX_PATTERN_BITS // 4:,} hexadecimal digits, such as "
            f"1acffc1d{or_else}, not {str(text)[:40]!r}"
        )
    return np.array([int(bit) for digit in digits for bit in f"{int(digit, 16):04b}"], np.uint8)


def _ccsds() -> UInt8[np.ndarray, " 255"]:
    """The pseudo-randomiser of CCSDS 131.0-B: x^8 + x^7 + x^5 + x^3 + 1, started at all ones."""
    bits = [1] * 8
    while len(bits) < 255:
        bits.append(bits[-1] ^ bits[-3] ^ bits[-5] ^ bits[-8])
    return np.array(bits, np.uint8)
