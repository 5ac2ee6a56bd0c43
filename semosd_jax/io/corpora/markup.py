"""Sentences from SGML, XML and HTML."""

import re
from collections import defaultdict
from html.parser import HTMLParser

from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.io.corpora import fields

MAX_BYTES = 64 * 2**20
SUFFIXES = (".sgm", ".sgml", ".xml", ".html", ".htm", ".xhtml", ".tmx")
DECLARATION = re.compile(r"\s*<(\?xml|!doctype|html)\b", re.I)  # A first line that shows markup.

_MAX_TAG_CHARACTERS = 2**20
_SENTENCE_TAGS = ("seg", "s", "sentence")
# Tags that do not end a run of text. Nor do most others, inside one of `_SENTENCE_TAGS`.
_INLINE = {
    "a", "abbr", "b", "big", "cite", "code", "del", "em", "font", "hi", "i", "img", "ins", "kbd",
    "mark", "q", "small", "span", "strong", "sub", "sup", "time", "tt", "u", "w", "wbr",
}  # fmt: skip
_NOT_TEXT = {"script", "style", "noscript"}


def declared_encoding(data: bytes) -> str | None:
    """The code page that an XML declaration or a `<meta>` at a file's start names, if any."""
    head = data[:1024].decode("latin-1")
    pattern = r"""<(?:\?xml|meta)\b[^>]*(?:encoding|charset)\s*=\s*["']?([\w-]+)"""
    match = re.search(pattern, head, re.I) if head.lstrip().startswith("<") else None
    return match[1] if match and not match[1].lower().startswith("utf") else None


class _TextCollector(HTMLParser):
    """Collects each run of text under the tag that holds it, and attributes under their names."""

    def __init__(self, is_html: bool) -> None:
        super().__init__()
        self.runs: list[tuple[str, str]] = []
        self.attributes: dict[str, list[str]] = defaultdict(list)
        self.is_html = is_html
        self._open: list[str] = []
        self._parts: list[str] = []

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        tag = tag.split()[0]  # The parser does not end a name at a no-break space.
        for key, value in attrs:
            self.attributes[key].append(" ".join((value or "").split()))
        self.is_html = self.is_html or tag == "html"
        in_sentence = self._open and self._open[-1] in _SENTENCE_TAGS and not self.is_html
        if tag == "br":
            self._parts.append(" ")
        elif tag in (*_SENTENCE_TAGS, "text") or not (tag in _INLINE or in_sentence):
            self.end_run(closed=False)
            self._open = [*self._open[-63:], tag]

    def handle_endtag(self, tag: str) -> None:
        if tag in self._open:
            self.end_run(closed=tag == self._open[-1])
            while self._open.pop() != tag:
                pass
        elif tag == "w":
            self._parts.append(" ")

    def handle_data(self, data: str) -> None:
        self._parts.append(data)

    def unknown_decl(self, data: str) -> None:
        if data.startswith("CDATA["):
            self._parts.append(data.removeprefix("CDATA["))

    def end_run(self, closed: bool) -> None:
        """Stores the text so far: whole if an element encloses it, and otherwise line by line."""
        tag, text = (self._open or [""])[-1], "".join(self._parts)
        self._parts = []
        wrapped = self.is_html or (closed and tag != "doc")
        for piece in [text] if wrapped else text.split("\n"):
            if piece.strip() and tag not in _NOT_TEXT:
                self.runs.append((tag, re.sub(r"[ \t\n]+", " ", piece).strip()))


def read_markup(lines: files.Lines, name: str, suffix: str, column: fields.Column) -> list[str]:
    """The sentences of a document, without tags and with entities resolved."""
    parser = _TextCollector(is_html="htm" in suffix)
    # A last tag ends the text. `close` takes quadratic time over a tag that never ends.
    text = "\n".join(line for _, line in lines) + "<br>"
    with files.refusing(f"{name} has damaged markup", AssertionError, ValueError):
        for start in range(0, len(text), 2**19):
            if len(parser.rawdata) <= _MAX_TAG_CHARACTERS:
                parser.feed(text[start : start + 2**19])
    if parser.rawdata:
        raise InputError(
            f"{name} has a tag, comment or script that does not end within the limit of "
            f"{_MAX_TAG_CHARACTERS:,} characters: {parser.rawdata[:20]!r}"
        )
    parser.end_run(closed=False)
    by_tag = defaultdict(list)
    for tag, run in parser.runs:
        by_tag[tag].append(run)
    if column is None and parser.is_html:
        texts, taken = [run for tag, run in parser.runs if tag != "title"], "the page"
    else:
        found = {**parser.attributes, **by_tag}
        usual = next((tag for tag in _SENTENCE_TAGS if tag in by_tag), None)
        key = fields.choose(found, name, "tag or attribute", column or usual)
        texts, taken = found[key], f"<{key}>" if key in by_tag else f"the attribute {key!r}"
    if column is None:
        files.note(
            f"{name} was read as markup: the text of {taken} was taken, without tags; "
            "--column names a tag, and --column=line sends whole lines"
        )
    return texts
