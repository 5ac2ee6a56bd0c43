"""Slots out of audio of any length and with any clock, around a receiver that is a stand-in."""

import itertools
import time
import warnings

import numpy as np
import pytest
from ft8_stand_in import (
    DOUBTFUL,
    FAINT,
    NOON,
    RATE,
    SLOT,
    Receiver,
    band,
    message,
    slot_of,
    stations_of,
    with_faint,
)

import semosd_jax as so
from semosd_jax import ft8
from semosd_jax.modes.ft8.history import records
from semosd_jax.modes.ft8.monitor import monitor
from semosd_jax.modes.ft8.monitor.slots import DecodedSpans, Span

pytestmark = [
    pytest.mark.costly,
    pytest.mark.filterwarnings("ignore::semosd_jax.errors.InputWarning"),
]


def follow(pieces, **options):
    return [slot for slot in ft8.Monitor(Receiver(), **options).follow(pieces) if slot.decodes]


def texts(slots):
    return [[one.message for one in slot.decodes] for slot in slots]


def in_pieces(audio, start=None, size=SLOT, **fields):
    for at in range(0, len(audio), size):
        when = None if start is None else start + at / RATE
        yield ft8.Audio(audio[at : at + size], RATE, when, **fields)


def test_a_right_clock_is_kept_across_midnight_and_a_missing_slot():
    audio, sent = band(6)
    pieces = list(in_pieces(audio, NOON + 12 * 3600 - 30))
    with warnings.catch_warnings(action="error"):
        slots = follow(pieces[:3] + pieces[4:])
    assert texts(slots) == sent[:3] + sent[4:]
    assert [slot.clock() for slot in slots] == ["235930", "235945", "000000", "000030", "000045"]
    assert all(one.dt_s == pytest.approx(0.2, abs=0.02) for s in slots for one in s.decodes)
    assert slots[-1].memory.since == slots[0].memory.since


@pytest.mark.parametrize("seed", range(12))
def test_any_start_and_any_pieces_give_each_slot_once(seed):
    rng, (audio, sent) = np.random.default_rng(seed), band(5)
    lead = np.zeros(rng.integers(3 * SLOT), np.float32)
    start = None if seed % 2 else NOON + rng.integers(15)
    slots = follow(in_pieces(np.r_[lead, audio], start, rng.integers(1000, 3 * SLOT)))
    assert texts(slots) == sent
    assert np.diff([slot.time for slot in slots]).tolist() == [15] * 4


@pytest.mark.parametrize(("error_s", "word"), [(5, "ahead of"), (-5, "behind"), (2, "ahead of")])
def test_a_wrong_clock_is_noted_and_each_slot_gets_its_own_time(error_s, word):
    audio, sent = band(5)
    with pytest.warns(so.InputWarning, match=rf"clock is \d.\d s {word}"):
        slots = follow(in_pieces(np.r_[np.zeros(SLOT + error_s * RATE), audio], NOON - 15))
    assert texts(slots) == sent and [s.time - NOON for s in slots] == [0, 15, 30, 45, 60]
    by_clock = slots[1].decodes[0].dt_s + slots[1].offset_s
    assert by_clock == pytest.approx(2.2 if error_s == 2 else 0.5, abs=0.02)


def test_a_long_file_that_starts_mid_slot_keeps_its_right_clock():
    audio, sent = band(4)
    slots = follow(in_pieces(audio[7 * RATE :], NOON + 7))
    assert texts(slots) == sent[1:] and [s.time - NOON for s in slots] == [15, 30, 45]
    assert slots[0].decodes[0].dt_s == pytest.approx(0.2, abs=0.01)


@pytest.mark.parametrize("gained_s", [0.3, -0.3])
def test_a_drifting_clock_is_followed_and_the_memory_moves_with_it(gained_s):
    length = round(SLOT + gained_s * RATE)
    each = (np.r_[slot_of(stations_of(index)), np.zeros(RATE)][:length] for index in range(30))
    slots = follow(in_pieces(np.concatenate(list(each))), second_look=False)
    assert texts(slots) == band(30)[1]
    assert max(abs(one.dt_s - 0.5) for slot in slots for one in slot.decodes) < 1.4
    for before, slot in itertools.pairwise(slots[2:]):
        stations = before.memory.stations
        own = stations[stations["call"] == slot.decodes[0].message.split()[1]]
        assert slot.decodes[0].dt_s - own["dt_s"] == pytest.approx(2 * gained_s, abs=0.01)


@pytest.mark.parametrize("lost_s", [3, 5, 8, 11])
def test_lost_audio_costs_no_whole_slot(lost_s):
    audio, sent = band(8)
    cut = 3 * SLOT + 4 * RATE  # After the marks of the fourth slot.
    assert texts(follow(in_pieces(np.r_[audio[:cut], audio[cut + lost_s * RATE :]]))) == sent


def test_one_station_with_a_wrong_clock_does_not_move_the_others():
    slots = [np.maximum(slot_of([0, 1]), slot_of([2], 5.2)) for _ in range(4)]
    found = follow(in_pieces(np.concatenate(slots), NOON))
    assert texts(found)[:4] == [[message(0), message(1)]] * 4


def test_a_slot_missing_from_a_joined_file_does_not_swap_even_and_odd():
    audio, sent = band(8)
    slots = follow(in_pieces(np.r_[audio[: 4 * SLOT], audio[5 * SLOT :]]))
    assert texts(slots) == sent[:4] + sent[5:]
    for slot in slots:  # Those that it just heard are a slot apart from the others.
        heard = slot.memory.stations["heard"]
        assert len(set(heard[heard > records.NEVER] % 2)) == 1 + (slot is not slots[0])


@pytest.mark.parametrize(("dials", "placed"), [((14.074, 7.074), 18), ((0, 0), 30)])
def test_a_new_dial_frequency_drops_the_places_and_new_calls_do_not(dials, placed):
    first = in_pieces(band(4)[0], NOON, dial_mhz=dials[0])
    other = ft8.Audio(slot_of([*range(20, 29), *range(30, 39)]), RATE, NOON + 60, dials[1])
    *_, last = follow([*first, other])
    assert last.memory.stations["placed"].sum() == placed and len(last.memory.calls) == 30
    assert last.dial_mhz == dials[1]


def test_a_receiver_that_comes_back_to_a_band_has_its_places_still():
    heard = [(14.074, [0, 1]), (7.074, [20]), (14.074, [2])]
    pieces = [
        ft8.Audio(slot_of(own), RATE, NOON + 15 * i, mhz) for i, (mhz, own) in enumerate(heard)
    ]
    assert [slot.memory.stations["placed"].sum() for slot in follow(pieces)] == [2, 1, 3]


def test_files_with_no_time_share_the_history():
    first, again = with_faint(slot_of([0, 1]), doubled=True), with_faint(slot_of([0, 1]))
    pieces = [
        ft8.Audio(x, RATE, source=str(i)) for i, x in enumerate([first, slot_of([20]), again])
    ]
    slots = follow(pieces)
    assert [slot.clock() for slot in slots] == ["000000", "000015", "000030"]
    assert [len(slot.decodes) for slot in slots] == [3, 1, 3] and not slots[0].is_utc
    assert slots[1].memory.stations["placed"].sum() == 4


@pytest.mark.parametrize("live", [False, True])
def test_a_high_min_confidence_changes_only_what_is_given_out(live):
    """Most signals are doubtful, and they alone show that the clock is wrong."""
    doubtful = [DOUBTFUL + 10 * own for own in range(5)]
    audio = np.r_[np.zeros(2 * RATE), np.tile(slot_of([0, *doubtful]), 4)]

    def run(least):
        watcher = ft8.Monitor(Receiver(min_confidence=least))
        return list(watcher.follow(in_pieces(audio, NOON, live=live)))

    plain, strict = run(0.99), run(0.999)
    assert [slot.span for slot in strict] == [slot.span for slot in plain]
    assert texts(strict) == [own[:1] for own in texts(plain)]
    assert len(plain[-1].decodes) == 6
    assert (strict[-1].memory.stations == plain[-1].memory.stations).all()


def test_the_second_look_learns_from_lines_that_are_not_shown(monkeypatch):
    plain = Receiver.decode

    def doubting(self, audio, time=None, **options):
        found = plain(self, audio, time, **options)
        found = [one._replace(confidence=0.995) if time == NOON + 30 else one for one in found]
        return [one for one in found if one.confidence >= self.min_confidence]

    monkeypatch.setattr(Receiver, "decode", doubting)
    faint, loud = (with_faint(slot_of([]), doubled=own) for own in (False, True))
    pieces = [ft8.Audio(faint, RATE, NOON), ft8.Audio(loud, RATE, NOON + 30)]
    slots = ft8.Monitor(Receiver(min_confidence=0.999)).follow(pieces)
    assert texts(slots) == [[message(FAINT)], []]


def test_the_second_look_uses_later_slots_of_the_same_band_alone():
    def first_slot(later, **options):
        early = ft8.Audio(with_faint(slot_of(range(5))), RATE, NOON, 14.074)
        loud = ft8.Audio(with_faint(slot_of(range(5)), doubled=True), RATE, *later)
        return texts(follow([early, loud], **options))[0]

    plain = [message(own) for own in range(5)]
    assert first_slot((NOON + 30, 14.074)) == [*plain, message(FAINT)]
    assert first_slot((NOON + 30, 14.074), second_look=False) == plain
    assert first_slot((NOON + 30, 7.074)) == first_slot((NOON + 600, 14.074)) == plain


def test_live_audio_gives_strong_lines_first_and_waits_for_nothing():
    events, (audio, sent) = [], band(2)

    def source():
        for piece in in_pieces(audio, NOON, live=True):
            yield piece._replace(samples=piece.samples[: round(14.4 * RATE)])
            events.append("asked")

    watcher = ft8.Monitor(Receiver(), early=lambda slot: events.extend(texts([slot])))
    for slot in watcher.follow(source()):
        events.extend(texts([slot]))
    assert events == [sent[0][3::-1], sent[0], "asked", sent[1][3::-1], sent[1], "asked"]


def test_behind_it_does_less_says_so_and_drops_no_slot(monkeypatch):
    now, (audio, sent) = [0.0], band(6)
    monkeypatch.setattr(monitor, "time", type(time)("clock"))
    monitor.time.monotonic = lambda: now[0]
    counts = []
    with pytest.warns(so.InputWarning, match="over 16 s behind"):
        for slot in ft8.Monitor(Receiver()).follow(in_pieces(audio, NOON, live=True)):
            counts.append(len(slot.decodes))
            now[0] += 45 if len(counts) == 2 else 1  # The machine stalls.
    assert counts == [6, 6, 4, 6, 6, 6] and len(sent) == 6


def test_a_live_pipe_takes_its_time_from_the_clock_also_after_a_dropout():
    audio, sent = band(7)
    pieces = list(in_pieces(audio[RATE // 2 :], NOON + 0.5, RATE, live=True, gapless=True))
    slots = follow(pieces[:50] + pieces[80:])
    assert texts(slots) == sent[:4] + sent[6:]
    assert [slot.time - NOON for slot in slots][:3] == [0, 15, 30] and slots[-1].time == NOON + 90
    assert slots[1].decodes[0].dt_s == pytest.approx(0.2, abs=0.01)


def test_clipping_is_noted():
    loud = np.where(np.arange(SLOT) % 50, 0, -1.0)
    with pytest.warns(so.InputWarning, match="clipped"):
        follow([ft8.Audio(loud, RATE, NOON)])


def test_any_rate_is_cut_at_12_khz():
    tone = np.sin(2 * np.pi * 1000 * np.arange(15 * 44_100) / 44_100) / 10
    (slot,) = ft8.Monitor(Receiver()).follow([ft8.Audio(tone, 44_100, NOON)])
    assert np.abs(slot.audio - np.sin(2 * np.pi * np.arange(SLOT) / 12) / 10).max() < 1e-5


@pytest.mark.parametrize(
    ("piece", "cause"),
    [
        (np.zeros(5), "pieces of ft8.Audio"),
        (ft8.Audio(np.zeros((5, 2)), RATE), "one channel"),
        (ft8.Audio(np.zeros(5), 0), "sample_rate"),
        (ft8.Audio(np.zeros(5), RATE, np.nan), "time"),
    ],
)
def test_bad_pieces_are_refused(piece, cause):
    with pytest.raises(so.InputError, match=cause):
        follow([piece])


def test_what_is_done_is_the_set_of_slots_added():
    rng, done, added = np.random.default_rng(0), DecodedSpans(), set()
    for _ in range(60):
        source, index = rng.choice(["a", "b"]), int(rng.integers(40))
        done.add(Span(source, 15 * index, 15 * index + 15))
        added.add((source, index))
    found = {(own, at) for own in "ab" for at in range(40) if done.at(own, 15 * at + 7)}
    assert found == added
    assert len(done.spans) == sum((own, at - 1) not in added for own, at in added)
