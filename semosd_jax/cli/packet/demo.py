"""The demo: a made-up channel's frames, and how many each decoder gets."""

import collections
from collections.abc import Iterator

from semosd_jax.cli import terminal
from semosd_jax.cli.packet import lines
from semosd_jax.modes import packet

FRAMES, STATIONS, SEED = 60, 10, 0
CNR_DB = {"afsk1200": (1.0, 9.0), "g3ruh9600": (2.0, 9.0)}


class Demo:
    """A made-up channel, which is decoded with the model and then with uniform bytes."""

    def __init__(self, modem: str) -> None:
        self._modem, self._sent = modem, packet.generate(FRAMES, STATIONS, SEED)
        self._audio = list(packet.render(self._sent, CNR_DB.get(modem, 0.0), modem, SEED))
        self._found: list[packet.Frame] = []

    def audio(self) -> Iterator[packet.Audio | None]:
        """Prints the introduction, and yields the audio."""
        yield None  # A `Station` looks at the first item, before it has checked its arguments.
        low, high = CNR_DB[self._modem]
        terminal.say(
            f"A made-up channel: {STATIONS} stations and their digipeaters send {FRAMES} frames "
            f"over FM, with the\ncarrier {low:g} to {high:g} dB above the noise. The receiver gets "
            "only the audio, and knows none of them.\n"
        )
        yield from self._audio

    def show(self, frame: packet.Frame) -> None:
        """Prints a frame, and keeps it."""
        self._found.append(frame)
        lines.show(frame)

    def finish(self) -> None:
        """Decodes the audio again with no model, and prints the counts."""
        plain: list[packet.Frame] = []
        packet.Station(self._audio, packet.Receiver(self._modem, uniform=True)).run(plain.append)
        rows = {
            "hard decisions that pass the CRC": [own for own in plain if not own.repaired],
            "search with uniform bytes": plain,
            "search as above": self._found,
        }
        sent, table = collections.Counter(self._sent), []
        for name, frames in rows.items():
            wrong = (collections.Counter(own.data for own in frames) - sent).total()
            table.append([name, len(frames) - wrong, wrong])
        terminal.say("\n" + terminal.table([f"Of {FRAMES} frames sent", "right", "wrong"], table))
