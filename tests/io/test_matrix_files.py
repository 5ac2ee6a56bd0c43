import re

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from made_files import (
    HAMMING,
    QUIET,
    SAVED_AS,
    alist,
    delimited,
    octave,
    official_zip,
    saved,
    written,
)

import semosd_jax as so
from semosd_jax.errors import InputWarning
from semosd_jax.io import files

pytestmark = QUIET

SHIFTS = np.array([[5, 1, 2, 1, 0, -1], [2, 7, -1, 7, 3, 0]])
LDPC = np.block([[np.roll(np.eye(8, dtype=int), s, 1) * (s >= 0) for s in row] for row in SHIFTS])
CODE = so.Code.from_parity_check(LDPC)
SPARSE = scipy.sparse.csc_array(LDPC.astype(float))
QC = "6 2 8\n\n" + delimited(SHIFTS, " ")
EXTRAS = {"snr": np.arange(6.0).reshape(2, 3), "bits": np.ones((1, 9)), "n": 48}


def lines(text, stop):
    return "".join(text.splitlines(True)[:stop])


def mat(**variables):
    return written(lambda stream: scipy.io.savemat(stream, variables))


def npz(**arrays):
    return written(lambda stream: np.savez(stream, **arrays))


def from_zero(matrix):
    lists = [np.flatnonzero(line) for line in [*matrix.T, *matrix]]
    return lines(alist(matrix), 4) + delimited(lists, " ")


PARITY_CHECKS = {
    "columns_only.alist": lines(alist(LDPC, padded=True), 4 + 48),
    "base.qc": QC,
    "48.16.3": alist(LDPC),
    "BASE.QC": QC,
    "rows_first.qc": QC.replace("6 2 8", "2 6 8").replace("-1", "-"),
    "sparse.mtx": written(lambda stream: scipy.io.mmwrite(stream, SPARSE, field="pattern")),
    "dense.mtx": written(lambda stream: scipy.io.mmwrite(stream, LDPC)).decode().encode("utf-16"),
    "sparse.npz": written(lambda stream: scipy.sparse.save_npz(stream, SPARSE)),
    "arrays.npz": npz(code=LDPC, title="A code", **EXTRAS),
    "workspace.mat": mat(G=CODE.generator, H=SPARSE, **EXTRAS),
    "any_name.mat": mat(file=LDPC, empty=np.zeros((0, 3))),
    "version4.mat": written(lambda stream: scipy.io.savemat(stream, {"a": LDPC}, format="4")),
    "octave.mat": octave(A=LDPC, **EXTRAS),
    "logical.mat": octave(A=LDPC.astype(bool)),
    "sparse.txt": octave(G=CODE.generator, H=SPARSE),
    "ascii.mat": "".join(" ".join(f"{x:.7e}" for x in row) + "\n" for row in LDPC),
    "shape.txt": "16 48\n" + delimited(LDPC, " "),
    "n_and_k.txt": "48\n32\n" + delimited(LDPC, ""),
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_matrices_as_people_save_them(tmp_path, form):
    def read(name, text, **options):
        return so.get_code(saved(tmp_path, name, SAVED_AS[form](text)), **options)

    expected = so.Code.from_parity_check(HAMMING)
    assert read("h.alist", "# A code\n" + alist(HAMMING)) == expected
    assert read("h.txt", alist(HAMMING, padded=True)) == expected
    assert read("h.qc", QC) == read("h.mat", octave(H=LDPC), matrix="parity_check") == CODE
    for delimiter in ("", " ", ",", ";"):
        text = "Parity checks\n" + delimited(HAMMING, delimiter)
        assert read("h.txt", text, matrix="parity_check") == expected


@pytest.mark.parametrize("name", PARITY_CHECKS)
def test_every_format_gives_the_same_code(tmp_path, name):
    code = so.get_code(saved(tmp_path, name, PARITY_CHECKS[name]), matrix="parity_check")
    assert code == CODE and code.origin.endswith("read as a parity-check matrix")


def test_a_workspace_gives_the_variable_that_is_asked_for(tmp_path):
    generator = np.cumsum(CODE.generator, 0) % 2
    path = saved(tmp_path, "w.mat", octave(H=LDPC, G=generator))
    code = so.get_code(path, matrix="generator")
    assert (code.generator == generator).all()
    assert code.origin == "Octave text, variable 'G', read as a generator, not systematic"
    assert so.get_code(path, matrix="generator", systematic=True) == CODE


def test_a_parity_part(tmp_path):
    path = saved(tmp_path, "generator.dat", "The code\n" + delimited(HAMMING[:, :4], ""))
    assert so.get_code(path, matrix="parity_part") == so.Code.from_parity_check(HAMMING)


@pytest.mark.parametrize("pattern", ["1 1 1 1 1 0", "0 1 1 1 1 1"])
def test_the_last_line_of_a_qc_marks_what_is_sent(tmp_path, pattern):
    code = so.get_code(saved(tmp_path, "h.qc", f"{QC}\n{pattern}\n"))
    sent = np.repeat(np.array(pattern.split()) == "1", 8)
    assert (code.generator == CODE.generator[:, sent]).all() and "8 bits not sent" in code.origin


def test_an_alist_may_say_where_the_message_is(tmp_path):
    positions = "# Positions of the information bits in the codewords:\n4\n2 3 4 5\n"
    code = so.get_code(saved(tmp_path, "a.alist", alist(HAMMING) + positions))
    assert (code.generator[:, 2:6] == np.eye(4)).all() and not (
        code.generator @ HAMMING.T % 2
    ).any()
    assert so.get_code(saved(tmp_path, "a.alist", alist(code.generator) + positions)) == code


REDUNDANT = np.vstack([LDPC, LDPC[0] ^ LDPC[9]])
OVERCOMPLETE = np.vstack([LDPC ^ np.roll(LDPC, shift, 0) for shift in (1, 2, 3)] + [LDPC])
DENSE_PART = np.random.default_rng(0).integers(0, 2, (40, 46))


@pytest.mark.parametrize(
    ("name", "content", "matrix", "size", "cause"),
    [
        ("a.alist", alist(LDPC.T), None, (48, 32), "transposed"),
        ("a.alist", alist(REDUNDANT.T), None, (48, 32), "transposed"),
        ("a.alist", alist(REDUNDANT.T), "parity_check", (17, 1), "transpose the matrix"),
        ("a.alist", alist(OVERCOMPLETE), None, (48, 32), "as it stands"),
        ("a.txt", delimited(CODE.generator.T, " "), "generator", (48, 32), "transposed"),
        ("a.alist", from_zero(LDPC), None, (48, 32), "count from 0"),
        ("a.alist", alist(CODE.generator), None, (48, 16), r"\[I P\].*--matrix=generator"),
        ("gen.alist", alist(CODE.generator[::-1]), None, (48, 16), "name.*--matrix=generator"),
        ("H_1.txt", delimited(CODE.generator, ""), "generator", (48, 32), "name.*parity_check"),
        ("a.txt", delimited(HAMMING, ""), "generator", (7, 3), r"\[P I\].*parity_check"),
        ("a.txt", delimited(LDPC[:, :40], ""), "generator", (40, 16), "sparse.*parity_check"),
        ("generator.dat", delimited(DENSE_PART, ""), "generator", (46, 40), "parity_part"),
        ("a.txt", delimited(HAMMING, ""), "parity_part", (10, 7), "parity_check"),
    ],
    ids=range(13),
)
def test_a_questionable_reading_comes_with_a_warning(tmp_path, name, content, matrix, size, cause):
    with pytest.warns(InputWarning, match=cause):
        code = so.get_code(saved(tmp_path, name, content), matrix=matrix)
    assert (code.n, code.k) == size


def test_ordinary_matrices_come_with_none(tmp_path):
    shifts = np.array([np.roll([1, 1, 0, 0, 0, 0, 1] + [0] * 56, shift) for shift in range(57)])
    for name, generator in {
        "G.csv": HAMMING,
        "a.csv": so.get_code("polar128_96_kronecker").generator,
        "b.csv": shifts,
    }.items():
        code = so.get_code(saved(tmp_path, name, delimited(generator, ",")), matrix="generator")
        assert (code.generator == generator).all()
    assert so.get_code(saved(tmp_path, "5G_10G.alist", alist(LDPC))) == CODE


WITH_VALUES = lines(alist(HAMMING), 4) + re.sub(r"(\d+)", r"\1 9", alist(HAMMING).split("\n", 4)[4])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("h.alist", alist(HAMMING)[:-4], "cut short"),
        ("h.alist", alist(HAMMING)[:-2] + "6\n", "disagree"),
        ("h.alist", lines(alist(HAMMING), 10) + "2\n", "disagree"),
        ("h.alist", alist(HAMMING)[:-2] + "9\n", "above 7"),
        ("h.alist", alist(HAMMING)[:-2] + "x\n", "not a whole number"),
        ("h.alist", alist(HAMMING) + "3\n", "more entries"),
        ("h.alist", "99999999 5\n3 3\n", "too large"),
        ("h.alist", WITH_VALUES, "non-binary"),
        ("h.txt", WITH_VALUES.replace("7 3", "7 3 16", 1), r"GF\(16\)"),
        ("h.qc", "68 46 384\n", "too large"),
        ("h.qc", lines(QC, 3), "cut short"),
        ("h.qc", QC + "1 1 2 1 1 1\n", "line 5.*0 and 1"),
        ("h.qc", QC + "0 0 0 1 1 1\n", "same codeword"),
        ("h.txt", delimited(SHIFTS, " "), "lifting size"),
        ("h.txt", QC, r"suffix \.qc"),
        ("h.txt", "16 48\n" + delimited(LDPC[:9], " "), "cut short"),
        ("h.txt", "01" * 5000, "too large"),
        ("h.mtx", "%%MatrixMarket matrix coordinate real general\n99999 99999 1\n1 1 1\n", "limit"),
        ("h.mat", octave(A=LDPC, B=LDPC), "A, B"),
        ("h.mat", octave(A=LDPC)[:-9], "cut short"),
        ("h.mat", octave(A=SPARSE).replace("rows: 16", "rows: 9999999999"), "limit"),
        ("h.mat", b"MATLAB 7.3 MAT-file", "-v7"),
        ("h.xlsx", official_zip(), "spreadsheet"),
        ("h.npz", npz(code=np.array([{}])), "Object arrays"),
        ("h.npz", npz(code=LDPC)[:-9], "not a whole zip"),
    ],
    ids=range(25),
)
def test_bad_matrix_files(tmp_path, name, content, message):
    with pytest.raises(so.InputError, match=message):
        so.get_code(saved(tmp_path, name, content), matrix="parity_check")


def test_a_dense_matrix_must_say_its_kind(tmp_path):
    with pytest.raises(so.InputError, match="--matrix"):
        so.get_code(saved(tmp_path, "h.txt", delimited(HAMMING, " ")))


def test_a_sparse_matrix_with_an_index_out_of_range_is_refused(tmp_path):
    content = bytearray(mat(h=SPARSE))
    content[content.index(SPARSE.indices.astype("<i4").tobytes()) + 4] = len(LDPC)
    with pytest.raises(so.InputError, match="cannot read"):
        so.get_code(saved(tmp_path, "h.mat", bytes(content)), matrix="parity_check")


def test_files_that_crash_scipy_give_one_line(tmp_path):
    pointers = np.array([0, 2**30, -(2**30)], np.int32)
    for name, content in {
        "h.mtx": "%%MatrixMarket matrix array real general\n0 2\n1\n",
        "h.npz": npz(format="csr", shape=(2, 4), data=[1], indices=[0], indptr=pointers),
    }.items():
        with pytest.raises(so.InputError, match=name):
            so.get_code(saved(tmp_path, name, content), matrix="parity_check")


def test_the_limit_counts_the_unpacked_arrays_of_a_npz(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "MAX_FILE_BYTES", 2**20)
    np.savez_compressed(tmp_path / "h.npz", a=np.zeros(10**5), b=np.zeros(10**5))
    with pytest.raises(so.InputError, match="limit of 1 MiB"):
        so.get_code(tmp_path / "h.npz", matrix="parity_check")
