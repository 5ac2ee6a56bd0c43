"""Sentences from the bundled demo, SNLI or a file."""

import dataclasses
import hashlib
from pathlib import Path

from semosd_jax.errors import InputError
from semosd_jax.io import files, hub
from semosd_jax.io.corpora.formats import read_texts

MAX_SENTENCE_BYTES = 65_536

_DEMO = Path(__file__).parents[1] / "data" / "demo.txt"


@dataclasses.dataclass(frozen=True)
class Corpus:
    """Trimmed sentences as UTF-8, and how many there were before the length filter."""

    name: str
    sentences: tuple[bytes, ...]
    total: int

    @property
    def digest(self) -> str:
        """A hash of the sentences, which does not depend on where their file is."""
        return hashlib.sha256(b"\n".join(self.sentences)).hexdigest()[:16]

    def __str__(self) -> str:
        return f"{self.name}, {len(self.sentences):,} of {self.total:,} sentences kept"


def load_corpus(
    source: files.PathLike = "demo",
    *,
    split: str = "test",
    sentence_bytes: tuple[int, int] | None = None,
    encoding: str | None = None,
    column: str | int | None = None,
    repeats: bool = False,
) -> Corpus:
    """Loads `demo`, `snli` or a file.

    Args:
      source: `demo`, `snli`, or a file: JSON, a table, markup, parquet or SNLI's zip, as its
        header or suffix says, and otherwise lines.
      split: `train`, `validation` or `test`, for sources that hold all three.
      sentence_bytes: Keeps sentences of this length, both ends included.
      encoding: The code page of a file that is neither UTF-8 nor UTF-16.
      column: The column, field or tag with the text: its name or its number from 1. `line` takes
        whole lines as they are. Default: one with a known name, such as `text`.
      repeats: Keeps every sentence in the file's order, and not only the first of each.
    """
    name, path = str(source), source
    if source == "demo":
        name, path = "demo (bundled, model-written)", _DEMO
    elif source == "snli":
        name = f"snli ({split} split)"
        path = hub.download(
            "stanfordnlp/snli",
            (f"plain_text/{split}-00000-of-00001.parquet",),
            "dataset",
            "offline, use --corpus=demo or --corpus=FILE (lines, .jsonl, parquet or snli_1.0.zip)",
        )
    elif not Path(source).expanduser().exists():
        raise InputError(f"no corpus {source}: give demo, snli or the path of a file")
    with files.refusing(f"cannot read {name}", UnicodeEncodeError):
        texts = read_texts(path, split, None if source == "demo" else encoding, column)
        trimmed = filter(None, (text.strip().encode() for text in texts))
        sentences = list(trimmed if repeats else dict.fromkeys(trimmed))
    if not sentences:
        raise InputError(f"corpus {name} holds no text")
    low, high = sentence_bytes or (1, files.MAX_FILE_BYTES)
    kept = tuple(sentence for sentence in sentences if low <= len(sentence) <= high)
    if not kept:
        raise InputError(
            f"corpus {name} has no sentence of {low} to {high} bytes (its lengths run from "
            f"{min(map(len, sentences))} to {max(map(len, sentences))}): try --sentence_bytes=all"
        )
    if (longest := max(map(len, kept))) > MAX_SENTENCE_BYTES:
        raise InputError(
            f"corpus {name} has a line of {longest:,} bytes, over the limit of "
            f"{MAX_SENTENCE_BYTES:,}: put one sentence on each line"
        )
    return Corpus(name, kept, len(sentences))
