"""A folder for the blocks of a capture, with a record of which capture they came from."""

import hashlib
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from semosd_jax.decoders import messages
from semosd_jax.errors import InputError
from semosd_jax.io import files, paths
from semosd_jax.io.soft_values.captures import read_capture
from semosd_jax.modes.capture.decoding import Block
from semosd_jax.modes.capture.layout import FrameLayout

DECODED_VERSION = 1
FILES = ("blocks.csv", "decoded.bin", "messages.txt")
_RECORD = "decoded.json"
_LIVE = "live"  # In place of the digest of a pipe.
_DOUBTFUL_BELOW = 0.9

Table = tuple[list[str], list[list[object]]]  # A header and rows.


class DecodedFolder:
    """Where the blocks of the capture `source` are to be written.

    The capture is read once here, so that a folder can be refused before anything is decoded.

    Attributes:
      path: The folder.
      is_of_source: Its record says that any results in it came from the same values.
    """

    def __init__(
        self, path: files.PathLike, source: str, layout: FrameLayout, sample_format: str | None
    ) -> None:
        self.path, self._digest = paths.local(path), _digest(source, layout, sample_format)
        record = self.path / _RECORD
        stored = files.read_versioned(record, "decoded", DECODED_VERSION) if record.exists() else {}
        self.is_of_source = stored.get("capture") == self._digest != _LIVE

    def write(self, blocks: Sequence[Block], table: Table, framing: str | None) -> None:
        """Replaces the files. `framing` is as for `decode_capture`, or None if there is no text."""
        cuts = [*(index for index, block in enumerate(blocks) if block.starts), len(blocks)]
        texts = [b"".join(one.data for one in blocks[a:b]) for a, b in itertools.pairwise(cuts)]
        data = b"".join(texts)
        if framing == "spaces":
            data, texts = messages.strip_padding(data), list(map(messages.strip_padding, texts))
        elif framing == "lines":
            texts = [text.removesuffix(b"\n") for text in texts]
        record = {"capture": self._digest}
        files.write_versioned(self.path / _RECORD, "decoded", DECODED_VERSION, record)
        files.write_bytes(self.path / "decoded.bin", data)
        files.write_csv(self.path / "blocks.csv", *table)
        if framing is None:
            (self.path / "messages.txt").unlink(missing_ok=True)
        else:
            files.write_bytes(self.path / "messages.txt", b"".join(text + b"\n" for text in texts))


def is_doubtful(block: Block) -> bool:
    """Whether a reader should be warned that a block may be wrong."""
    return block.failed or block.belief < _DOUBTFUL_BELOW


def tabulate(blocks: Sequence[Block], as_text: Callable[[bytes], str]) -> Table:
    """The content of `blocks.csv`. `as_text` makes a block's bytes safe to show."""
    rows, message = [], 0
    for block in blocks:
        message += block.starts
        row: dict[str, object] = {"row": block.row}
        if len(block.bits) % 8:
            row["bits"] = "".join(map(str, block.bits))
        else:
            row |= {"hex": (data := block.data).hex(" "), "text": as_text(data)}
        if block.confidence is not None:
            row["confidence"] = f"{block.confidence:.6f}"
        row |= {"status": "failed" if block.failed else "decoded", "message": message}
        row |= {"position": block.position, "doubtful": "yes" if is_doubtful(block) else "no"}
        rows.append(list(row.values()))
    return list(row) if rows else ["row", "hex", "text", "status"], rows


def _digest(source: str, layout: FrameLayout, sample_format: str | None) -> str:
    """A digest of the values, since a file such as SigMF's metadata only points to them."""
    if source == "-" or not files.existing_file(source).is_file():
        return _LIVE
    digest, count = hashlib.sha256(), 0
    try:
        for chunk in read_capture(source, layout.n, sample_format=sample_format, row=layout.row):
            digest.update(np.asarray(chunk.values, "<f8").tobytes())
            count += 1
    except InputError:
        if not count:  # Otherwise what comes before the damage is still decoded.
            raise
    return digest.hexdigest()
