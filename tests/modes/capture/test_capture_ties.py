"""Captures that fit the code inverted or shifted too, so that only their bytes could tell."""

import itertools

import made_captures as made
import numpy as np
import pytest

import semosd_jax as so
from semosd_jax.modes.capture.sync.text_odds import text_odds

pytestmark = pytest.mark.slow

BCH = so.get_code("bch127_64")
RUSSIAN = f"{made.RUSSIAN} а обратный рейс будет завтра утром после шторма"  # noqa: RUF001
CHINESE = "渡轮六点半从北码头出发如果天气允许的话我们明天早上再回来请大家带好行李准时到达"
TEXTS = {
    "english": b" ".join(made.ENGLISH[:3]),
    "reports": b"\n".join(made.BUOY[:4]),
    "lines of one width": b"".join(b"T=%.1fC\n" % (21 + np.sin(n)) for n in range(16)),
    **{name: RUSSIAN.encode(name) for name in ("utf-8", "koi8-r", "cp1251")},
    "chinese": CHINESE.encode(),
    "gbk": CHINESE.encode("gbk"),
}


def lookalikes():
    """Numbers whose complements are printable, and mostly letters or spaces."""
    rng = np.random.default_rng(0)
    yield from (
        np.round(rng.normal(mean, spread, 128)).astype(kind).tobytes()
        for mean, spread, kind in [(-8300, 6, "<i2"), (-25966, 9, ">i2"), (-0x65206E70, 4, "<i4")]
    )
    yield np.arange(0x9A8B8C90, 0x9A8B8C90 + 32, dtype=">u4").tobytes()
    yield rng.choice(np.int8([-33, -102, -117]), 256).tobytes()


def inverse(data):
    return bytes(255 - byte for byte in data)


def odds(data):
    return text_odds(10 - 20.0 * np.unpackbits(np.frombuffer(data, "u1")).reshape(-1, 8))


def heard(decoder, data, sign, ebn0_db=6, **options):
    """The blocks sent, and those above a confidence of 0.9."""
    code = decoder.code
    sent = made.filled(code, [data])
    values = made.symbols(code, sent)
    if "sync_word" in options:
        sync = 1 - 2.0 * np.unpackbits(np.frombuffer(bytes.fromhex(options["sync_word"]), "u1"))
        values = np.hstack([np.tile(sync, (len(sent), 1)), values])
    llr = made.true_llrs(code, values, ebn0_db, np.random.default_rng(0))
    blocks, _ = made.received(decoder, sign * llr.ravel(), **options)
    assert len(blocks) == len(sent)
    return sent, [block.data for block in blocks if block.belief > 0.9]


@pytest.mark.parametrize("name", TEXTS)
def test_text_shows_its_sign(name):
    assert odds(TEXTS[name][:96]) > np.log(1000) and odds(inverse(TEXTS[name][:96])) < 0


def test_numbers_pass_for_text_no_more_often_than_their_odds_say():
    rng = np.random.default_rng(0)
    found = [odds(made.numbers(kind, 96, rng)) for kind in made.NUMBERS * 40]
    assert np.mean(np.array(found) > np.log(100)) < 1 / 100 and max(found) < np.log(1000)


def test_numbers_that_look_like_inverted_text_stay_in_doubt():
    for data, sign in zip(lookalikes(), itertools.cycle([1, -1])):
        assert not heard(so.OSD(BCH, 2), data, sign)[1]


def test_numbers_that_fit_the_code_when_shifted_stay_where_they_are():
    for data in lookalikes():
        sent, sure = heard(so.OSD(BCH, 2), data, -1, positive_is_one=True)
        assert set(sure) <= set(sent)


@pytest.mark.parametrize("name", TEXTS)
def test_inverted_text_is_recovered(name):
    sent, sure = heard(so.OSD(BCH, 2), TEXTS[name], -1)
    assert sure == sent


@pytest.mark.parametrize(
    "make",
    [lambda: so.Adaptive(BCH, 1), lambda: so.OSD(so.get_code("rm32_16"), 2)],
    ids=["adaptive", "reed-muller"],
)
def test_so_it_is_with_other_decoders_and_codes(make):
    decoder = make()
    assert not heard(decoder, next(lookalikes()), 1, 9)[1]
    sent, sure = heard(decoder, TEXTS["english"], -1, 9)
    assert sure == sent


@pytest.mark.parametrize(
    ("crc", "options"),
    [(None, {"positive_is_one": True}), (None, {"sync_word": "1acffc1d"}), ("crc16", {})],
)
def test_a_flag_a_sync_word_or_a_crc_settles_the_sign_of_numbers(crc, options):
    decoder = so.OSD(so.get_code("bch127_64", crc=crc), 2)
    sent, sure = heard(decoder, next(lookalikes()), -1, **options)
    assert sure == sent


def test_numbers_keep_the_sign_that_text_before_them_showed():
    sent, sure = heard(so.OSD(BCH, 2), TEXTS["english"][:96] + next(lookalikes()), -1)
    assert sure[:12] == sent[:12] and set(sure) <= set(sent)


def test_a_short_text_shows_the_sign_of_binary_data_after_it():
    data = TEXTS["english"][:32] + np.random.default_rng(0).bytes(128)
    sent, sure = heard(so.OSD(BCH, 2), data, -1)
    assert sure == sent
