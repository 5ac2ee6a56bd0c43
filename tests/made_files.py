"""Small input files, written as people's tools write them."""

import gzip
import io
import json
import warnings
import wave
import zipfile

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest

from semosd_jax.errors import InputWarning
from semosd_jax.io.soft_values.captures import read_capture
from semosd_jax.text.corpus import load_corpus

SENTENCES = ['"Stop", she said; he didn\'t.', "A café, at 5°.", "Text"]
LLR = np.array([[1.5, -2.25, 0, np.inf], [-1e-3, 4, -np.inf, 1e30]])
HAMMING = np.array([[1, 1, 0, 1, 1, 0, 0], [1, 0, 1, 1, 0, 1, 0], [0, 1, 1, 1, 0, 0, 1]])
SAVED_AS = {
    "plain": str.encode,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf16": lambda text: text.encode("utf-16"),
    "utf16 big-endian": lambda text: f"\ufeff{text}".encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "blank rows": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "no last newline": lambda text: text.rstrip().encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
}


# For `pytestmark`: a warning that a test does not ask for fails it.
QUIET = pytest.mark.filterwarnings("error::semosd_jax.errors.InputWarning")


def saved(folder, name, content):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


def noted(read, *arguments, **options):
    """What `read` returns, and its warnings as one string."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        result = read(*arguments, **options)
    return result, "\n".join(str(warning.message) for warning in caught)


def blocks(path, n, **options):
    values = np.concatenate([chunk.values for chunk in read_capture(path, n, **options)])
    return values[: len(values) // n * n].reshape(-1, n)


def octave(**variables):
    """Octave's text: doubles by row, logicals by column under ndims, sparse as triples."""
    text = (
        "# Created by Octave 9.2.0\n# name: note\n# type: string\n# elements: 1\n# length: 2\nhi\n"
    )
    for name, value in variables.items():
        text += f"\n\n# name: {name}\n"
        if np.isscalar(value):
            text += f"# type: scalar\n{value}\n"
            continue
        sizes = "# rows: {}\n# columns: {}\n".format(*value.shape)
        if not isinstance(value, np.ndarray):
            places = np.argwhere(value.toarray().T)[:, ::-1] + 1
            text += f"# type: sparse matrix\n# nnz: {len(places)}\n{sizes}"
            text += "".join(f"{row} {column} 1\n" for row, column in places)
        elif value.dtype == bool:
            text += "# type: bool matrix\n# ndims: 2\n {} {}\n".format(*value.shape)
            text += "".join(f" {bit:d}\n" for bit in value.T.ravel().tolist())
        else:
            text += f"# type: matrix\n{sizes}{delimited(value, ' ')}"
    return text


def written(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


def wav(samples, channels=1):
    def write(stream):
        with wave.open(stream, "wb") as out:
            out.setparams((channels, 2, 9600, 0, "NONE", ""))
            out.writeframes(samples.astype("<i2").tobytes())

    return written(write)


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
            archive.writestr("snli_1.0/snli_1.0_test.txt", CORPORA["snli.tsv"])

    return written(write)


CORPORA = {
    "lines.txt": "".join(f"{s}\n" for s in SENTENCES * 2),
    "snli.jsonl": "".join(
        json.dumps({"sentence2": s}, ensure_ascii=False) + "\n" for s in SENTENCES
    ),
    "snli.tsv": "label\tsentence2\tid\n" + "".join(f"x\t{s}\t1\n" for s in SENTENCES),
    "resaved.CSV": 'id;sentence2\n1;"""Stop"", she said; he didn\'t."\n2;A café, at 5°.\n3;Text\n',
    "sheet.csv": "My corpus\nid;Text\n"
    '1;"""Stop"", she said; he didn\'t."\n;\n2;A café, at 5°.\n3;Text\n',
}


def texts(path, **options):
    return [sentence.decode() for sentence in load_corpus(path, **options).sentences]
