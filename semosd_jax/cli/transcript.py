"""What `sims.decode` shows and writes of a capture's blocks."""

import codecs
import sys
from pathlib import Path

from semosd_jax.cli import terminal
from semosd_jax.decoders import messages
from semosd_jax.decoders.capture.receiver import Block
from semosd_jax.io import files

_SHOWN_BLOCKS = 40
_DOUBTFUL = 0.9


def _shown(data: bytes) -> str:
    return terminal.printable(data.decode(errors="surrogateescape"))


class Transcript:
    """Prints the text as it is decided, a message a line, and keeps the blocks for a table.

    Args:
      has_fill: Messages end in fill, which is not shown.
      live: The capture may never end: a doubtful block is noted at once, and there is no table.
      out: The folder to write, if any.
    """

    def __init__(self, has_fill: bool, live: bool, out: Path | None) -> None:
        self._has_fill, self._live, self._out = has_fill, live, out
        self._rows: list[dict[str, object]] = []
        self._messages: list[bytearray] = []
        self._utf8 = codecs.getincrementaldecoder("utf-8")("surrogateescape")
        self._held, self._line_open = b"", False  # What may turn out to be fill is held back.
        self._count = self._numbered = self._hopeless = 0

    def add(self, block: Block) -> None:
        """Takes the next block."""
        self._count += 1
        self._numbered += block.starts
        self._hopeless += block.confidence is not None and block.confidence < 0.5
        if len(block.bits) % 8 == 0:
            self._print(block)
        elif self._live:
            terminal.say("".join(map(str, block.bits)))
        if self._live and (block.failed or (block.confidence or 1) < _DOUBTFUL):
            why = "failed" if block.failed else f"has a confidence of {block.confidence:.2g}"
            terminal.note(f"block {self._count:,} ({_shown(block.data)}) {why}")
        if self._out or not self._live:
            self._rows.append(self._row(block))
            self._messages += [bytearray()] * block.starts
            self._messages[-1] += block.data

    def _print(self, block: Block) -> None:
        if block.starts:
            self._end_line()
        data = self._held + block.data
        text = messages.strip_fill(data) if self._has_fill else data
        self._held, self._line_open = data[len(text) :], True
        sys.stdout.write(terminal.printable(self._utf8.decode(text)))
        if self._has_fill and messages.ends_in_fill(data):
            self._end_line()
        sys.stdout.flush()

    def _end_line(self) -> None:
        if self._line_open:
            print(terminal.printable(self._utf8.decode(b"", True)), flush=True)
        self._held, self._line_open = b"", False

    def _row(self, block: Block) -> dict[str, object]:
        row: dict[str, object] = {"row": self._count}
        if len(block.bits) % 8:
            row["bits"] = "".join(map(str, block.bits))
        else:
            row |= {"hex": block.data.hex(" "), "text": _shown(block.data)}
        if block.confidence is not None:
            row["confidence"] = f"{block.confidence:.6f}"
        return row | {"status": "failed" if block.failed else "decoded", "message": self._numbered}

    def finish(self) -> None:
        """Writes the folder, and prints the table."""
        header, rows = list(self._rows[0] if self._rows else ()), [r.values() for r in self._rows]
        if self._out and rows:
            data = b"".join(self._messages)
            files.write_bytes(
                self._out / "decoded.bin", messages.strip_fill(data) if self._has_fill else data
            )
            files.write_csv(self._out / "blocks.csv", header, rows)
            if self._has_fill:
                lines = b"".join(messages.strip_fill(bytes(m)) + b"\n" for m in self._messages)
                files.write_bytes(self._out / "messages.txt", lines)
        self._end_line()
        if rows and not self._live:
            shown = rows[:_SHOWN_BLOCKS] if self._out else rows
            terminal.say("\n" * ("hex" in header) + terminal.table(header, map(list, shown)))
            if self._out:
                terminal.say(
                    f"Wrote all {len(rows):,} blocks to decoded.bin and blocks.csv in {self._out}"
                )
        if 2 * self._hopeless > self._count:
            terminal.note("most blocks are doubtful: check --code, the sign and the scale")
