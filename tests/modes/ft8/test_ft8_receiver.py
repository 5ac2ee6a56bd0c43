"""The whole receiver, on simulated audio with a known truth and on recordings beside WSJT-X."""

import datetime
import itertools
import random
import re
import shutil
import subprocess

import numpy as np
import pytest
import soundfile
from scipy import signal
from support import read_csv, shared

import semosd_jax as so
from semosd_jax import ft8
from semosd_jax.modes.ft8 import Transmission
from semosd_jax.modes.ft8.modem import waveform
from semosd_jax.modes.ft8.prior import weights
from semosd_jax.modes.ft8.simulation import operators
from sims import ft8 as command

pytestmark = [pytest.mark.costly, pytest.mark.usefixtures("optimised")]

NOON = 1_767_268_800
CALLS = ["".join(parts) for parts in itertools.product(["K1", "DL5", "JA3", "G4"], "ABC", ["XY"])]


def decode(sent, receiver=None, slot=0, seed=0):
    return (receiver or ft8.Receiver()).decode(ft8.render(sent, (seed, slot)), NOON + 15 * slot)


def texts(signals):
    return sorted(one.message for one in signals)


def calling(snr_db):
    """Twelve stations that do not overlap."""
    return [
        Transmission(f"CQ {call} FN42", 400.3 + 170 * index, 0.05 * index, snr_db)
        for index, call in enumerate(CALLS)
    ]


@pytest.fixture(scope="module")
def memory():
    """Of those stations in slot 0."""
    receiver = ft8.Receiver()
    assert texts(decode(calling(-10), receiver)) == texts(calling(-10))
    return receiver.memory


@pytest.mark.smoke
def test_every_type_is_found_where_and_as_strong_as_it_was_sent():
    sent = [
        Transmission("CQ K1ABC FN42", 150.7, -2.0, -15),
        Transmission("W9XYZ K1ABC/R R FN42", 500.2, 2.4, -12),
        Transmission("PJ4/K1ABC <W9XYZ> 73", 800.9, 0.1, -17),
        Transmission("K1ABC W9XYZ 6A WI", 1100.0, 0.3, 20),
        Transmission("TU; W9XYZ K1ABC R 579 MA", 1400.4, 0.0, -5),
        Transmission("K1ABC RR73; W9XYZ <PJ4/K1ABC> -08", 1700.1, 0.6, -10),
        Transmission("<W9XYZ> <K1ABC> R 590003 IO91NP", 2000.5, 0.2, -14),
        Transmission("TNX BOB 73 GL", 2900.3, 1.0, -17),
        Transmission("123456789ABCDEF012", 4500.6, -0.4, -17),
    ]
    decodes = decode(sent)
    unhashed = [re.sub("<.*?>", "<>", one.message) for one in [*decodes, *sent]]
    assert unhashed[: len(sent)] == unhashed[len(sent) :]
    for found, truth in zip(decodes, sent, strict=True):
        assert (found.bits == ft8.pack(truth.message)).all() and not found.from_history
        assert found.frequency_hz == pytest.approx(truth.frequency_hz, abs=0.3)
        assert found.dt_s == pytest.approx(truth.dt_s, abs=0.01)
        assert found.snr_db == pytest.approx(truth.snr_db, abs=2)


def test_a_weak_signal_is_found_under_two_strong_ones():
    sent = [
        Transmission("CQ K1ABC FN42", 1000, 0.1, 15, 0.3),
        Transmission("W9XYZ G4ABC -11", 1012, 0.4, -15),
        Transmission("CQ DX JA1XYZ PM95", 1021, -0.2, 2, 0.5),
    ]
    assert texts(decode(sent)) == texts(sent)


def test_most_new_stations_are_found_at_minus_22_db():
    found = texts(decode(calling(-22)))
    assert len(found) >= 9 and set(found) <= set(texts(calling(-22)))


def test_repeats_at_minus_28_db_need_the_history_and_say_so(memory):
    sent, receiver = calling(-28), ft8.Receiver(memory)
    decodes = decode(sent, receiver, slot=2)
    assert len(decodes) >= 10 and set(texts(decodes)) <= set(texts(sent))
    assert all(one.from_history for one in decodes)
    assert receiver.memory.slot == memory.slot + 2
    forgetful = ft8.Receiver(memory, history=False)
    assert not decode(sent, forgetful, slot=2) and forgetful.memory is memory


def test_a_log_gives_the_same_history(tmp_path):
    lines = [
        f"260101_120000    14.074 Rx FT8    -10 {dt_s:4.1f} {hz:4.0f} {message}\n"
        for message, hz, dt_s, *_ in calling(0)
    ]
    (tmp_path / "ALL.TXT").write_text("".join(lines))
    receiver = ft8.Receiver()
    receiver.learn(ft8.read_log(tmp_path / "ALL.TXT"))
    assert len(decode(calling(-26), receiver, slot=2)) >= 10


def test_what_a_station_said_before_is_not_put_in_its_mouth(memory):
    """Each changes one field, or stops. A third repeat, so that the memory still holds."""
    shown = 0
    for seed in range(3):
        sent = calling(-25)
        sent[0::3] = [one._replace(message=one.message[:-1] + "3") for one in sent[0::3]]
        sent[1::3] = [one._replace(message="W9XYZ" + one.message[2:]) for one in sent[1::3]]
        decodes = decode(sent[2:], ft8.Receiver(memory), slot=2, seed=seed)
        assert set(texts(decodes)) <= set(texts(sent[2:]))
        shown += len(decodes)
    assert shown >= 15


def test_the_threshold_changes_only_what_is_shown(memory):
    strict, lenient = ft8.Receiver(memory), ft8.Receiver(memory, min_confidence=0.1)
    sure, every = (decode(calling(-31), receiver, slot=2) for receiver in (strict, lenient))
    assert texts(sure) == texts(one for one in every if one.confidence >= 0.99)
    assert len(every) > len(sure) and (strict.memory.stations == lenient.memory.stations).all()


@pytest.mark.parametrize("kind", ["zeros", "noise", "carriers", "clicks", "backwards"])
def test_nothing_is_shown_where_known_stations_are_awaited_in_vain(memory, kind):
    audio, seconds = ft8.render([], 1), np.arange(180_000) / 12_000
    audio = {
        "zeros": lambda: 0 * audio,
        "noise": lambda: audio,
        "carriers": lambda: (
            audio + sum(np.sin(2 * np.pi * s[1] * seconds) for s in calling(0)) / 50
        ),
        "clicks": lambda: audio + (np.random.default_rng(0).random(180_000) < 1e-3),
        "backwards": lambda: ft8.render(calling(5), 1)[::-1],
    }[kind]()
    assert not ft8.Receiver(memory).decode(audio, NOON + 30)


def test_rate_scale_type_and_a_short_slot_do_not_matter():
    audio = ft8.render(calling(-15), 0)
    for samples, rate in [
        (signal.resample_poly(audio, 147, 40) * 1e-20, 44_100),
        (np.int16(signal.resample_poly(audio, 2, 3) * 3e4), 8000),
        (np.uint8(audio[:150_000] * 2000 + 128), 12_000),
    ]:
        assert texts(ft8.Receiver().decode(samples, sample_rate=rate)) == texts(calling(0))


def test_a_slot_that_ends_before_the_check_bits_shows_nothing():
    audio = ft8.render(calling(5)[:3], 0)
    for seconds, count in (5.9, 0), (9, 3):
        assert len(ft8.Receiver().decode(audio[: round(seconds * 12_000)])) == count
    audio[:80_000] = 0
    assert texts(ft8.Receiver().decode(audio)) == texts(calling(5)[:3])


def test_strong_signals_come_early_and_known_ones_are_left_out():
    sent = [one._replace(snr_db=index - 10) for index, one in enumerate(calling(0))]
    sent[0] = sent[0]._replace(message="<W9XYZ> K1AXY -11")
    sent.append(Transmission("CQ W9XYZ EN37", sent[-1].frequency_hz + 9, 0.3, -18))  # Under it.
    audio, early = ft8.render(sent, 0), []
    hurried = ft8.Receiver().decode(audio, seconds=0, early=early.extend)
    assert texts(early) == texts(sent[1:-1]) and len(hurried) == 12
    assert [one.snr_db for one in early] == sorted((one.snr_db for one in early), reverse=True)
    assert texts(ft8.Receiver().decode(audio, known=hurried)) == ["CQ W9XYZ EN37"]


@pytest.mark.slow
def test_a_recording_with_no_clock_is_cut_and_a_later_slot_mends_an_earlier(tmp_path):
    slots = [ft8.render(sent, seed) for seed, sent in enumerate([calling(-28), [], calling(-10)])]
    audio = signal.resample_poly(np.concatenate([ft8.render([], 9)[:70_000], *slots]), 4, 1)
    soundfile.write(tmp_path / "a.flac", np.c_[audio, audio], 48_000)
    *_, last = found = list(ft8.Monitor().follow(ft8.read_audio(tmp_path)))
    heard = [slot for slot in found if slot.decodes]
    assert texts(heard[-1].decodes) == texts(calling(0)) and not last.is_utc
    on_time = [ft8.Audio(x, 12_000, NOON + 15 * index) for index, x in enumerate(slots)]
    first, _, _ = ft8.Monitor().follow(on_time)
    assert len(first.decodes) >= 10 and set(texts(first.decodes)) <= set(texts(calling(0)))
    assert all(one.from_history for one in first.decodes)


def test_times_are_utc_and_follow_on():
    receiver = ft8.Receiver()
    receiver.decode(np.zeros(180_000), datetime.datetime(2026, 1, 1, 12))
    receiver.decode(np.zeros(180_000))
    assert receiver.memory.slot == NOON // 15 + 1


@pytest.mark.parametrize(
    ("audio", "options", "cause"),
    [
        (np.zeros((180_000, 2)), {}, "one channel"),
        (np.zeros(180_000, complex), {}, "real numbers"),
        (np.zeros(720_000), {}, "lasts 60.00 s"),
        (np.zeros(0), {}, "lasts 0.00 s"),
        (np.r_[np.zeros(90_000), np.nan], {}, "sample 90000"),
        (np.zeros(180_000), {"sample_rate": 0}, "sample_rate"),
        (np.zeros(180_000), {"time": np.nan}, "time"),
    ],
)
def test_bad_audio_is_refused_and_leaves_the_memory(audio, options, cause):
    receiver = ft8.Receiver(memory := ft8.Memory.empty())
    with pytest.raises(so.InputError, match=cause):
        receiver.decode(audio, **options)
    assert receiver.memory is memory


def test_bad_settings_are_refused():
    with pytest.raises(so.InputError, match="min_confidence"):
        ft8.Receiver(min_confidence=99)
    with pytest.raises(so.InputError, match="Memory"):
        ft8.Receiver("ALL.TXT")


@pytest.mark.skipif(not shutil.which("ft8sim"), reason="needs WSJT-X's ft8sim")
def test_the_command_decodes_what_wsjtx_sends_through_its_own_fading(tmp_path):
    arguments = ["K1ABC W9XYZ EN37", "1234", "0.7", "0.5", "1.0", "1", "-10"]
    subprocess.run(["ft8sim", *arguments], cwd=tmp_path, capture_output=True, check=True)
    command.main([str(tmp_path), f"--out={tmp_path / 'out'}"])
    (row,) = read_csv(tmp_path / "out/decodes.csv")
    assert row["message"] == arguments[0]
    assert float(row["frequency_hz"]) == pytest.approx(1234, abs=1)
    assert float(row["dt_s"]) == pytest.approx(0.7, abs=0.05)


@pytest.mark.slow
def test_the_demo_finds_nearly_all_and_nothing_wrong(capsys):
    command.main(["--demo"])
    summary = capsys.readouterr().out.splitlines()[-1]
    sent, found, from_history, wrong = map(int, re.findall(r"\d+", summary))
    assert found > 0.85 * sent > 80 and from_history > 0 and wrong == 0


@pytest.mark.slow
def test_off_air_it_finds_what_wsjtx_does_and_a_quarter_more():
    folder, receiver, ours = shared("ft8/busy"), ft8.Receiver(), set()
    for path in sorted(folder.glob("*.wav"))[12:16]:
        decodes = receiver.decode(soundfile.read(path)[0])
        ours |= {(path.stem[-6:], one.message) for one in decodes}
    rows = [row for row in read_csv(folder / "reference.csv") if row["wsjtx_2_6_1"] == "1"]
    theirs = {(row["utc"], row["message"]) for row in rows if row["utc"] in dict(ours)}
    unhashed = {row for row in theirs if "<" not in row[1]}
    assert len(ours) > 1.25 * len(theirs) > 100 and len(unhashed - ours) <= 2


def bent(sent, shift=lambda t: 0 * t, gain=lambda t: 1, seed=0):
    """A slot in which each signal's frequency and amplitude follow functions of its own time."""
    audio, t = ft8.render([], seed), np.arange(151_680) / 12_000
    for index, one in enumerate(sent):
        turn = np.exp(2j * np.pi * np.cumsum((-1) ** index * shift(t)) / 12_000)
        wave = (waveform.analytic(ft8.pack(one.message), one.frequency_hz) * turn * gain(t)).real
        start = round((0.5 + one.dt_s) * 12_000)
        audio[start : start + len(t)] += 0.01 * np.sqrt(10 ** (one.snr_db / 10) * 5 / 6) * wave
    return audio


@pytest.mark.parametrize(
    "bend",
    [
        {"shift": lambda t: 0.8 * (t - 6.3)},
        {"shift": lambda t: 12 * np.exp(-t / 3)},
        {"shift": lambda t: 6.25 * (t > 10.5)},
        {"shift": lambda t: 9.0 * (t > 4)},
        {"shift": lambda t: 50.0 * (t > 10)},
        {"gain": lambda t: t > 4.5},
        {"gain": lambda t: abs(t - 6) > 1.7},
    ],
    ids=["drift", "warming up", "a tone's step", "early step", "far step", "late start", "gap"],
)
def test_a_signal_that_wanders_is_found_however_loud(bend):
    sent = [one._replace(snr_db=25 - 7 * i) for i, one in enumerate(calling(0)[::2])]
    decodes = ft8.Receiver().decode(bent(sent, **bend))
    assert [one.message for one in decodes] == [one.message for one in sent]
    assert all(abs(a[5] - b.frequency_hz) < 10 for a, b in zip(decodes, sent, strict=True))


@pytest.mark.slow
def test_a_memory_of_other_stations_loses_no_signal_that_is_sure_without_it():
    """These drift so far that a slight change of the search decides which model finds them."""
    receiver, sent = ft8.Receiver(), strangers(40, -13, 0)[::2]
    for others in calling(-10), strangers(40, -10, 99):
        decode(others, receiver)
    decodes = receiver.decode(bent(sent, shift=lambda t: 0.8 * (t - 6.3)), NOON + 30)
    assert texts(decodes) == texts(sent) and not any(one.from_history for one in decodes)


def test_a_signal_with_hum_is_shown_once_and_not_at_a_sideband():
    sent = [one._replace(frequency_hz=500.0 + 450 * i) for i, one in enumerate(calling(15)[:6])]
    decodes = ft8.Receiver().decode(bent(sent, gain=lambda t: 1 + 0.1 * np.cos(200 * np.pi * t)))
    assert [round(one.frequency_hz) for one in decodes] == [one.frequency_hz for one in sent]
    assert all(one.snr_db == pytest.approx(15, abs=2) for one in decodes)


def strangers(count, snr_db, seed):
    rng = random.Random(seed)
    (a, _), *others = (operators.random_identity(rng) for _ in range(count + 1))
    return [
        Transmission(f"{a} {call} {grid}", 300 + 66 * i, rng.uniform(0, 0.5), snr_db, 0.3)
        for i, (call, grid) in enumerate(others)
    ]


@pytest.mark.parametrize("seconds", [5.9, 6.3, 6.7])
def test_signals_that_stop_near_the_end_of_their_message_bits_are_not_shown_wrong(seconds):
    sent = strangers(40, -10, seed := round(10 * seconds))
    audio = ft8.render(sent, seed)
    audio[round(seconds * 12_000) :] = ft8.render([], 1)[round(seconds * 12_000) :] / 100
    decodes = ft8.Receiver(min_confidence=0.5).decode(audio)
    wrong = [one.confidence for one in decodes if one.message not in texts(sent)]
    assert max(wrong, default=0) < 0.99
    assert len(wrong) <= 2 + 2 * sum(1 - one.confidence for one in decodes)


def test_a_contest_exchange_that_changes_is_not_shown_as_its_repeat():
    layouts = "{} {} 559 {:04}", "{} {} 2A WI", "<{}> <{}> 57{:04} EN37AA"

    def band(partner, serial, snr_db):
        return [
            one._replace(message=layouts[i % 3].format(partner, one.message.split()[1], serial))
            for i, one in enumerate(strangers(36, snr_db, 0))
        ]

    receiver = ft8.Receiver()
    assert len(decode(band("W9XYZ", 41, -8), receiver)) == 36
    shown = decode(sent := band("N2BB", 42, -22), receiver, slot=2)
    words = {ft8.pack(one.message).tobytes() for one in sent}
    assert len(shown) >= 24 and all(one.bits.tobytes() in words for one in shown)


def test_the_confidence_is_that_of_the_line_with_its_calls():
    receiver, cq = ft8.Receiver(), Transmission("CQ G4ABC IO91", 400, 0, 0)
    decode([cq, Transmission("<PJ4/K1ABC> W9XYZ R-10", 900, 0, 0)], receiver)
    lines = ["<W9XYZ> PJ4/K1ABC RR73", "<G4ABC> EA8/N1AA RR73"]
    sent = [Transmission(text, 1500 + 500 * i, 0, 0) for i, text in enumerate(lines)]
    partner, stranger = decode(sent, receiver, slot=1)
    assert partner.message == lines[0] and 0.999 < partner.confidence < 0.99999
    assert stranger.message == "<...> EA8/N1AA RR73" and stranger.confidence > 0.99999


def test_a_fitted_prior_is_used(tmp_path, memory):
    own = weights.bundled_weights()
    weights.save_weights(own._replace(rates=own.rates - 5), path := tmp_path / "silent")
    assert len(decode(calling(-28), ft8.Receiver(memory, prior=path), slot=2)) <= 2
    with pytest.raises(so.InputError, match="no such file"):
        ft8.Receiver(prior=tmp_path / "absent")


def test_a_loud_signal_that_starts_late_and_is_overlaid_is_found_off_air():
    audio = soundfile.read(shared("ft8/single/contest.wav"))[0]
    assert "N6OIL W1GKT 569 AL" in texts(ft8.Receiver().decode(audio))
