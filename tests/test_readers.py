import gzip
import io
import json
import pickle
import zipfile

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import scipy.io
import scipy.sparse
from support import free_port, run, shared

import semosd_jax as so
from semosd_jax import files, tables
from semosd_jax.text.corpus import load_corpus
from sims.decode import read_llr

SENTENCES = ['"Stop", she said; he didn\'t.', "A café, at 5°.", "Text"]
LLR = np.array([[1.5, -2.25, 0, np.inf], [-1e-3, 4, -np.inf, 1e30]])
HAMMING = np.array([[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]])
SAVED_AS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 unmarked": lambda text: text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


@pytest.fixture
def save(tmp_path):
    def save(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return save


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def delimited(matrix, delimiter):
    return "".join(delimiter.join(f"{x:g}" for x in row) + "\n" for row in matrix)


def alist(matrix, padded=False):
    lists = [[list(np.flatnonzero(line) + 1) for line in side] for side in (matrix.T, matrix)]
    most = [max(map(len, side)) for side in lists]
    rows = [matrix.shape[::-1], most, *([len(line) for line in side] for side in lists)]
    for side, size in zip(lists, most, strict=True):
        rows += [line + [0] * (size - len(line)) * padded for line in side]
    return delimited(rows, "\t" if padded else " ")


def parquet(sentences):
    table = pyarrow.table({"premise": ["x"] * len(sentences), "hypothesis": sentences})
    return written(lambda stream: pyarrow.parquet.write_table(table, stream))


def official_zip():
    def write(stream):
        with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("__MACOSX/snli_1.0/._snli_1.0_test.txt", b"\0\5")
            archive.writestr("snli_1.0/Icon\r", b"")
            archive.writestr("snli_1.0/snli_1.0_train.txt", "label\tsentence2\nx\tFor training.\n")
            archive.writestr("snli_1.0/snli_1.0_test.txt", CORPORA["snli.txt"])

    return written(write)


CORPORA = {
    "lines.txt": "".join(f"{s}\n" for s in SENTENCES * 2),
    "snli.jsonl": "".join(
        json.dumps({"sentence2": s}, ensure_ascii=False) + "\n" for s in SENTENCES
    ),
    "snli.txt": "label\tsentence2\tid\n" + "".join(f"x\t{s}\t1\n" for s in SENTENCES),
    "resaved.txt": 'id;sentence2\n1;"""Stop"", she said; he didn\'t."\n2;A café, at 5°.\n3;Text\n',
    "sheet.csv": "My corpus\nid;Text\n"
    '1;"""Stop"", she said; he didn\'t."\n;\n2;A café, at 5°.\n3;Text\n',
}


def texts(path, **options):
    return [sentence.decode() for sentence in load_corpus(path, **options).sentences]


@pytest.mark.parametrize("form", SAVED_AS)
def test_every_reader_takes_files_as_people_save_them(save, form):
    encode = SAVED_AS[form]
    for name, content in CORPORA.items():
        assert texts(save(name, encode(content))) == SENTENCES
    assert (read_llr(save("llr.csv", encode(delimited(LLR, ","))), 4) == LLR).all()
    expected = so.Code.from_parity_check(HAMMING)
    assert so.get_code(save("h.alist", encode("# A code\n" + alist(HAMMING)))) == expected
    assert so.get_code(save("h.txt", encode(alist(HAMMING, padded=True)))) == expected
    for delimiter in ("", " ", ",", ";"):
        path = save("h.txt", encode("Parity checks\n" + delimited(HAMMING, delimiter)))
        assert so.get_code(path, matrix="parity_check") == expected


def test_binary_formats(save):
    assert texts(save("c.parquet", parquet(SENTENCES))) == SENTENCES
    assert texts(save("snli.zip", official_zip())) == SENTENCES
    assert texts(save("snli.zip", official_zip()), split="train") == ["For training."]
    for content in (
        written(lambda stream: np.save(stream, np.asfortranarray(LLR))),
        written(lambda stream: scipy.io.savemat(stream, {"llr": LLR, "snr": 2, "note": "hi"})),
    ):
        assert (read_llr(save("llr", content), 4) == LLR).all()
    generator = so.get_code("golay24_12").generator
    path = save("g.npy", written(lambda stream: np.save(stream, generator[::-1])))
    assert so.get_code(path, matrix="generator") == so.get_code("golay24_12")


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
def test_spellings_of_a_table(save, content):
    assert (read_llr(save("llr.csv", content), 4) == LLR).all()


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
        (written(lambda stream: np.save(stream, np.ones((2, 4), complex))), "complex"),
        (written(lambda stream: np.save(stream, np.array([{}]))), "pickled"),
        (written(lambda stream: np.save(stream, LLR))[:-8], "not a whole"),
        (written(lambda stream: scipy.io.savemat(stream, {"a": LLR, "b": LLR})), "a, b"),
        (pickle.dumps(LLR), "not text"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "binary",
)
def test_bad_llr_files(save, content, message):
    with pytest.raises(so.InputError, match=message):
        read_llr(save("llr", content), 4)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (alist(HAMMING)[:-4], "cut short"),
        (alist(HAMMING)[:-2] + "6\n", "disagree"),
        (alist(HAMMING)[:-2] + "9\n", "above 7"),
        (alist(HAMMING)[:-2] + "x\n", "not a whole number"),
        (alist(HAMMING) + "3\n", "more entries"),
        ("99999999 5\n3 3\n", "too large"),
    ],
)
def test_bad_alists(save, content, message):
    with pytest.raises(so.InputError, match=message):
        so.get_code(save("h.alist", content))


def test_what_is_ambiguous_is_asked_about(save):
    legacy = save("c.txt", CORPORA["lines.txt"].encode("cp1252"))
    with pytest.raises(so.InputError, match=r"line 2: byte 0xE9.*--encoding"):
        load_corpus(legacy)
    assert texts(legacy, encoding="cp1252") == SENTENCES
    with pytest.raises(so.InputError, match="no column"):
        load_corpus(save("c.csv", "a,b\n1,2\n"))
    with pytest.raises(so.InputError, match="--matrix"):
        so.get_code(save("h.txt", delimited(HAMMING, " ")))


def test_limits(save):
    with pytest.raises(so.InputError, match="limit of 1 MiB"):
        files.read_bytes(save("bomb.gz", gzip.compress(bytes(2**21))), 2**20)
    with pytest.raises(so.InputError, match="one sentence on each line"):
        load_corpus(save("long.txt", "a" * 70_000))
    with pytest.raises(so.InputError, match="characters"):
        tables.read_table(save("long.csv", "1," * 2**20))


def test_damaged_files_give_a_result_or_one_line(save):
    samples = [(name, content.encode(), load_corpus) for name, content in CORPORA.items()]
    samples += [
        ("c.parquet", parquet(SENTENCES), load_corpus),
        ("c.zip", official_zip(), load_corpus),
        ("c.gz", gzip.compress(CORPORA["lines.txt"].encode("utf-16")), load_corpus),
        ("h.alist", alist(HAMMING).encode(), so.get_code),
        ("h.txt", delimited(HAMMING, " ").encode(), lambda p: so.get_code(p, matrix="generator")),
        ("l.csv", delimited(LLR, ",").encode(), lambda p: read_llr(p, 4)),
        ("l.npy", written(lambda stream: np.save(stream, LLR)), lambda p: read_llr(p, 4)),
    ]
    mat = "l.mat", written(lambda s: scipy.io.savemat(s, {"x": LLR})), lambda p: read_llr(p, 4)
    rng, refused = np.random.default_rng(0), 0
    for name, content, read in samples * 150 + [mat] * 10:
        at, gap = rng.integers(len(content)), rng.choice([0, 1, 1, 5, len(content)])
        noise = rng.choice([rng.bytes(2), b"9", b"-", b'"', b"\n", b",", b"\xff"], rng.integers(2))
        try:
            read(save(name, content[:at] + b"".join(noise) + content[at + gap :]))
        except so.InputError as error:
            assert len(str(error).splitlines()) == 1
            refused += 1
    assert 600 < refused < 1700


def test_a_mat_file_that_crashes_scipy_gives_one_line(save):
    content = bytearray(written(lambda stream: scipy.io.savemat(stream, {"x": LLR})))
    content[176] = 0  # The values' type.
    with pytest.raises(so.InputError, match="cannot read"):
        read_llr(save("l.mat", bytes(content)), 4)


def test_a_sparse_matrix_with_an_index_out_of_range_is_refused(save):
    sparse = scipy.sparse.csc_array(HAMMING.astype(float))
    content = bytearray(written(lambda stream: scipy.io.savemat(stream, {"h": sparse})))
    assert (tables.read_table(save("h.mat", bytes(content))) == HAMMING).all()
    content[content.index(sparse.indices.astype("<i4").tobytes()) + 4] = len(HAMMING)
    with pytest.raises(so.InputError, match="cannot read"):
        tables.read_table(save("h.mat", bytes(content)))


def test_real_files():
    as_json, as_table = (texts(shared(f"snli/official_sample.{x}")) for x in ("jsonl", "txt"))
    assert as_json[: len(as_table)] == as_table and len(as_table) == 10
    assert len(texts(shared("snli/test.txt"), sentence_bytes=(60, 64))) == 290
    codes = [so.get_code(shared(f"codes/{name}.alist")) for name in ("DEBUG_6_3", "CCSDS_64_128")]
    assert [(code.n, code.k) for code in codes] == [(6, 3), (128, 64)]


def test_the_demo_corpus():
    corpus = load_corpus(sentence_bytes=(60, 64))
    assert len(corpus.sentences) == corpus.total >= 300 and "model-written" in corpus.name
    assert not set(corpus.sentences) & set(load_corpus(shared("snli/train.txt")).sentences)


def test_snli_is_downloaded_by_split_and_cached(hub):
    served, variables = hub
    for split in ("train", "test"):
        path = f"/datasets/stanfordnlp/snli/resolve/main/plain_text/{split}-00000-of-00001.parquet"
        served[path] = parquet([f"From {split}."])
    script = (
        "from semosd_jax.text.corpus import load_corpus as load\n"
        "print(load('snli').sentences, load('snli', split='train').sentences)"
    )
    expected = "(b'From test.',) (b'From train.',)\n"
    assert run(script, **variables) == expected
    variables["HF_ENDPOINT"] = f"http://127.0.0.1:{free_port()}"
    assert run(script, **variables) == expected
    variables["HF_HOME"] += "-empty"
    (line,) = run("sims.bler", "--corpus=snli", status=1, **variables).splitlines()
    assert "--corpus=demo" in line
