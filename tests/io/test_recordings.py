import json
import struct

import numpy as np
import pytest
import scipy.io
from made_files import QUIET, blocks, noted, saved, wav, written

import semosd_jax as so
from semosd_jax.io import files, llr_files, recordings
from semosd_jax.io.captures import read_capture

pytestmark = QUIET

RNG = np.random.default_rng(0)
SIGNS = RNG.choice([-1, 1], (24, 128))
SOFT = (SIGNS + 0.5 * RNG.normal(size=SIGNS.shape)).astype(np.float32)
WORDS = np.round(9000 * SOFT).clip(-(2**15), 2**15 - 1)
IQ = (SOFT + 0.5j * RNG.normal(size=SOFT.shape)).ravel()


def sigmf(folder, datatype, content, **more):
    fields = {"core:datatype": datatype, "core:version": "1.0.0", **more}
    saved(folder, "r.sigmf-meta", json.dumps({"global": fields, "captures": [], "annotations": []}))
    return saved(folder, "r.sigmf-data", content)


def likeness(values):
    """With the real symbols, up to the sign that BPSK leaves open."""
    return abs(np.corrcoef(values.ravel(), SOFT.ravel())[0, 1])


@pytest.mark.parametrize("sample_format", [None, "int16"])
def test_a_wav_header_is_never_read_as_samples(tmp_path, sample_format):
    path = saved(tmp_path, "soft", wav(WORDS))
    assert np.array_equal(2**15 * blocks(path, 128, sample_format=sample_format), WORDS)


@pytest.mark.parametrize("phase", [0, 1, np.pi / 2])
def test_complex_symbols_with_a_drifting_phase(tmp_path, phase):
    turned = (IQ * np.exp(1j * (phase + 1e-3 * np.arange(IQ.size)))).astype("<c8")
    pairs = np.round(6000 * turned.view("<f4")).astype("<i2")
    for path in (
        saved(tmp_path, "iq.cf32", turned.tobytes()),
        saved(tmp_path, "iq.cs16", pairs.tobytes()),
        saved(tmp_path, "iq.wav", wav(pairs, 2)),
        saved(tmp_path, "iq.npy", written(lambda stream: np.save(stream, turned))),
        sigmf(tmp_path, "cf32_le", turned.tobytes()),
    ):
        values, notes = noted(blocks, path, 128)
        assert likeness(values) > 0.99 and "BPSK" in notes


def test_complex_symbols_without_a_suffix(tmp_path):
    path = saved(tmp_path, "iq", IQ.astype("<c8").tobytes())
    assert likeness(noted(blocks, path, 128)[0]) > 0.99


def test_sigmf_by_either_file_and_in_either_byte_order(tmp_path):
    path = sigmf(tmp_path, "ri16_be", WORDS.astype(">i2").tobytes())
    for name in (path, path.with_suffix(".sigmf-meta")):
        assert likeness(blocks(name, 128)) > 0.999


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("loud", WORDS.astype("<i2")),
        ("offset", (WORDS + 2**15).astype("<u2")),
        ("offset.u16", (WORDS + 2**15).astype("<u2")),
    ],
)
def test_sixteen_bits(tmp_path, name, content):
    assert np.array_equal(noted(blocks, saved(tmp_path, name, content.tobytes()), 128)[0], WORDS)


def test_four_bits_in_bytes(tmp_path):
    levels = np.clip(np.round(7.5 + 4 * SOFT), 0, 15)
    with pytest.warns(so.InputWarning, match=r"offset of 7\.5"):
        values = blocks(saved(tmp_path, "x.u8", levels.astype("u1").tobytes()), 128)
    assert np.array_equal(values, levels - 7.5)


def test_bad_recordings_name_the_cause(tmp_path, monkeypatch):
    def refused(path, cause):
        with pytest.raises(so.InputError, match=cause):
            blocks(path, 128)

    refused(saved(tmp_path, "a.wav", wav(WORDS, 3)), "3 channels")
    refused(saved(tmp_path, "a.wav", wav(WORDS)[:30]), "damaged")
    refused(saved(tmp_path, "alone.sigmf-data", SOFT.tobytes()), "alone.sigmf-meta is missing")
    refused(sigmf(tmp_path, "float", SOFT.tobytes()), "core:datatype")
    refused(sigmf(tmp_path, "rf32_le", SOFT.tobytes(), **{"core:num_channels": 2}), "2 channels")
    monkeypatch.setattr(recordings, "MAX_METADATA_BYTES", 2**20)
    refused(sigmf(tmp_path, "rf32_le", SOFT.tobytes(), note="x" * 2**20), "limit of 1 MiB")
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 2**20)
    refused(saved(tmp_path, "a.wav", wav(np.zeros(2**20))), "limit of 1 MiB")


@pytest.mark.parametrize("name", ["llr.npy", "llr.mat", "llr.csv"])
def test_marks_are_read_back(tmp_path, name):
    llr_files.save_llr(tmp_path / name, SOFT, [0, 128, 640], True)
    chunks = list(read_capture(tmp_path / name, 128))
    assert [(len(c.values), c.starts_message) for c in chunks] == [
        (128, True),
        (512, True),
        (2432, True),
    ]


def test_other_programs_pass_over_the_marks(tmp_path):
    for name, read in {"llr.npy": np.load, "llr.txt": np.loadtxt}.items():
        llr_files.save_llr(tmp_path / name, SOFT, [0, 640], True)
        assert np.array_equal(read(tmp_path / name).astype("f4"), SOFT)


def string_object(name):
    """A variable of MATLAB's class `string`, which version 5 files keep as an opaque object."""

    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    numbers = element(6, struct.pack("<6I", 0xDD000000, 2, 1, 1, 1, 1))
    shape = element(5, struct.pack("<ii", 6, 1))
    inner = element(14, element(6, struct.pack("<II", 13, 0)) + shape + element(1, b"") + numbers)
    names = b"".join(element(1, text) for text in (name, b"MCOS", b"string"))
    return element(14, element(6, struct.pack("<II", 17, 0)) + names + inner)


def test_a_workspace_with_a_struct_and_a_string(tmp_path):
    settings = {"snr": 3.0, "name": "run 7"}
    for variables in ({"llr": SOFT, "settings": settings}, {"run": {"soft": SOFT, **settings}}):
        content = written(lambda stream: scipy.io.savemat(stream, variables))  # noqa: B023
        path = saved(tmp_path, "w.mat", content + string_object(b"title"))
        assert np.array_equal(blocks(path, 128), SOFT)
