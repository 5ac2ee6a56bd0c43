"""What `sims.ft8` prints: a line for each decode, and in the demo the truth beside it."""

import collections
import math
from collections.abc import Iterator, Sequence

import numpy as np

from semosd_jax.cli import terminal
from semosd_jax.modes.ft8.messages import calls, packing
from semosd_jax.modes.ft8.monitor.slots import Slot
from semosd_jax.modes.ft8.protocol import SAMPLE_RATE
from semosd_jax.modes.ft8.receiver.receiver import Decode
from semosd_jax.modes.ft8.simulation import rendering, traffic
from semosd_jax.modes.ft8.simulation.rendering import Transmission
from semosd_jax.modes.ft8.station import rows
from semosd_jax.station.audio import Audio

SLOTS, STATIONS, SEED = 8, 36, 0

_MESSAGE_WIDTH = 24
_HEADER = f"{'UTC     dB   DT   Hz':24}{'Decoded':{_MESSAGE_WIDTH}} {'Confidence':14}"
_INTRODUCTION = f"""\
A made-up FT8 band: {STATIONS} stations hold contacts through fading and noise, for {SLOTS} slots.
The receiver gets only the audio, and starts knowing none of them. A line marked "history"
needed what it learnt from earlier slots. The first slot takes longest, as it is compiled."""


def show(slot: Slot) -> None:
    """Prints a slot's decodes."""
    if slot.decodes:
        terminal.say("\n".join(_line(slot, decode, rows.MESSAGE_WIDTH) for decode in slot.decodes))


class Demo:
    """A made-up band, whose decodes are printed and counted beside what was sent."""

    def __init__(self) -> None:
        self._truth = dict(traffic.generate(SLOTS, STATIONS, SEED))
        self._counts = collections.Counter[str]()

    def audio(self) -> Iterator[Audio | None]:
        """Prints the introduction, and yields each slot's audio."""
        yield None  # A `Station` looks at the first item, before it has checked its arguments.
        terminal.say(_INTRODUCTION)
        for index, (time, sent) in enumerate(self._truth.items()):
            yield Audio(rendering.render(sent, (SEED, index)), SAMPLE_RATE, time, source="demo")

    def show(self, slot: Slot) -> None:
        """Prints a slot's decodes beside its transmissions."""
        lines, counts = [_beside(_HEADER, " dB  Sent")], self._counts
        for decode, sent in _paired(slot.decodes, self._truth[slot.time]):
            if decode is None:
                shown = f"{slot.clock():24}(missed)"
            else:
                shown = _line(slot, decode, _MESSAGE_WIDTH)
                counts["found" if sent else "wrong"] += 1
                counts["history"] += bool(sent and decode.from_history)
            told = f"{sent.snr_db:z3.0f}  {sent.message}" if sent else "WRONG: nobody sent this"
            lines.append(_beside(shown, told))
        counts["sent"] += len(self._truth[slot.time])
        terminal.say("\n" + "\n".join(lines))

    def finish(self) -> None:
        """Prints the counts of all the slots."""
        counts = self._counts
        terminal.say(
            f"\nSent {counts['sent']}, found {counts['found']} ({counts['history']} of them thanks "
            f"to the history), wrong {counts['wrong']}."
        )


def _line(slot: Slot, decode: Decode, width: int) -> str:
    """A decode as `jt9` prints it, then its confidence, and a mark if it needed the history."""
    # Rounded down, so that a line never claims more than the receiver does.
    confidence = math.floor(round(decode.confidence * 1e4, 3)) / 1e4
    mark = " history" * bool(decode.from_history)
    text = f"{rows.escaped(decode):{width}} {confidence:.4f}{mark}"
    return f"{slot.clock()}{rows.signal_columns(slot, decode)} ~  {text}"


def _beside(left: str, right: str) -> str:
    return f"{left:{len(_HEADER)}} | {right}"


def _paired(
    decodes: Sequence[Decode], sent: Sequence[Transmission]
) -> list[tuple[Decode | None, Transmission | None]]:
    """Each transmission with its decode if any, then the decodes of what nobody sent."""
    left = list(decodes)
    pairs: list[tuple[Decode | None, Transmission | None]] = []
    for truth in sent:
        at = next((i for i, decode in enumerate(left) if _is_right(decode, truth)), None)
        pairs.append((None if at is None else left.pop(at), truth))
    return pairs + [(decode, None) for decode in left]


def _is_right(decode: Decode, truth: Transmission) -> bool:
    """Whether a decode is what was sent. A hashed call may be unknown, but not another call."""
    words = zip(decode.message.split(), truth.message.split(), strict=False)
    spelt_right = all(shown in (sent, calls.UNKNOWN) for shown, sent in words)
    return spelt_right and np.array_equal(decode.bits, packing.pack(truth.message))
