import random
import re
import shutil
import string
import subprocess

import numpy as np
import pytest
import soundfile

from semosd_jax.errors import InputError
from semosd_jax.modes.ft8.messages import calls, exchanges
from semosd_jax.modes.ft8.messages.packing import pack, read, unpack
from semosd_jax.modes.ft8.modem import waveform

needs_wsjtx = pytest.mark.skipif(not shutil.which("ft8code"), reason="needs WSJT-X's ft8code")
LETTERS = string.ascii_uppercase


def ft8code(*arguments):
    return subprocess.run(["ft8code", *arguments], capture_output=True, text=True).stdout


def as_wsjtx(text):
    """The text that it reads back, the bits and the tones."""
    lines = ft8code(text).splitlines()
    return lines[2][42:79].strip(), lines[5].strip(), lines[-1].replace(" ", "")


def digits(values):
    return "".join(map(str, values))


def word(tag, *fields):
    return [int(bit) for bit in "".join(f"{value:0{width}b}" for value, width in fields) + tag]


def calls_in(bits):
    return tuple(call.text for call in read(bits).calls.values() if call.text)


def round_trip(text):
    return unpack(pack(text), re.findall("<(.*?)>", text))


class Messages(random.Random):
    """Random messages of each type, all of which WSJT-X sends as written."""

    def text(self, alphabet, fewest, most):
        return "".join(self.choices(alphabet, k=self.randint(fewest, most)))

    def call(self):
        first, second = self.choice(LETTERS.replace("Q", "")), self.choice(LETTERS)
        digit = self.choice(string.digits)
        prefix = self.choice([first, first + second, first + digit, digit + second])
        return f"{prefix}{self.randrange(10)}{self.text(LETTERS, 1 + (len(prefix) < 2), 3)}"

    def long_call(self):
        special = self.call()[:-1] + self.text(LETTERS, 4, 6)
        return self.choice([f"PJ{self.randrange(10)}/{self.call()}", self.call() + "/QRP", special])

    def grid(self):
        return self.text(LETTERS[:18], 2, 2) + self.text(string.digits, 2, 2)

    def roger(self):
        return self.choice(["", "R "])

    def ending(self):
        report = f"{self.roger().strip()}{self.randint(-50, 50):+03}"
        return self.choice([self.roger() + self.grid(), report, report, "RRR", "RR73", "73"])

    def standard(self):
        return f"{self.call()} {self.call()} {self.choice([self.ending()] * 5 + [''])}".strip()

    def cq(self):
        modified = [f"CQ {self.randrange(1000):03}", f"CQ {self.text(LETTERS, 1, 4)}"]
        first = self.choice(["CQ", "DE", "QRZ", *modified])
        return f"{first} {self.call()} {self.choice([self.grid(), ''])}".strip()

    def suffixed(self):
        suffix = self.choice(["/P", "/R"])
        first, second = self.choice([(suffix, ""), ("", suffix), (suffix, suffix)])
        return f"{self.call()}{first} {self.call()}{second} {self.ending()}"

    def hashed(self):
        pair = [self.call(), f"<{self.choice([self.call(), self.long_call()])}>"]
        return " ".join([*self.sample(pair, 2), self.ending()])

    def nonstandard(self):
        pair = self.sample([self.long_call(), f"<{self.call()}>"], 2)
        contact = " ".join([*pair, self.choice(["", "RRR", "RR73", "73"])]).strip()
        return self.choice([contact, contact, f"CQ {self.long_call()}", f"CQ {self.call()}/P"])

    def dxpedition(self):
        report = self.randrange(-30, 33, 2)
        return f"{self.call()} RR73; {self.call()} <{self.long_call()}> {report:+03}"

    def field_day(self):
        entry = f"{self.randint(1, 32)}{self.choice('ABCDEF')} {self.choice(exchanges.SECTIONS)}"
        return f"{self.call()} {self.call()} {self.roger()}{entry}"

    def roundup(self):
        place = self.choice([self.choice(exchanges.STATES), f"{self.randint(1, 7999):04}"])
        exchange = f"{self.roger()}5{self.randint(2, 9)}9 {place}"
        return f"{self.choice(['', 'TU; '])}{self.call()} {self.call()} {exchange}"

    def vhf(self):
        exchange = f"{self.roger()}5{self.randint(2, 9)}{self.randint(1, 2047):04}"
        locator = self.grid() + self.text(LETTERS[:24], 2, 2)
        return f"<{self.call()}/P> <{self.call()}> {exchange} {locator}"

    def free_text(self):
        return " ".join(("?" + self.text(LETTERS + string.digits + "+-./?    ", 0, 12)).split())

    def telemetry(self):
        return f"{self.getrandbits(self.randint(8, 71)) + 1:X}"


KINDS = (
    *("standard", "cq", "suffixed", "hashed", "nonstandard", "dxpedition", "field_day"),
    *("roundup", "vhf", "free_text", "telemetry"),
)


def random_messages(kind, count):
    draw = getattr(Messages(kind), kind)
    return [draw() for _ in range(count)]


def check_against_wsjtx(text):
    bits = pack(text)
    assert (round_trip(text), digits(bits), digits(waveform.tones(bits))) == as_wsjtx(text)


@needs_wsjtx
def test_the_examples_of_every_type_agree_with_wsjtx():
    rows = [(row[4:42].strip(), row[42:79].strip()) for row in ft8code("-T").splitlines()[2:]]
    assert len(rows) > 40
    for text, read_back in rows:
        if text == read_back:
            check_against_wsjtx(text)
        else:  # A withdrawn type, which WSJT-X cuts to 13 characters of free text.
            with pytest.raises(InputError):
                pack(text)


@needs_wsjtx
@pytest.mark.parametrize("kind", KINDS)
def test_random_messages_agree_with_wsjtx(kind):
    for text in random_messages(kind, 30):
        check_against_wsjtx(text)


@needs_wsjtx
def test_texts_that_two_types_could_carry_agree_with_wsjtx():
    texts = (
        "CQ K1ABC/P,CQ DX K1ABC/P,QRZ K1ABC/P,K1ABC/R W9XYZ,K1ABC <PJ4/W9XYZ>,<PJ4/W9XYZ> K1ABC,"
        "<W9XYZ> K1ABC/P 73,K1ABC/R <W9XYZ>,QRZ <PJ4/K1ABC>,DE <PJ4/K1ABC>,<K1ABC> 73,CQ TEST,"
        "CQ K1A,CQ 3DA0XYZ,CQ Q1ABC,CQ K1ABC RR73,K1ABC W9XYZ R RR73,K1ABC 73,73,DEAD BEEF,"
        "K1ABC W9XYZ -31,K1ABC W9XYZ +50,K1ABC W9XYZ 1H NB,K1ABC W9XYZ 599 X99,CQ1A K1ABC -10"
    )
    for text in texts.split(","):
        check_against_wsjtx(text)


@needs_wsjtx
@pytest.mark.parametrize(
    ("text", "frequency_hz"), [("K1ABC W9XYZ EN37", 1500.0), ("CQ PJ4/K1ABC", 433.7)]
)
def test_the_waveform_is_that_of_ft8sim(text, frequency_hz, tmp_path):
    command = ["ft8sim", text, str(frequency_hz), "0", "0", "0", "1", "99"]  # 99 dB: no noise.
    subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    theirs = soundfile.read(tmp_path / "000000_000001.wav")[0]
    ours = np.zeros_like(theirs)
    ours[6000 : 6000 + 151_680] = waveform.modulate(text, frequency_hz)
    assert np.abs(theirs - ours).max() < 0.02


@pytest.mark.parametrize(
    ("text", "tag", "fields"),
    [  # As ft8code 2.6.1 packs them.
        ("CQ K1ABC FN42", "001", [(2, 28), (0, 1), (10214965, 28), (0, 2), (10342, 15)]),
        ("K1ABC W9XYZ -31", "001", [(10214965, 28), (0, 1), (12751800, 28), (0, 2), (32505, 15)]),
        ("K1ABC/P W9XYZ", "010", [(10214965, 28), (1, 1), (12751800, 28), (0, 2), (32401, 15)]),
        ("<W9XYZ> K1ABC", "001", [(6046196, 28), (0, 1), (10214965, 28), (0, 2), (32401, 15)]),
        ("<W9XYZ> PJ4/K1ABC 73", "100", [(3889, 12), (115348937549825, 58), (0, 1), (6, 3)]),
        (
            "K1ABC RR73; W9XYZ <KH1/KH7Z> +32",
            "001000",
            [(10214965, 28), (12751800, 28), (201, 10), (31, 5)],
        ),
        (
            "K1ABC W9XYZ 32F DX",
            "100000",
            [(10214965, 28), (12751800, 28), (15, 5), (5, 3), (84, 7)],
        ),
        ("K1ABC W9XYZ 599 DC", "011", [(10214965, 29), (12751800, 28), (7, 4), (8065, 13)]),
        (
            "<G4ABC/P> <PA9XYZ> R 570007 JO22DB",
            "101",
            [(3211, 12), (2223199, 22), (1, 1), (5, 3), (7, 11), (10150345, 25)],
        ),
        ("DEAD BEEF", "000000", [(139077427891138, 71)]),
        ("ABC", "101000", [(0xABC, 71)]),
    ],
)
def test_known_vectors(text, tag, fields):
    assert pack(text).tolist() == word(tag, *fields) and pack(text).dtype == np.uint8
    assert round_trip(text) == text


@pytest.mark.parametrize("kind", KINDS)
def test_round_trips(kind):
    texts = random_messages(kind, 200)
    assert list(map(round_trip, texts)) == texts


@pytest.mark.parametrize(
    "text",
    [
        "K1ABC W9XYZ/P",
        "CQ DX KA1ABC/P",
        "CQ DX <PJ4/K1ABC> FN42",
        "<W9XYZ> K1ABC/P -10",
        "<PJ4/W9XYZ> <PJ4/K1ABC> R+03",
        "<PJ4/W9XYZ> RR73; K1ABC <KH7Z> +00",
    ],
)
def test_what_wsjtx_would_cut_short_is_sent_whole(text):
    assert round_trip(text) == text
    assert pack(text)[-6:].any()  # Not as free text.


def test_whatever_is_packed_reads_back_as_written():
    words = "CQ DX QRZ DE R RR73 RR73; TU; 73 -05 R+07 FN42 K1AB W9XYZ/P G4A/R PJ4/K1A <K1AB> 599"
    words = [*words.split(), "<PJ4/W9X>", "WI", "2A", "570007", "JO22DB", "0013", "<", "123"]
    rng, sent = random.Random(0), 0
    for _ in range(10_000):
        text = " ".join(rng.choices(words, k=rng.randint(2, 5)))
        try:
            pack(text)
        except InputError:
            continue
        assert round_trip(text) == text
        sent += 1
    assert sent > 1000


def test_case_and_spaces_do_not_matter():
    assert (pack("  cq\tk1abc  fn42\n") == pack("CQ K1ABC FN42")).all()


def test_rr73_is_sent_as_a_grid_and_read_in_both_forms():
    pair = (10214965, 28), (0, 1), (12751800, 28), (0, 2)
    assert pack("K1ABC W9XYZ RR73").tolist() == word("001", *pair, (32373, 15))
    assert unpack(word("001", *pair, (32403, 15))) == "K1ABC W9XYZ RR73"


def test_a_hash_is_spelt_only_if_one_known_call_has_it():
    bits = pack("<W9XYZ> PJ4/K1ABC")
    others = (f"K{n}{a}{b}{c}" for n in range(10) for a in "AB" for b in LETTERS for c in LETTERS)
    twin = next(call for call in others if calls.hash_call(call, 12) == 3889)
    assert unpack(bits) == unpack(bits, ["K1ABC"]) == "<...> PJ4/K1ABC"
    assert unpack(bits, iter(["W9XYZ", "<W9XYZ>", "<...>", ""])) == "<W9XYZ> PJ4/K1ABC"
    assert unpack(bits, ["W9XYZ", twin]) == "<...> PJ4/K1ABC"
    assert unpack(pack("<W9XYZ> K1ABC -10"), ["W9XYZ", twin]) == "<W9XYZ> K1ABC -10"


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("CQ DX K1ABC FN42", ("K1ABC",)),
        ("G4ABC/P PA9XYZ JO22", ("G4ABC/P", "PA9XYZ")),
        ("<W9XYZ> PJ4/K1ABC RRR", ("PJ4/K1ABC",)),
        ("QRZ <PJ4/K1ABC>", ()),
        ("K1ABC RR73; W9XYZ <KH1/KH7Z> -08", ("K1ABC", "W9XYZ")),
        ("TNX K1ABC 73", ()),
    ],
)
def test_the_calls_that_a_message_spells_out(text, expected):
    assert calls_in(pack(text)) == expected


def test_the_ranges_of_a_calls_field():
    assert [calls.pack_call(token) for token in ("DE", "QRZ", "CQ", "CQ 000")] == [0, 1, 2, 3]
    assert calls.pack_call("CQ ZZZZ") == calls.TOKENS_END - 1
    assert calls.pack_call("ZZ9ZZZ") == 2**28 - 1
    hashed = calls.FIRST_HASH + calls.hash_call("PJ4/K1ABC", 22)
    assert calls.pack_call("PJ4/K1ABC") == calls.pack_call("<PJ4/K1ABC>") == hashed


def test_random_bits_are_a_message_or_an_input_error():
    rng, valid = np.random.default_rng(0), 0
    # Sparse and dense words reach the ends of the fields' ranges.
    for bits in rng.random((9000, 77)) < rng.choice([0.05, 0.5, 0.95], (9000, 1)):
        try:
            text = unpack(bits)
        except InputError as error:
            assert "\n" not in str(error)
            continue
        valid += 1
        assert text == text.strip() != "" and all(call in text for call in calls_in(bits))
        if "<" not in text and "  " not in text and bits[-6:].any():
            assert unpack(pack(text)) == text
    assert valid > 1000


def standard(first=10214965, flag=0, second=12751800, roger=0, ending=10342):
    return word("001", (first, 28), (flag, 1), (second, 28), (0, 1), (roger, 1), (ending, 15))


@pytest.mark.parametrize(
    ("bits", "cause"),
    [
        (np.zeros(77), "blank"),
        (np.ones(77), "type 7"),
        (word("010000", (1, 71)), "type 0.2"),
        (word("000000", (42**13, 71)), "out of range"),
        (standard(first=calls.TOKENS_END), "not assigned"),
        (standard(first=calls.FIRST_CQ_LETTERS), "not assigned"),
        (standard(first=calls.CQ, flag=1), "where a call sign must"),
        (standard(second=calls.CQ), "where a call sign must"),
        (standard(second=calls.FIRST_STANDARD), "no possible call"),
        (standard(first=calls.CQ, ending=32425), "a CQ ends"),
        (standard(first=calls.CQ, second=calls.FIRST_HASH), "hashed call"),
        (standard(ending=32400), "not assigned"),
        (standard(ending=32506), "not assigned"),
        (standard(roger=1, ending=32404), "not assigned"),
        (word("100", (0, 74)), "no possible call"),
        (word("011", (10214965, 29), (12751800, 28), (7, 4), (8000, 13)), "not assigned"),
        (word("011000", (10214965, 28), (12751800, 28), (87, 15)), "section"),
        (np.zeros(76), "77 bits"),
        (np.full(77, np.nan), "0 or 1"),
        (np.full(77, 2), "0 or 1"),
        ("1" * 77, "77 bits"),
        ([[0], [0, 1]], "77 bits"),
        (None, "77 bits"),
    ],
)
def test_bits_that_are_no_message(bits, cause):
    with pytest.raises(InputError, match=cause):
        unpack(bits)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (" ", "empty"),
        (None, "string"),
        ("FOURTEEN CHARS", "at most 13"),
        ("GRUß\nK1ABC", "no character 'ß'"),
        ("CQ PJ4/K1ABC FN42", "'PJ4/K1ABC' is not a standard call"),
        ("PJ4/K1ABC W9XYZ 73", "write <PJ4/K1ABC>"),
        ("<W9XYZ> PJ4/K1ABC -10", "not a standard call"),
        ("K1ABC/P W9XYZ/R 73", "'W9XYZ/R'"),
        ("<...> K1ABC -10", "unknown call"),
        ("<PJ4/KA1ABC/P> K1ABC", "3 to 11"),
        ("K1ABC W9XYZ -51", "-50 to"),
        ("K1ABC W9XYZ FN42AB", "grid of 4"),
        ("CQ DX K1ABC -10", "a CQ ends"),
        ("K1ABC RR73; W9XYZ <KH7Z> -09", "even"),
        ("K1ABC W9XYZ 1A XYZ", "section"),
        ("K1ABC W9XYZ 599 8000", "7999"),
        ("<G4ABC> <PA9XYZ> 592048 AA00AA", "2047"),
        ("8" + "F" * 17, "telemetry"),
    ],
)
def test_texts_that_cannot_be_sent(text, cause):
    with pytest.raises(InputError, match=cause) as caught:
        pack(text)
    assert "\n" not in str(caught.value)
