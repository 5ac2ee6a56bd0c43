"""What `sims.decode` shows of a capture's blocks."""

import codecs
import sys

from semosd_jax.cli import terminal
from semosd_jax.decoders import messages
from semosd_jax.modes.capture.decoding import Block
from semosd_jax.modes.capture.results import DecodedFolder, is_doubtful, tabulate

_SHOWN_BLOCKS = 40  # Rows of the table that are printed if the folder has them all.


class Transcript:
    """Prints the text as it is decided, a message a line, and keeps the blocks for a table.

    Args:
      framing: As for `decode_capture`, or None if the blocks form no messages.
      live: The capture may never end, so doubtful blocks and gaps get notes in place of a table.
      out: The folder to write, if any.
    """

    def __init__(self, framing: str | None, live: bool, out: DecodedFolder | None) -> None:
        self._framing, self._live, self._out, self._last_row = framing, live, out, 0
        self._blocks: list[Block] = []
        self._utf8 = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        self._held, self._line_open = b"", False  # What may turn out to be padding is held back.

    def add(self, block: Block) -> None:
        """Shows the next block."""
        first, last, self._last_row = self._last_row + 1, block.row - 1, block.row
        if self._live and first <= last:
            which = f"block {first:,} is" if first == last else f"blocks {first:,} to {last:,} are"
            terminal.note(f"{which} left out: no codeword was found there")
        if len(block.bits) % 8 == 0:
            self._print(block)
        elif self._live:
            terminal.say(_marked("".join(map(str, block.bits)), is_doubtful(block)))
        if self._live and is_doubtful(block):
            why = "failed" if block.failed else f"has a confidence of {block.belief:.2g}"
            terminal.note(f"block {block.row:,} ({_shown(block.data)}) {why}")
        if self._out or not self._live:
            self._blocks.append(block)

    def finish(self, is_whole: bool, is_rerun: bool) -> None:
        """Writes the folder and prints the table.

        A run that broke off or found nothing leaves an earlier run's results, if `is_rerun`.
        """
        blocks, out = self._blocks, self._out
        header, rows = table = tabulate(blocks, _shown)
        if out and is_rerun and not (blocks and is_whole):
            terminal.note(f"{out.path} keeps the results of the earlier run")
            out = None
        elif out and (blocks or is_whole):
            out.write(blocks, table, self._framing)
        self._end_line()
        if self._live or not blocks:
            return
        shown = rows[:_SHOWN_BLOCKS] if out else rows
        terminal.say("\n" * ("hex" in header) + terminal.table(header, shown))
        count = f"{len(blocks):,} blocks"
        if out:
            terminal.say(f"Wrote all {count} to decoded.bin and blocks.csv in {out.path}")
        if doubtful := sum(map(is_doubtful, blocks)):
            terminal.note(f"{doubtful:,} of {count} are doubtful, and are printed as [?so?]")
        if empty := self._last_row - len(blocks):
            terminal.note(f"{empty:,} row(s) are left out: no codeword was found there")

    def _print(self, block: Block) -> None:
        if block.starts:
            self._end_line()
        before, data, doubtful = self._held, self._held + block.data, is_doubtful(block)
        # A doubtful block shows whole, or one of only padding would not show at all.
        text = messages.strip_padding(data) if self._framing == "spaces" and not doubtful else data
        shown = self._utf8.decode(text[: len(before)])
        own = self._utf8.decode(text[len(before) :])
        lines = own.split("\n") if self._framing == "lines" else [own]
        parts = (_marked(terminal.printable(line), doubtful and bool(line)) for line in lines)
        sys.stdout.write(terminal.printable(shown) + "\n".join(parts))
        self._held, self._line_open = data[len(text) :], len(lines) == 1 or data[-1:] != b"\n"
        if block.ends:
            self._end_line()
        sys.stdout.flush()

    def _end_line(self) -> None:
        if self._line_open:
            print(terminal.printable(self._utf8.decode(b"", True)), flush=True)
        self._held, self._line_open = b"", False


def _shown(data: bytes) -> str:
    return terminal.printable(data.decode(errors="surrogateescape"))


def _marked(text: str, doubtful: bool) -> str:
    return f"[?{text}?]" if doubtful else text
