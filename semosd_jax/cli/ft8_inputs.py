"""What `sims.ft8` gives its receiver: a slot from each file, and a log of earlier traffic."""

import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path

from semosd_jax.cli import terminal
from semosd_jax.errors import InputError
from semosd_jax.io import audio, ft8_logs
from semosd_jax.receivers.ft8.protocol import SLOT_S
from semosd_jax.receivers.ft8.receiver import LONGEST_S, Decode, Receiver

_SHORTEST_S = 5.0  # Less cannot hold the 26 symbols that carry 77 bits, and a Costas array.


def slot_time(path: Path) -> float | None:
    """The start of the slot nearest to the time in a file's name, which can be a second off."""
    time = audio.time_in_name(path)
    return None if time is None else round(time / SLOT_S) * SLOT_S


def earlier_traffic(path: str, first_slot: float | None) -> list[ft8_logs.Line]:
    """A log's lines from before the first slot. Later ones would hand the receiver its answers."""
    lines = ft8_logs.read_log(path)
    if first_slot is None:
        terminal.note(f"{path} is not used: no audio file has a time in its name")
        return []
    earlier = [line for line in lines if line.time < first_slot]
    if later := len(lines) - len(earlier):
        terminal.note(
            f"{path}: {later:,} of {len(lines):,} lines are not used, "
            "as they are no earlier than the audio"
        )
    return earlier


class Recordings:
    """Audio files in time order. One that cannot be decoded gets a line, and is passed over."""

    def __init__(self, paths: Iterable[str]) -> None:
        self._files = audio.in_time_order(paths)
        self.first_slot = slot_time(self._files[0])
        self.failures = 0

    def decoded(
        self, receiver: Receiver, fresh: Callable[[], Receiver]
    ) -> Iterator[tuple[float | None, Sequence[Decode]]]:
        """Each slot's time and decodes. A file with no time goes to a `fresh` receiver."""
        for file in self._files:
            time = slot_time(file)
            try:
                decodes = _decode(file, time, fresh() if time is None else receiver)
            except InputError as error:
                self.failures += 1
                print(f"error: {terminal.printable(str(error))}", file=sys.stderr)
            else:
                yield time, decodes


def _decode(file: Path, time: float | None, receiver: Receiver) -> Sequence[Decode]:
    samples, rate = audio.read_audio(file, _SHORTEST_S, LONGEST_S)
    try:
        decodes = receiver.decode(samples[: round(SLOT_S * rate)], time, sample_rate=rate)
    except InputError as error:
        raise InputError(f"{file}: {error}") from None
    if time is None:
        terminal.note(f"{file} has no time in its name, so it is decoded without history")
    return decodes
