"""One test for each kind of fault that a demodulator's output can have."""

import binascii
import collections
import functools
import tracemalloc

import made_captures as made
import numpy as np
import pytest
from made_files import alist, saved

import semosd_jax as so

pytestmark = pytest.mark.slow

RS, BCH = so.get_code("rs16_8"), so.get_code("bch127_64")
SYNC = 1 - 2.0 * np.unpackbits(np.frombuffer(bytes.fromhex("1acffc1d"), "u1"))


@functools.cache
def decoder(name, code=RS):
    return so.OSD(code, 2) if name == "osd" else so.Adaptive(code, 1)


BOTH = pytest.mark.parametrize("name", ["osd", "adaptive"])


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def heard(tmp_path):
    def heard(receiver, values, **options):
        np.ravel(values).astype("<f4").tofile(tmp_path / "soft.f32")
        return made.received(receiver, tmp_path / "soft.f32", **options)

    return heard


def burst(code, rng, kind="english", count=32, ebn0_db=5):
    sent = made.filled(code, made.traffic(kind, count * code.k // 8, rng))[:count]
    return sent, made.true_llrs(code, made.symbols(code, sent), ebn0_db, rng).ravel()


def recovered(blocks, sent):
    """How many were found. None may be believed that was not sent."""
    sure = collections.Counter(block.data for block in blocks if block.belief > 0.9)
    assert not sure - collections.Counter(sent)
    return (collections.Counter(block.data for block in blocks) & collections.Counter(sent)).total()


@BOTH
@pytest.mark.parametrize("loudness", [0, 0.3, 1, 5])
def test_gaps_give_no_blocks(heard, rng, name, loudness):
    (first, before), (second, after) = (burst(RS, rng, "beacon", 16) for _ in range(2))
    gaps = loudness * before.std() * rng.normal(size=(2, 1500))
    blocks, _ = heard(decoder(name), np.concatenate([before, gaps[0], after, gaps[1]]))
    assert [block.data for block in blocks] == first + second
    assert blocks[16].starts and blocks[16].position == len(before) + 1500


def test_gaps_teach_nothing(heard, rng):
    link = so.Link(decoder("adaptive"))
    heard(link, burst(RS, rng, "beacon", 40)[1])
    taught = link.memory
    for gap in (np.zeros(4000), rng.normal(0, 3, 4000), np.full(4000, 7.0)):
        blocks, notes = heard(link, gap)
        assert not blocks and "no block fits" in notes
    assert link.memory.learnt == taught.learnt == 320


@BOTH
@pytest.mark.parametrize("code", [RS, BCH], ids=lambda code: code.name)
@pytest.mark.parametrize("lead", [2, 8, 77])
def test_a_late_start(heard, rng, name, code, lead):
    sent, llr = burst(code, rng)
    blocks, notes = heard(decoder(name, code), np.append(rng.normal(0, 6, lead), llr))
    assert [block.data for block in blocks] == sent and f"after {lead} values" in notes


@BOTH
@pytest.mark.parametrize("code", [RS, BCH], ids=lambda code: code.name)
@pytest.mark.parametrize(
    ("fault", "note"),
    [
        (lambda llr: np.delete(llr, 2100), "move by -1"),
        (lambda llr: np.insert(llr, 2100, [3, -3]), "move by +2"),
        (lambda llr: np.delete(llr, range(2100, 2150)), "move by -50"),
        (lambda llr: np.append(llr[:2100], -llr[2100:]), "polarity turns"),
    ],
)
def test_a_slip_or_a_turn_costs_one_block(heard, rng, name, code, fault, note):
    sent, llr = burst(code, rng)
    blocks, notes = heard(decoder(name, code), fault(llr))
    assert recovered(blocks, sent) >= len(sent) - 1 and note in notes


@BOTH
@pytest.mark.parametrize("kind", ["koi8", "sensor", "records", "random"])
def test_the_right_sign_on_bch_stays_whatever_the_traffic(heard, rng, name, kind):
    sent, llr = burst(BCH, rng, kind)
    assert [block.data for block in heard(decoder(name, BCH), llr)[0]] == sent


def test_a_sign_that_nothing_tells_stays_in_doubt_until_it_is_given(heard, rng):
    sent, llr = burst(BCH, rng, "random")
    blocks, notes = heard(decoder("osd", BCH), -llr)
    assert not recovered(blocks, sent) and "positive_is_one" in notes
    blocks, _ = heard(decoder("osd", BCH), -llr, positive_is_one=True)
    assert [block.data for block in blocks if block.belief > 0.99] == sent


@pytest.mark.parametrize("kind", ["random", "sensor", "english"])
def test_signs_that_form_codewords_are_never_overruled(heard, rng, kind):
    sent, _ = burst(RS, rng, kind)
    faint = made.symbols(RS, sent).ravel() * rng.uniform(0.01, 0.4, 32 * 128)
    assert [block.data for block in heard(decoder("adaptive"), faint)[0]] == sent


def framed(llr):
    return np.hstack([np.tile(6 * SYNC, (len(llr) // 512, 1)), llr.reshape(-1, 512)])


def masked(llr):
    mask = np.unpackbits(np.frombuffer(bytes.fromhex("c0ffee5a" * 4), "u1"))
    return llr.reshape(-1, 128) * (1 - 2.0 * mask[None])


@BOTH
@pytest.mark.parametrize(
    ("change", "options", "hint"),
    [
        (framed, {"sync_word": "1ACFFC1D", "frame_blocks": 4}, "=1acffc1d --frame_blocks=4"),
        (lambda llr: llr.reshape(-1, 8)[:, ::-1], {"lsb_first": True}, "would with --lsb_first"),
        (masked, {"scrambler": "c0ffee5a"}, "mask: give --scrambler"),
    ],
)
def test_a_layout_is_taken_by_flag_and_named_without(heard, rng, name, change, options, hint):
    sent, llr = burst(RS, rng)
    assert [block.data for block in heard(decoder(name), change(llr), **options)[0]] == sent
    blocks, notes = heard(decoder(name), change(llr))
    recovered(blocks, sent)
    assert hint in notes


def test_the_sync_word_of_long_frames_is_named(heard, rng):
    llr = burst(RS, rng, count=120)[1].reshape(5, -1)
    _, notes = heard(decoder("osd"), np.hstack([np.tile(6 * SYNC, (5, 1)), llr]))
    assert "--sync_word=1acffc1d --frame_blocks=24" in notes


def test_a_crc_that_starts_at_ones(heard, rng):
    sent = [rng.bytes(6) for _ in range(24)]
    checked = [data + binascii.crc_hqx(data, 0xFFFF).to_bytes(2, "big") for data in sent]
    llr = made.true_llrs(RS, made.symbols(RS, checked), 5, rng)
    plain, named = (so.get_code("rs16_8", crc=crc) for crc in ("crc16", "crc-16/ibm-3740"))
    blocks, notes = heard(decoder("osd", plain), llr)
    assert not recovered(blocks, []) and "catalogue name" in notes
    assert [block.data for block in heard(decoder("osd", named), llr)[0]] == sent


def test_an_encoder_that_puts_the_message_last(heard, rng, tmp_path):
    parity = rng.integers(0, 2, (32, 32))
    while round(np.linalg.det(parity)) % 2 == 0:
        parity = rng.integers(0, 2, (32, 32))
    path = saved(tmp_path, "H.alist", alist(np.hstack([np.eye(32, dtype=int), parity.T])))
    first, last = (so.get_code(path, message_at=at) for at in ("first", "last"))
    sent = made.filled(last, made.traffic("english", 200, rng))
    bits = np.unpackbits(np.frombuffer(b"".join(sent), "u1")).reshape(-1, 32)
    llr = made.true_llrs(last, 1 - 2.0 * np.hstack([bits @ parity % 2, bits]), 7, rng)
    blocks, notes = heard(so.OSD(first, 2), llr)
    assert not recovered(blocks, []) and "--message_at=last" in notes
    assert [block.data for block in heard(so.OSD(last, 2), llr)[0]] == sent


@pytest.mark.parametrize("make", [lambda: decoder("osd"), lambda: so.BM(RS)])
def test_another_code_is_called_so(heard, rng, make):
    other = so.get_code("rs16_8", first_root=5)
    blocks, notes = heard(make(), burst(other, rng, "random")[1])
    assert not recovered(blocks, []) and "fit" in notes and "--first_root" in notes


@pytest.mark.parametrize("code", [RS, BCH], ids=lambda code: code.name)
@pytest.mark.parametrize("ebn0_db", [1.5, 3])
def test_a_clean_capture_gives_what_its_decoder_does(heard, rng, code, ebn0_db):
    llr = burst(code, rng, "random", 200, ebn0_db)[1]
    alone = np.asarray(decoder("osd", code)(llr.reshape(-1, code.n)).message)
    assert np.array_equal([block.bits for block in heard(decoder("osd", code), llr)[0]], alone)


def test_a_part_block_is_noted_and_loses_nothing_else(heard, rng):
    sent, llr = burst(RS, rng)
    blocks, notes = heard(decoder("osd"), llr[:-40])
    assert [block.data for block in blocks] == sent[:-1] and "part block" in notes


def test_memory_does_not_grow_with_the_blocks(tmp_path, rng):
    def peak(repeats):
        np.tile(llr, repeats).tofile(tmp_path / "soft.f32")
        tracemalloc.start()
        count = sum(1 for _ in so.decode_capture(decoder("osd"), tmp_path / "soft.f32"))
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert count == 1000 * repeats
        return most

    llr = burst(RS, rng, count=1000)[1]
    assert peak(12) < peak(5) + 2**21


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"sync_word": "sync"}, "--sync_word is text"),
        ({"scrambler": "g3ruh"}, "or ccsds"),
        ({"frame_blocks": 0}, "--frame_blocks"),
        ({"offset": -1}, "--offset"),
        ({"offset": 200}, "leaves no whole block"),
        ({"framing": "line"}, "lines"),
    ],
)
def test_bad_options(options, cause):
    with pytest.raises(so.InputError, match=cause):
        list(so.decode_capture(decoder("osd"), np.ones(256), **options))
