"""What `sims.decode` shows and writes of a capture's blocks."""

import codecs
import sys

from semosd_jax.cli import terminal
from semosd_jax.cli.capture.capture_folder import CaptureFolder
from semosd_jax.decoders import messages
from semosd_jax.modes.capture.decoding import Block

_SHOWN_BLOCKS = 40
_DOUBTFUL = 0.9
_OPEN, _CLOSE = "[?", "?]"


def _shown(data: bytes) -> str:
    return terminal.printable(data.decode(errors="surrogateescape"))


class Transcript:
    """Prints the text as it is decided, a message a line, and keeps the blocks for a table.

    Args:
      framing: As for `decode_capture`, or None if the blocks form no messages.
      live: The capture may never end: doubts and gaps are noted at once, and there is no table.
      out: The folder to write, if any.
    """

    def __init__(self, framing: str | None, live: bool, out: CaptureFolder | None) -> None:
        self._framing, self._live, self._out = framing, live, out
        self._rows: list[dict[str, object]] = []
        self._messages: list[bytearray] = []
        self._utf8 = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        self._held, self._line_open = b"", False  # What may turn out to be padding is held back.
        self._last_row = self._numbered = self._doubtful = self._empty = 0

    def add(self, block: Block) -> None:
        """Takes the next block."""
        is_doubtful = block.failed or block.belief < _DOUBTFUL
        self._numbered += block.starts
        self._doubtful += is_doubtful
        self._note_gap(self._last_row + 1, block.row - 1)
        self._last_row = block.row
        if len(block.bits) % 8 == 0:
            self._print(block, is_doubtful)
        elif self._live:
            terminal.say(_marked("".join(map(str, block.bits)), is_doubtful))
        if self._live and is_doubtful:
            why = "failed" if block.failed else f"has a confidence of {block.belief:.2g}"
            terminal.note(f"block {block.row:,} ({_shown(block.data)}) {why}")
        if self._out or not self._live:
            self._rows.append(self._row(block, is_doubtful))
            self._messages += [bytearray()] * block.starts
            self._messages[-1] += block.data

    def _note_gap(self, first: int, last: int) -> None:
        self._empty += last - first + 1
        if self._live and first <= last:
            which = f"block {first:,} is" if first == last else f"blocks {first:,} to {last:,} are"
            terminal.note(f"{which} left out: no codeword was found there")

    def _print(self, block: Block, is_doubtful: bool) -> None:
        if block.starts:
            self._end_line()
        before, data = self._held, self._held + block.data
        # A doubtful block shows whole, or one of only padding would not show at all.
        is_stripped = self._framing == "spaces" and not is_doubtful
        text = messages.strip_padding(data) if is_stripped else data
        self._held, self._line_open = data[len(text) :], True
        shown = self._utf8.decode(text[: len(before)])
        own = self._utf8.decode(text[len(before) :])
        lines = own.split("\n") if self._framing == "lines" else [own]
        parts = (_marked(terminal.printable(line), is_doubtful and bool(line)) for line in lines)
        sys.stdout.write(terminal.printable(shown) + "\n".join(parts))
        self._line_open = len(lines) == 1 or not block.data.endswith(b"\n")
        if block.ends:
            self._end_line()
        sys.stdout.flush()

    def _end_line(self) -> None:
        if self._line_open:
            print(terminal.printable(self._utf8.decode(b"", True)), flush=True)
        self._held, self._line_open = b"", False

    def _row(self, block: Block, is_doubtful: bool) -> dict[str, object]:
        row: dict[str, object] = {"row": block.row}
        if len(block.bits) % 8:
            row["bits"] = "".join(map(str, block.bits))
        else:
            row |= {"hex": (data := block.data).hex(" "), "text": _shown(data)}
        if block.confidence is not None:
            row["confidence"] = f"{block.confidence:.6f}"
        row |= {"status": "failed" if block.failed else "decoded", "message": self._numbered}
        return row | {"position": block.position, "doubtful": "yes" if is_doubtful else "no"}

    def _write(self, out: CaptureFolder, header: list[str], is_whole: bool) -> bool:
        data, is_padded = b"".join(self._messages), self._framing == "spaces"
        texts = (messages.strip_padding(bytes(m)) if is_padded else m for m in self._messages)
        is_ended = lambda text: self._framing == "lines" and text.endswith(b"\n")  # noqa: E731
        lines = b"".join(text + b"\n" * (not is_ended(text)) for text in texts)
        return out.write(
            header,
            [[*row.values()] for row in self._rows],
            messages.strip_padding(data) if is_padded else data,
            None if self._framing is None else lines,
            is_whole,
        )

    def finish(self, is_whole: bool) -> None:
        """Writes the folder, and prints the table. Only a whole capture can leave an empty one."""
        header = list(self._rows[0] if self._rows else ("row", "hex", "text", "status"))
        is_written = self._out is not None and self._write(self._out, header, is_whole)
        self._end_line()
        if self._rows and not self._live:
            shown = self._rows[:_SHOWN_BLOCKS] if is_written else self._rows
            table = terminal.table(header, ([*row.values()] for row in shown))
            terminal.say("\n" * ("hex" in header) + table)
            if self._out and is_written:
                terminal.say(
                    f"Wrote all {len(self._rows):,} blocks to decoded.bin and blocks.csv in "
                    f"{self._out.path}"
                )
            if self._doubtful:
                terminal.note(
                    f"{self._doubtful:,} of {len(self._rows):,} blocks are doubtful, and are "
                    f"printed as {_marked('so', True)}"
                )
            if self._empty:
                terminal.note(f"{self._empty:,} row(s) are left out: no codeword was found there")


def _marked(text: str, is_doubtful: bool) -> str:
    return _OPEN + text + _CLOSE if is_doubtful else text
