import collections
import itertools
import re

import numpy as np
import pytest

from semosd_jax.errors import InputError
from semosd_jax.modes.ft8.interop.logs import Line
from semosd_jax.modes.ft8.messages.packing import pack, unpack
from semosd_jax.modes.ft8.simulation.traffic import generate, replay

Heard = collections.namedtuple("Heard", "slot to ending sent")


@pytest.fixture(scope="module")
def band():
    return list(generate(300, 60, seed=0))


@pytest.fixture(scope="module")
def by_station(band):
    heard = collections.defaultdict(list)
    for slot, (_, transmissions) in enumerate(band):
        for sent in transmissions:
            if pack(sent.message)[-3:].any():  # Free text names nobody.
                words = re.sub(r"[<>]|(?<=^CQ) [A-Z]+(?= )", "", sent.message).split()
                heard[words[1]].append(Heard(slot, words[0], "".join(words[2:]), sent))
    return heard


def test_a_band_is_seeded_and_its_slots_follow_each_other(band):
    assert list(generate(5, 60, seed=0)) == band[:5] != list(generate(5, 60, seed=1))
    times = np.array([time for time, _ in band])
    assert (np.diff(times) == 15).all() and times[0] % 15 == 0
    assert 20 < np.mean([len(sent) for _, sent in band]) < 30
    assert [sent for _, sent in generate(2, 0, seed=0)] == [[], []]
    assert sum(len(sent) for _, sent in generate(100, 1, seed=0)) > 10


def test_every_message_reads_back_as_its_truth(band):
    texts = {sent.message for _, transmissions in band for sent in transmissions}
    assert all(unpack(pack(text), re.findall("<(.*?)>", text)) == text for text in texts)
    assert {tuple(pack(text)[-3:]) for text in texts} == {
        (0, 0, 0),
        (0, 0, 1),
        (0, 1, 0),
        (1, 0, 0),
    }


def test_two_stations_within_range_hold_a_whole_contact(by_station):
    said = {(call, h.to, h.slot): h.ending for call, heard in by_station.items() for h in heard}

    def contact(caller, called, slot):
        turns = zip(itertools.cycle([(caller, called), (called, caller)]), range(slot, slot + 5))
        return " ".join(said.get((*pair, at), "none") for pair, at in turns)

    whole = r"[A-R]{2}\d\d [+-]\d\d R[+-]\d\d (RR73|RRR) 73"
    assert sum(bool(re.fullmatch(whole, contact(*start))) for start in said) > 5
    assert len({to for _, to, _ in said} - by_station.keys()) > 50  # Partners out of range.


def test_stations_mostly_keep_their_place_and_sometimes_change(by_station):
    pairs = [pair for heard in by_station.values() for pair in itertools.pairwise(heard)]
    pairs = [(a, b) for a, b in pairs if b.slot == a.slot + 2]
    moves = np.array([abs(a.sent.frequency_hz - b.sent.frequency_hz) for a, b in pairs])
    assert 0.01 < (moves > 1).mean() < 0.1
    assert 0.01 < np.std([a.sent.dt_s - b.sent.dt_s for a, b in pairs]) / 2**0.5 < 0.02
    assert 0.2 < np.mean([a.sent.message == b.sent.message for a, b in pairs]) < 0.6
    reports = [(a.ending, b.ending) for a, b in pairs if a.to == b.to]
    assert sum(a != b and a[:1] == b[:1] == "-" for a, b in reports) > 20
    snrs = [a.sent.snr_db for a, _ in pairs]
    assert -28 <= min(snrs) < -26 and 7 < max(snrs) <= 10


def test_a_newcomer_sometimes_takes_a_leavers_place(by_station):
    firsts, lasts = ([heard[end] for heard in by_station.values()] for end in (0, -1))
    heirs = [
        new
        for new, old in itertools.product(firsts, lasts)
        if new.slot - old.slot in (2, 4)
        and abs(new.sent.frequency_hz - old.sent.frequency_hz) < 0.2
    ]
    assert len(heirs) > 10


def line(slot, message, frequency_hz=1000.0, dt_s=0.2):
    return Line(1_700_000_010.0 + 15 * slot, 14.074, -10.0, dt_s, frequency_hz, message)


def test_a_replayed_station_has_a_steady_offset_within_the_logs_rounding():
    lines = [line(2, "W9XYZ K1ABC -05"), line(0, "CQ DX K1ABC FN42"), line(0, "CQ G4ABC IO91")]
    (early, (cq, other)), (late, (report,)) = replay(lines, weaker_db=8, spread_hz=(0.2, 0.4))
    assert (early, late) == (lines[1].time, lines[0].time)
    assert cq[1:] == report[1:] and cq.frequency_hz != other.frequency_hz and cq.dt_s != other.dt_s
    for sent in (cq, other):
        assert abs(sent.frequency_hz - 1000) <= 0.5 and abs(sent.dt_s - 0.2) <= 0.05
        assert sent.snr_db == -18 and 0.2 <= sent.spread_hz <= 0.4
    assert list(replay(lines)) == list(replay(lines)) != list(replay(lines, seed=1))


def test_an_unknown_call_is_made_up_once_for_each_pair():
    texts = ["<...> K1ABC FN42", "K1ABC <...> -05", "<....> K1ABC RR73", "<...> W9XYZ -01"]
    slots = replay(line(slot, text) for slot, text in enumerate(texts))
    made = [re.search("<(.*)>", sent.message)[1] for _, (sent,) in slots]
    assert made[0] == made[1] == made[2] != made[3] and "." not in made[0]


def test_lines_that_cannot_be_sent_are_left_out():
    texts = ["CQ PJ4/K1ABC FN42", "W9XYZ YW18FIFA -10", "TNX 73", "TNX 73", "FAR TOO LONG A TEXT"]
    lines = [*(line(0, text) for text in texts), line(0, "HIGH", 7000), line(0, "LATE", dt_s=9)]
    ((_, sent),) = replay(lines)
    assert [each.message for each in sent] == ["W9XYZ <YW18FIFA> -10", "TNX 73"]


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: generate(-1, 10, 0), "slots"),
        (lambda: generate(1, 2.5, 0), "stations"),
        (lambda: replay([], weaker_db=np.nan), "weaker_db"),
        (lambda: replay([], spread_hz=(1, 0.1)), "spread_hz"),
    ],
)
def test_bad_settings_are_refused_at_once(call, name):
    with pytest.raises(InputError, match=name):
        call()
