"""`sims.ft8 --demo`: a made-up band is decoded, and each line is shown beside the truth."""

import collections
from collections.abc import Iterator, Sequence

import numpy as np

from semosd_jax.cli import ft8_output, terminal
from semosd_jax.receivers.ft8 import calls, messages, simulation, traffic
from semosd_jax.receivers.ft8.receiver import Decode, Receiver
from semosd_jax.receivers.ft8.simulation import Transmission

SLOTS, STATIONS, SEED = 8, 36, 0
FIRST_SLOT = traffic.START_TIME

_MESSAGE_WIDTH = 24
_HEADER = f"{'UTC     dB   DT   Hz':24}{'Decoded':{_MESSAGE_WIDTH}} {'Confidence':14}"
_INTRODUCTION = f"""\
A made-up FT8 band: {STATIONS} stations hold contacts through fading and noise, for {SLOTS} slots.
The receiver gets only the audio, and starts knowing none of them. A line marked "history"
needed what it learnt from earlier slots. The first slot takes longest, as it is compiled."""


def decoded(receiver: Receiver) -> Iterator[tuple[float | None, Sequence[Decode]]]:
    """Each slot's time and decodes, which it prints. A summary follows the last."""
    terminal.say(_INTRODUCTION)
    counts = collections.Counter[str]()
    for index, (time, sent) in enumerate(traffic.generate(SLOTS, STATIONS, SEED)):
        decodes = receiver.decode(simulation.render(sent, (SEED, index)), time)
        rows = [_beside(_HEADER, " dB  Sent")]
        for decode, truth in _paired(decodes, sent):
            if decode is None:
                shown = f"{ft8_output.clock(time):24}(missed)"
            else:
                shown = ft8_output.line(time, decode, _MESSAGE_WIDTH)
                counts["found" if truth else "wrong"] += 1
                counts["history"] += bool(truth and decode.from_history)
            told = f"{truth.snr_db:z3.0f}  {truth.message}" if truth else "WRONG: nobody sent this"
            rows.append(_beside(shown, told))
        counts["sent"] += len(sent)
        terminal.say("\n" + "\n".join(rows))
        yield time, decodes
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
    return spelt_right and np.array_equal(decode.bits, messages.pack(truth.message))
