import json
import struct
import tarfile

import numpy as np
import pytest
import scipy.io
from made_files import QUIET, blocks, noted, saved, wav, written

import semosd_jax as so
from semosd_jax.io import files
from semosd_jax.io.soft_values import llr_files, sigmf_files
from semosd_jax.io.soft_values.captures import read_capture

pytestmark = QUIET

RNG = np.random.default_rng(0)
SIGNS = RNG.choice([-1, 1], (24, 128))
SOFT = (SIGNS + 0.5 * RNG.normal(size=SIGNS.shape)).astype(np.float32)
WORDS = np.round(9000 * SOFT).clip(-(2**15), 2**15 - 1)
IQ = (SOFT + 0.5j * RNG.normal(size=SOFT.shape)).ravel()


def sigmf(folder, datatype, content, captures=(), **more):
    fields = {"core:datatype": datatype, "core:version": "1.0.0", **more}
    captures = [{"core:sample_start": at, "core:header_bytes": size} for at, size in captures]
    metadata = {"global": fields, "captures": captures, "annotations": []}
    saved(folder, "r.sigmf-meta", json.dumps(metadata))
    return saved(folder, more.get("core:dataset", "r.sigmf-data"), content)


def archived(path, *members):
    with tarfile.open(path, "w:gz" if path.suffix == ".gz" else "w") as archive:
        for member in members:
            archive.add(member, f"r/{member.name}")
    return path


def samples(path):
    return np.concatenate([run for run, _ in sigmf_files.read_sigmf(path)])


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


def test_complex_floats_with_equal_i_and_q_never_pass_for_real_ones(tmp_path):
    path = saved(tmp_path, "iq.bin", (IQ * np.exp(0.25j * np.pi)).astype("<c8").tobytes())
    with pytest.raises(so.InputError, match="--sample_format"):
        blocks(path, 128)
    assert likeness(noted(blocks, path, 128, sample_format="complex64")[0]) > 0.99


def test_sigmf_by_either_file_and_in_either_byte_order(tmp_path):
    path = sigmf(tmp_path, "ri16_be", WORDS.astype(">i2").tobytes())
    for name in (path, path.with_suffix(".sigmf-meta")):
        assert likeness(blocks(name, 128)) > 0.999


@pytest.mark.parametrize("dataset", [{}, {"core:dataset": "packets.dat"}])
@pytest.mark.parametrize(("offset", "base"), [(0, 0), (5000, 5000), (5000, 0)])
@pytest.mark.parametrize(
    "headers",
    [{0: 0, 1000: 4}, {0: 6, 7: 3, 128: 0, 2000: 11}, {500: 5, 9999: 8}],
    ids=["later", "uneven", "late and past the end"],
)
def test_sigmf_headers_and_trailers_are_no_samples(
    tmp_path, monkeypatch, headers, offset, base, dataset
):
    monkeypatch.setattr(sigmf_files, "_PIECE", 700)
    words = WORDS.astype("<i2").ravel()
    content = b"".join(b"H" * headers.get(at, 0) + word.tobytes() for at, word in enumerate(words))
    captures = [(base + at, size) for at, size in headers.items()]
    more = {"core:offset": offset, "core:trailing_bytes": 3, **dataset}
    data = sigmf(tmp_path, "ri16_le", content + b"END", captures, **more)
    meta = tmp_path / "r.sigmf-meta"
    for path in (
        meta,
        *(archived(tmp_path / name, data, meta) for name in ("a.sigmf", "a.sigmf.gz")),
    ):
        assert np.array_equal(2**15 * blocks(path, 128), WORDS)


def test_the_example_of_the_sigmf_specification(tmp_path):
    content = np.random.default_rng(0).bytes(1608)
    path = sigmf(tmp_path, "cu8", content, [(0, 4), (500, 4)], **{"core:dataset": "n.dat"})
    expected = (np.frombuffer(content[4:1004] + content[1008:], "u1") / 128 - 1).view(complex)
    assert np.array_equal(samples(path.with_name("r.sigmf-meta")), expected)


def test_an_archive_from_the_sigmf_library(tmp_path):
    from sigmf import sigmffile

    sigmffile.fromarray(IQ.astype("<c8")).archive(str(tmp_path / "a.sigmf"))
    assert np.array_equal(samples(tmp_path / "a.sigmf"), IQ.astype("<c8"))


def test_sigmf_in_upper_case_and_cut_short(tmp_path):
    data = sigmf(tmp_path, "rf32_le", SOFT.tobytes() + b"\1").rename(tmp_path / "S.SIGMF-DATA")
    (tmp_path / "r.sigmf-meta").rename(tmp_path / "S.SIGMF-META")
    with pytest.warns(so.InputWarning, match="middle of a rf32_le sample"):
        assert np.array_equal(blocks(data, 128), SOFT)


def test_sixteen_unsigned_bits(tmp_path):
    path = saved(tmp_path, "x.u16", (WORDS + 2**15).astype("<u2").tobytes())
    assert np.array_equal(blocks(path, 128), WORDS)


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
    refused(sigmf(tmp_path, "ri8", bytes(200), [(0, -4)]), "core:header_bytes is -4")
    refused(sigmf(tmp_path, "ri8", bytes(200), [(0, 200)]), "holds no samples")
    meta, other = tmp_path / "r.sigmf-meta", saved(tmp_path, "s.sigmf-meta", "{}")
    refused(archived(tmp_path / "a.sigmf", meta), "'r.sigmf-data' is missing")
    refused(archived(tmp_path / "a.sigmf", meta, other), "2 recordings")
    monkeypatch.setattr(sigmf_files, "MAX_METADATA_BYTES", 2**20)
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


@pytest.mark.parametrize("name", ["llr", "llr.dat", "llr.s8", "llr.npz", "LLR.TXT", "LLR.F32"])
@pytest.mark.parametrize("starts", [[], [0, 640]])
def test_saved_llrs_open_under_any_name(tmp_path, name, starts):
    llr_files.save_llr(tmp_path / name, SOFT, starts, False)
    chunks = list(read_capture(tmp_path / name, 128))
    assert not any(chunk.starts_message for chunk in chunks)
    assert np.array_equal(blocks(tmp_path / name, 128).astype("f4"), SOFT)


def test_a_first_mark_names_text(tmp_path):
    np.savetxt(tmp_path / "llr.dat", SOFT, header="message_start_v1")
    assert np.array_equal(blocks(tmp_path / "llr.dat", 128), SOFT)


def test_other_programs_pass_over_the_marks(tmp_path):
    for name, read in {"llr.npy": np.load, "llr.txt": np.loadtxt, "llr": np.loadtxt}.items():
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
