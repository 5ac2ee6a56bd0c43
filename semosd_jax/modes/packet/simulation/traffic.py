"""A made-up channel's frames, as one receiver hears them from stations and digipeaters."""

import itertools
import random
from collections.abc import Iterable, Iterator, Sequence

from semosd_jax.errors import check_choice, check_integer
from semosd_jax.modes.packet import tnc2
from semosd_jax.modes.packet.simulation.senders import KINDS, Sender, address

# The top three bits of the destination's and the source's SSID bytes, and a guess at their shares.
_MARKS = {(7, 3): 9, (3, 3): 6, (7, 7): 3, (3, 7): 2, (0, 0): 0.4}


def _path_after(path: list[bytes], route: list[bytes]) -> list[bytes]:
    """A path once the digipeaters of `route` have taken its first places. WIDEn-N counts down."""
    if not route or not path:
        return path
    hops = max((path[-1][6] >> 1 & 15) - len(route), 0)
    last = path[-1][:6] + bytes([0x60 | hops << 1 | (not hops) << 7])
    is_kept = len(path) > 1 or path[-1][6] >> 1 & 15 > 1
    return [*route, *path[len(route) : -1], *[last] * is_kept][:8]


def relayed(frames: Iterable[bytes], rng: random.Random) -> Iterator[bytes]:
    """Each frame as it is heard: directly, through digipeaters, or both.

    A station also gets its own spare bits in the addresses and its own line ending, which a log
    does not keep.
    """
    digipeaters = [tnc2.from_text(f"A>B,{address(rng)}*:")[14:21] for _ in range(rng.randint(2, 9))]
    salt, busy = rng.random(), rng.uniform(0.1, 0.5)
    for frame in frames:
        end = next(at + 1 for at, byte in enumerate(frame) if byte & 1)
        path, rest = [frame[at : at + 7] for at in range(14, end, 7)], frame[end:]
        habit = random.Random(f"{salt}{frame[7:13].hex()}")
        marks = habit.choices(list(_MARKS), list(_MARKS.values()))[0]
        rest += habit.choices([b"", b"\r", b"\r\n"], [10, 9, 1])[0] * rest.startswith(tnc2.UI)
        routes = [habit.sample(digipeaters, habit.choice([0, 1, 1, 1, 2])) for _ in range(4)]
        copies = 1 + sum(rng.random() < busy for _ in range(3)) * bool(path)
        for route in sorted(rng.sample(routes, copies), key=len):
            head = bytearray(frame[:14] + b"".join(_path_after(path, route)))
            head[6:14:7] = (head[6 + 7 * at] & 0x1F | mark << 5 for at, mark in enumerate(marks))
            head[6::7] = (byte & 0xFE for byte in head[6::7])
            head[-1] |= 1
            yield bytes(head) + rest


def stations(rng: random.Random, count: int, kinds: Sequence[str] = KINDS) -> list[Iterator[bytes]]:
    """So many stations of these kinds around one place."""
    home = rng.randint(6000 * 20, 6000 * 60), 6000 * rng.choice([*range(70, 98), *range(112, 125)])
    return [Sender(rng, kind, home) for kind in rng.choices(kinds, k=count)]


def mingled(senders: list[Iterator[bytes]], rng: random.Random) -> Iterator[bytes]:
    """The stations' frames in turn until all have ended. Some send much more often than others."""
    rates = {sender: rng.lognormvariate(0, 1) for sender in senders}
    while rates:
        sender = rng.choices(list(rates), list(rates.values()))[0]
        if frame := next(sender, None):
            yield frame
        else:
            del rates[sender]


def generate(
    count: int, senders: int = 30, seed: int = 0, kinds: Sequence[str] | None = None
) -> list[bytes]:
    """So many frames of a made-up channel, the copies that digipeaters send included.

    Args:
      count: Of frames.
      senders: How many stations there are.
      seed: Decides them and all that they send.
      kinds: Each station's is drawn from these. Default: `mic-e`, `tracker` and `nmea`, which move,
        `position`, `weather`, `telemetry`, `status`, `message`, `object`, `session` and `binary`.
    """
    check_integer("count", count, 0)
    check_integer("senders", senders, 1)
    for kind in kinds or ():
        check_choice("kind", kind, tuple(dict.fromkeys(KINDS)))
    rng = random.Random(seed)
    frames = relayed(mingled(stations(rng, senders, kinds or KINDS), rng), rng)
    return list(itertools.islice(frames, count))
