"""`sims.ft8 --demo`: a made-up band is decoded, and each line is shown beside the truth."""

import collections
from collections.abc import Sequence

import numpy as np

from semosd_jax.cli import terminal
from semosd_jax.cli.ft8 import ft8_output
from semosd_jax.cli.ft8.ft8_station import Station
from semosd_jax.modes.ft8.messages import calls, packing
from semosd_jax.modes.ft8.monitor.slots import Slot
from semosd_jax.modes.ft8.protocol import SAMPLE_RATE
from semosd_jax.modes.ft8.receiver.receiver import Decode
from semosd_jax.modes.ft8.simulation import rendering, traffic
from semosd_jax.modes.ft8.simulation.rendering import Transmission
from semosd_jax.station.audio import Audio

SLOTS, STATIONS, SEED = 8, 36, 0

_MESSAGE_WIDTH = 24
_HEADER = f"{'UTC     dB   DT   Hz':24}{'Decoded':{_MESSAGE_WIDTH}} {'Confidence':14}"
_INTRODUCTION = f"""\
A made-up FT8 band: {STATIONS} stations hold contacts through fading and noise, for {SLOTS} slots.
The receiver gets only the audio, and starts knowing none of them. A line marked "history"
needed what it learnt from earlier slots. The first slot takes longest, as it is compiled."""


def run(station: Station) -> None:
    """Prints each slot as it is decoded, and a summary after the last."""
    terminal.say(_INTRODUCTION)
    truth, counts = dict(traffic.generate(SLOTS, STATIONS, SEED)), collections.Counter[str]()

    def show(slot: Slot) -> None:
        rows = [_beside(_HEADER, " dB  Sent")]
        for decode, sent in _paired(slot.decodes, truth[slot.time]):
            if decode is None:
                shown = f"{slot.clock():24}(missed)"
            else:
                shown = ft8_output.line(slot, decode, _MESSAGE_WIDTH)
                counts["found" if sent else "wrong"] += 1
                counts["history"] += bool(sent and decode.from_history)
            told = f"{sent.snr_db:z3.0f}  {sent.message}" if sent else "WRONG: nobody sent this"
            rows.append(_beside(shown, told))
        counts["sent"] += len(truth[slot.time])
        terminal.say("\n" + "\n".join(rows))

    station.show = show
    station.run(
        Audio(rendering.render(sent, (SEED, index)), SAMPLE_RATE, time, source="demo")
        for index, (time, sent) in enumerate(truth.items())
    )
    terminal.say(
        f"\nSent {counts['sent']}, found {counts['found']} ({counts['history']} of them thanks to "
        f"the history), wrong {counts['wrong']}."
    )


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
    """A hashed call may be unknown, but not given as another call."""
    words = zip(decode.message.split(), truth.message.split(), strict=False)
    spelt_right = all(shown in (sent, calls.UNKNOWN) for shown, sent in words)
    return spelt_right and np.array_equal(decode.bits, packing.pack(truth.message))
