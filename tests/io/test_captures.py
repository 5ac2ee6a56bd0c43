import gzip
import io
import os
import pickle
import sys
import threading
import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from made_files import (
    LLR,
    QUIET,
    SAVED_AS,
    blocks,
    delimited,
    noted,
    octave,
    saved,
    written,
)

import semosd_jax as so
from semosd_jax.errors import InputWarning
from semosd_jax.io import files
from semosd_jax.io.soft_values.captures import read_capture

pytestmark = QUIET

RNG = np.random.default_rng(0)
SIGNS = RNG.choice([-1, 1], (12, 128))
SOFT = (SIGNS + 0.8 * RNG.normal(size=SIGNS.shape)).astype(np.float32)
BYTES = np.clip(np.round(40 * SOFT), -128, 127)
RAW = {
    "float32": (SOFT.tobytes(), SOFT),
    "float64": (SOFT.astype("<f8").tobytes(), SOFT),
    "int8": (BYTES.astype("i1").tobytes(), BYTES),
    "uint8": ((BYTES + 128).astype("u1").tobytes(), BYTES),
    "int16": ((20 * BYTES).astype("<i2").tobytes(), 20 * BYTES),
    "text": (delimited(BYTES, " ").encode(), BYTES),
}


def npy(values):
    return written(lambda stream: np.save(stream, values))


@pytest.mark.parametrize("form", SAVED_AS)
def test_text_as_people_save_it(tmp_path, form):
    for layout in (BYTES, BYTES.reshape(-1, 1), BYTES.reshape(1, -1)):
        path = saved(tmp_path, "llr.csv", SAVED_AS[form](delimited(layout, ",")))
        (_, *others) = read_capture(path, 128)
        assert np.array_equal(blocks(path, 128), BYTES)
        assert not any(other.starts_message for other in others)


def test_arrays(tmp_path):
    for content in (
        npy(np.asfortranarray(LLR)),
        npy(LLR.ravel()),
        npy(LLR.reshape(-1, 1).astype(">f8")),
        written(lambda stream: scipy.io.savemat(stream, {"x": LLR, "snr": [1, 2, 3], "a": "hi"})),
        octave(sent=LLR > 0, x=LLR),
    ):
        assert np.array_equal(blocks(saved(tmp_path, "llr", content), 4), LLR)
    misnamed = saved(tmp_path, "llr.f32", written(lambda stream: np.savez(stream, x=LLR)))
    assert np.array_equal(blocks(misnamed, 4, sample_format="int8"), LLR)


@pytest.mark.parametrize(
    ("sample_format", "suffix"),
    list(zip(RAW, [".f32", ".F64", ".s8", ".u8", ".s16", ".TXT"], strict=True)),
)
def test_a_suffix_or_a_flag_names_the_format(tmp_path, sample_format, suffix):
    content, values = RAW[sample_format]
    assert np.array_equal(blocks(saved(tmp_path, f"x{suffix}", content), 128), values)
    packed = saved(tmp_path, f"x{suffix}.GZ", gzip.compress(content))
    assert np.array_equal(blocks(packed, 128), values)
    for name in ("x.cf32", "x.csv", "x.raw", "x.bin"):
        path = saved(tmp_path, name, content)
        assert np.array_equal(blocks(path, 128, sample_format=sample_format), values)


@pytest.mark.parametrize("sample_format", RAW)
def test_the_content_never_names_it(tmp_path, monkeypatch, sample_format):
    content, _ = RAW[sample_format]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    for source in ("-", *(saved(tmp_path, name, content) for name in ("x", "x.bin", "x.dat"))):
        with pytest.raises(so.InputError, match=f"give --sample_format.*{sample_format}"):
            blocks(source, 128)


def test_a_header_on_a_pipe_is_never_read_as_samples(monkeypatch):
    def piped(content, **options):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        return blocks("-", 128, **options)

    assert np.array_equal(piped(npy(SOFT)), SOFT)
    with pytest.raises(so.InputError, match="gzipped"):
        piped(gzip.compress(SOFT.tobytes()), sample_format="float32")


def test_the_suffix_raw_is_sixteen_bits_with_a_note(tmp_path):
    content, values = RAW["int16"]
    path = saved(tmp_path, "x.raw", content)
    assert np.array_equal(blocks(path, 128), values)
    with pytest.warns(InputWarning, match="raw int16.*--sample_format"):
        so.decode_capture(so.OSD(so.get_code("rs16_8"), 0), path)


def test_the_text_of_matlab_may_have_the_suffix_mat(tmp_path):
    assert np.array_equal(blocks(saved(tmp_path, "x.mat", delimited(BYTES, " ")), 128), BYTES)


def test_signed_samples_without_a_negative_one_keep_their_zero(tmp_path):
    zero_word = np.abs(BYTES).clip(0, 127)
    for name, content in {
        "x.s8": zero_word.astype("i1").tobytes(),
        "x.f32": zero_word.astype("<f4").tobytes(),
        "x.npy": npy(zero_word.astype("i2")),
    }.items():
        with pytest.warns(InputWarning, match="no negative values, so every bit"):
            assert np.array_equal(blocks(saved(tmp_path, name, content), 128), zero_word)


def test_a_signed_pipe_may_start_with_the_zero_word(monkeypatch):
    rows = np.vstack([np.abs(BYTES[0]).clip(0, 127), BYTES]).astype("i1")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(rows.tobytes())))
    monkeypatch.setattr(files, "PIECE_BYTES", 128)
    assert np.array_equal(noted(blocks, "-", 128, sample_format="int8")[0], rows)


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (delimited(BYTES + 128, ","), BYTES),
        (npy(BYTES // 32 + 4), BYTES // 32 + 0.5),
        (npy(BYTES / 256 + 0.5), BYTES / 256),
    ],
    ids=["text", "three bits", "probabilities"],
)
def test_unsigned_values_are_centred(tmp_path, content, expected):
    with pytest.warns(InputWarning, match="unsigned"):
        assert np.array_equal(blocks(saved(tmp_path, "soft.txt", content), 128), expected)


def test_an_array_of_unsigned_bytes_is_centred_as_raw_ones_are(tmp_path):
    path = saved(tmp_path, "soft", npy((BYTES + 128).astype("u1")))
    assert np.array_equal(blocks(path, 128), BYTES)


def test_llrs_of_the_zero_word_stay_as_they_are(tmp_path):
    llr = RNG.normal(30, 60**0.5, (2, 128))
    with pytest.warns(InputWarning, match="no negative values, so every bit"):
        assert np.array_equal(blocks(saved(tmp_path, "llr", npy(llr)), 128), llr)


@pytest.mark.parametrize("name", ["cut.f32", "cut.npy", "cut.txt"])
def test_a_part_block_loses_nothing_else(tmp_path, name):
    content = {
        "cut.f32": SOFT.tobytes()[:-9],
        "cut.npy": npy(SOFT.ravel()[:-3]),
        "cut.txt": delimited(SOFT, " ")[:-40],
    }[name]
    values, _ = noted(blocks, saved(tmp_path, name, content), 128)
    np.testing.assert_allclose(values, SOFT[:-1], rtol=1e-5)


def test_where_messages_start(tmp_path):
    def lengths(content):
        chunks = list(read_capture(saved(tmp_path, "llr.txt", content), 128))
        assert all(chunk.starts_message == (len(chunks) > 1) for chunk in chunks)
        return [len(chunk.values) / 128 for chunk in chunks]

    def spaced(*cuts):
        return "\n".join(delimited(part, " ") for part in np.split(BYTES, cuts))

    assert lengths(npy(SOFT.reshape(3, 4, 128))) == [4, 4, 4]
    assert lengths(spaced(1, 5)) == [1, 4, 7]
    assert lengths(spaced(5)) == lengths(spaced(*range(1, 12))) == [12]


@pytest.mark.parametrize("sample_format", ["float32", "int8", "text"])
def test_a_pipe_yields_each_block_before_the_next_is_sent(monkeypatch, sample_format):
    content, values = RAW[sample_format]
    size = len(content) // 12
    parts = [content[i * size : (i + 1) * size] for i in range(12)]
    out, into = os.pipe()
    with open(out) as reader, open(into, "wb", buffering=0) as writer:
        monkeypatch.setattr(sys, "stdin", reader)
        watchdog = threading.Timer(20, writer.close)
        watchdog.start()
        chunks = read_capture("-", 128, sample_format=sample_format)
        try:
            for part, row in zip(
                content.splitlines(True) if sample_format == "text" else parts, values, strict=True
            ):
                writer.write(part)
                assert np.array_equal(noted(next, chunks)[0].values, row) and not writer.closed
        finally:
            watchdog.cancel()


def test_memory_does_not_grow_with_the_capture(tmp_path):
    path = saved(tmp_path, "long.f32.gz", gzip.compress(SOFT[:1].tobytes() * 2**16, 1))
    tracemalloc.start()
    count = sum(len(chunk.values) for chunk in read_capture(path, 128))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 128 * 2**16 and peak < 12 * 2**20


def test_limits(tmp_path, monkeypatch):
    with pytest.raises(so.InputError, match="limit of 1 MiB"):
        files.read_bytes(saved(tmp_path, "bomb.gz", gzip.compress(bytes(2**21))), 2**20)
    with pytest.raises(so.InputError, match="characters"):
        blocks(saved(tmp_path, "long.csv", "1," * 2**20), 4)
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 2**20)
    with pytest.raises(so.InputError, match=r"limit of 1 MiB.*pipe"):
        blocks(tmp_path / "bomb.gz", 4, sample_format="int8")


@pytest.mark.parametrize(
    "content",
    [
        delimited(LLR, ";").replace(".", ","),
        delimited(LLR, "\t").replace(".", ","),
        delimited(LLR, "  ").replace(".", ","),
        delimited(LLR, ", "),
        "Capture 7, run 2 of 12\nbit 0,bit 1,bit 2,bit 3\n" + delimited(LLR, ","),
        "0,1,2,3\n" + delimited(LLR, ","),
        "# 2 4\n" + delimited(LLR, " ").replace("-", "\u2212"),
        '"1,5","-2,25",0,Inf\n,,,\n"-0,001",4,-Inf,1E+30\n',
    ],
)
def test_spellings_of_a_table(tmp_path, content):
    assert (blocks(saved(tmp_path, "llr.csv", content), 4) == LLR).all()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("2,2,3,4\n5,6,7\n", "row 2 .*3 values, not 4"),
        ("2,2,3,4\n5,NaN,7,8\n", "row 2, column 2: NaN"),
        ("1,5,2,5,3,5,4,5\n", "decimal commas"),
        ("2,x,3,4\n5,6,7,8\n", "row 1 .*column 2"),
        ("#N/A,2,3,4\n5,6,7,8\n", "row 1 .*column 1"),
        ("2,,3,4\n", "column 2"),
        ("2;1.234,5;3;4\n", "column 2"),
        ("0,1,1,0\n", "bits and not LLRs"),
        ("title\n", "no rows"),
        (written(lambda stream: np.save(stream, np.ones((4, 2)))), "transpose"),
        (written(lambda stream: np.save(stream, np.full((2, 4), "a"))), "not a real matrix"),
        (written(lambda stream: np.save(stream, np.array([{}]))), "Object arrays"),
        (written(lambda stream: np.save(stream, LLR))[:-8], "not a whole"),
        (written(lambda stream: scipy.io.savemat(stream, {"a": LLR, "b": LLR})), "a, b"),
        (pickle.dumps(LLR), "not text"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "binary",
)
def test_bad_llr_files(tmp_path, content, message):
    with pytest.raises(so.InputError, match=message):
        blocks(saved(tmp_path, "llr.txt", content), 4)


def test_a_mat_file_that_crashes_scipy_gives_one_line(tmp_path):
    content = bytearray(written(lambda stream: scipy.io.savemat(stream, {"x": LLR})))
    content[176] = 0  # The values' type.
    with pytest.raises(so.InputError, match="cannot read"):
        blocks(saved(tmp_path, "l.mat", bytes(content)), 4)
