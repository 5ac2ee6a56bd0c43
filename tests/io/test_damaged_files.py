import gzip
import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from made_files import (
    CORPORA,
    HAMMING,
    LLR,
    QUIET,
    SENTENCES,
    alist,
    blocks,
    delimited,
    noted,
    octave,
    official_zip,
    parquet,
    saved,
    wav,
    written,
)

import semosd_jax as so
from semosd_jax.text.corpus import load_corpus

pytestmark = QUIET

RNG = np.random.default_rng(0)
SOFT = np.round(RNG.normal(0, 40, (40, 4)))
CAPTIONS = ["A dog runs in the park.", "Two men sit on a bench", "The tide is out at noon."]


def code(path):
    return so.get_code(path, matrix="parity_check")


def second(path):
    return load_corpus(path, column=2)


def capture(path):
    return blocks(path, 4)


def recording(path):
    saved(path.parent, "r.sigmf-data", SOFT.astype("<f4").tobytes())
    return capture(path)


SIGMF = {
    "global": {"core:datatype": "rf32_le", "core:offset": 1, "core:trailing_bytes": 4},
    "captures": [{"core:sample_start": 1}, {"core:sample_start": 9, "core:header_bytes": 4}],
}
IN_PROCESS = [
    *((name, content, load_corpus) for name, content in CORPORA.items()),
    ("c.parquet", parquet(SENTENCES), load_corpus),
    ("c.zip", official_zip(), load_corpus),
    ("c.txt.gz", gzip.compress(CORPORA["lines.txt"].encode("utf-16")), load_corpus),
    ("c.txt", "".join(f"{i}.jpg#0\t{s}\n" for i, s in enumerate(CAPTIONS)), second),
    ("c.csv", "".join(f'{i},"{s}\nmore"\n' for i, s in enumerate(CAPTIONS)), second),
    ("c.json", json.dumps({"a": [{"text": s} for s in CAPTIONS]}, indent=1), load_corpus),
    ("c.sgm", "".join(f"<seg id='1'>{s}&#38;<![CDATA[x]]></seg>\n" for s in CAPTIONS), load_corpus),
    ("h.alist", alist(HAMMING), so.get_code),
    ("h.qc", "4 2 3\n\n0 1 2 -1\n2 -1 0 1\n1 1 1 0\n", so.get_code),
    ("h.txt", "3 7\n" + delimited(HAMMING, " "), lambda p: so.get_code(p, matrix="generator")),
    ("h.mat", octave(H=scipy.sparse.csc_array(HAMMING), x=LLR, y=LLR > 0), code),
    ("h.npz", written(lambda stream: np.savez_compressed(stream, H=HAMMING)), code),
    ("l.csv", delimited(LLR, ","), capture),
    ("l.txt.gz", gzip.compress(delimited(LLR, "\n").encode("utf-16")), capture),
    ("l.npy", written(lambda stream: np.save(stream, LLR)), capture),
    ("l.f32", SOFT.astype("<f4").tobytes(), capture),
    ("l.wav", wav(SOFT), capture),
    ("iq.wav", wav(SOFT, 2), capture),
    ("l.cf32", SOFT.astype("<f4").tobytes(), capture),
    ("l.u16", (SOFT + 2**15).astype("<u2").tobytes(), capture),
    ("r.sigmf-meta", json.dumps(SIGMF, indent=1), recording),
    ("l.u8", (SOFT + 128).astype("u1").tobytes(), capture),
]
# Each of these takes a process.
SLOWER = [
    ("l.mat", written(lambda stream: scipy.io.savemat(stream, {"x": LLR})), capture),
    ("h.mtx", written(lambda s: scipy.io.mmwrite(s, scipy.sparse.coo_array(HAMMING))), code),
    ("h.npz", written(lambda s: scipy.sparse.save_npz(s, scipy.sparse.csr_array(HAMMING))), code),
]
NOISE = [b"9", b"-", b'"', b"\n", b",", b"\xff", b"<", b"[", b"\t", b"0", b"99999999"]


def refusals(folder, samples, seed=0):
    rng, refused = np.random.default_rng(seed), 0
    for name, content, read in samples:
        data = content.encode() if isinstance(content, str) else content
        at, gap = rng.integers(len(data)), rng.choice([0, 1, 1, 5, len(data)])
        noise = [b"", rng.bytes(2), *NOISE][rng.integers(len(NOISE) + 2)]
        try:
            _, notes = noted(read, saved(folder, name, data[:at] + noise + data[at + gap :]))
            assert all(name in line for line in notes.splitlines())
        except so.InputError as error:
            assert len(str(error).splitlines()) == 1
            refused += 1
    return refused / len(samples)


def test_damaged_files_give_a_result_or_one_line(tmp_path):
    assert 0.3 < refusals(tmp_path, IN_PROCESS * 60 + SLOWER) < 0.8


def test_a_long_run_of_carriage_returns_is_read_in_linear_time(tmp_path):
    assert load_corpus(saved(tmp_path, "c.txt", "\r" * 400_000 + "end")).sentences == (b"end",)


@pytest.mark.slow
def test_damaged_files_of_the_slower_formats(tmp_path):
    assert 0.3 < refusals(tmp_path, SLOWER * 10) < 0.9
