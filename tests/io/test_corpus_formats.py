import csv
import json
import re
import zipfile

import pytest
from made_files import (
    CORPORA,
    QUIET,
    SAVED_AS,
    SENTENCES,
    noted,
    official_zip,
    parquet,
    saved,
    texts,
)

import semosd_jax as so
from semosd_jax.io.corpora import markup, records
from semosd_jax.text.corpus import load_corpus

pytestmark = QUIET

PROSE = [
    "A dog runs, and a child laughs.",
    'She said "go" & left the café',
    "Two men sit on a bench",
    "The tide is out at noon.",
]
ESCAPED = [s.replace("&", "&amp;").replace('"', "&quot;").replace("é", "&#233;") for s in PROSE]
QUOTED = ['"' + s.replace('"', '""') + '"' for s in PROSE]
WRAPPED = [s.replace(" ", "\n", 1) for s in QUOTED]


def each(template, sentences=PROSE):
    return "".join(template.format(i=i, s=s) + "\n" for i, s in enumerate(sentences))


RECORDS = [{"id": i, "url": f"http://x/{i}", "text": s} for i, s in enumerate(PROSE)]
COCO = {
    "info": {"description": "A set of pictures with captions"},
    "images": [{"file_name": f"{i}.jpg"} for i in range(4)],
    "annotations": [{"image_id": i, "caption": s} for i, s in enumerate(PROSE)],
}
# The file's name and content, and what a warning must say.
KINDS = {
    "spaced pipes": ("c.csv", "image| number| comment\n" + each("{i}.jpg| 0| {s}"), ""),
    "one column": ("c.csv", each("{s}", QUOTED), ""),
    "one filled column": ("c.csv", each("{s},,", QUOTED), ""),
    "one bare column": ("c.csv", each("{s}"), ""),
    "one named column": ("c.csv", "Text\n" + each("{s}"), ""),
    "titles": ("c.csv", 'Sent,\n"May, June",\nid,text\n' + each("{i},{s}", QUOTED), ""),
    "wrapped cells": ("c.csv", "id,text\n" + each("{i},{s}", WRAPPED), ""),
    "wrapped tabs": ("c.tsv", "text\tid\n" + each("{s}\t{i}", WRAPPED), ""),
    "array": ("c.json", json.dumps(RECORDS, indent=1), ""),
    "array on a line": ("C.JSON", json.dumps(RECORDS), ""),
    "strings": ("c.json", json.dumps(PROSE), ""),
    "coco": ("c.json", json.dumps(COCO), ""),
    "pandas": ("c.json", json.dumps({"text": dict(enumerate(PROSE))}), ""),
    "wmt": (
        "c.sgm",
        "<srcset>\n<doc id=1>\n<description>A talk about many things</description>\n<p>\n"
        + each('<seg id="{i}">{s}</seg>', ESCAPED)
        + "</p></doc></srcset>",
        "markup.*<seg>",
    ),
    "declared": ("c.xlf", '<?xml version="1.0"?>\n' + each("<s> {s} </s>"), "markup.*<s>"),
    "attributes": ("c.xml", each('<sms date="{i}" body="{s}"/>', ESCAPED), "'body'"),
    "html": (
        "c.html",
        "<html><head><title>A page</title><style>p {}</style></head><body><script>a<b</script>"
        + each("<p>{s}", [s.replace(" ", "\n<b>", 1) + "</b>" for s in ESCAPED]),
        "markup",
    ),
    "flickr": ("c.txt", each("10{i}_a.jpg#{i}\t{s}"), ""),
    "id last": ("c.txt", each("{s}\t{i}"), ""),
    "labels": ("sms", each("ham\t{s}"), ""),
    "pipes": ("c.txt", each("LJ001-000{i}|{s}"), ""),
    "bare commas": ("c.txt", each("{i}.jpg,{s}"), ""),
    "caption header": ("c.txt", "image,caption\n" + each("{i}.jpg,{s}", QUOTED), ""),
    "tatoeba": ("c.tsv", each("{i}\teng\t{s}"), ""),
    "headless csv": ("c.csv", each("{i},{s},0.5", QUOTED), ""),
    "semicolons": ("c.csv", each("{i};0,5;{s}"), ""),
    "a name as data": ("c.csv", each("{i},text,{s}", QUOTED), ""),
    "unknown header": ("c.csv", "v1,v2\n" + each("ham,{s}", QUOTED), ""),
    "rows": ("c.json", json.dumps([[f"a{i}", s] for i, s in enumerate(PROSE)]), ""),
    "nested lines": ("c.jsonl", each("{s}", [json.dumps({"t": {"en": s}}) for s in PROSE]), ""),
    "xml": ("c.xml", each("<m><id>{i}</id><say><![CDATA[{s}]]></say></m>"), ""),
}
# Those in which only `--column` says where the text is.
COLUMNS = {
    "flickr": 2, "id last": 1, "labels": 2, "pipes": 2, "bare commas": 2,
    "caption header": "caption", "tatoeba": 3, "headless csv": 2, "semicolons": 3,
    "a name as data": 3, "unknown header": "v2", "rows": 2, "nested lines": "en", "xml": "say",
}  # fmt: skip
TRAFFIC = {
    "nmea": each("$GPGGA,12351{i},4807.038,N,01131.000,E,1,08,,*47"),
    "telemetry": each('"2015-02-07 12:3{i}:00",23.0{i},17.3,0'),
    "a field that says message": each("node,message,{i},ok"),
    "log": each("2024-01-0{i}T10:00:00|INFO|{s}"),
    "chat": each("<ann{i}> {s}"),
    "times": each("[10:0{i}] {s}"),
    "xml": each("<fix><lat>48.{i}</lat></fix>"),
    "commas": each("Well, {s}"),
    "indented": each("\t{s}"),
    "a line like a header": "Hello there\ncall,text\n" + each("{s}"),
    "a first line like one": "call,text\n" + each("{i},{s}"),
    "a first line Text": "Text\n" + each("{s}"),
    "ids": each("1272-128104-000{i} {s}"),
    "json": each("{s}", map(json.dumps, RECORDS)),
    "tags": '<?xml version="1.0"?>\n' + each("<s> {s} </s>"),
    "the letters of parquet": each("PAR1 {s}"),
    "some tabs": each("{i}\t{s}") + "No tab here\n",
}


@pytest.mark.parametrize("form", SAVED_AS)
def test_corpora_as_people_save_them(tmp_path, form):
    for name, content in CORPORA.items():
        assert texts(saved(tmp_path, name, SAVED_AS[form](content))) == SENTENCES


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_sentences_are_taken(tmp_path, kind):
    (name, content, cause), column = KINDS[kind], COLUMNS.get(kind)
    for encode in SAVED_AS.values():
        found, notes = noted(texts, saved(tmp_path, name, encode(content)), column=column)
        assert found == PROSE
        assert re.search(cause, notes) if cause else not notes


@pytest.mark.parametrize("kind", TRAFFIC)
def test_a_txt_is_lines(tmp_path, kind):
    lines = [line.strip() for line in TRAFFIC[kind].splitlines()]
    assert texts(saved(tmp_path, "link.txt", TRAFFIC[kind])) == lines


@pytest.mark.parametrize("name", ["c.txt", "c.LOG", "c.en", "c"])
def test_one_note_names_the_flag_if_all_lines_hold_tabs(tmp_path, name):
    content = "id\ttext\n" + each("{i}\t{s}")
    found, notes = noted(texts, saved(tmp_path, name, content))
    assert found == content.splitlines() and re.fullmatch(".*tab.*--column.*", notes)


@pytest.mark.parametrize("name", ["c.en", "c"])
def test_another_suffix_is_lines_with_one_note(tmp_path, name):
    found, notes = noted(texts, saved(tmp_path, name, TRAFFIC["json"]))
    assert found == TRAFFIC["json"].splitlines() and re.fullmatch(".*--column=line.*", notes)


@pytest.mark.parametrize(
    "kind", [kind for kind in COLUMNS if KINDS[kind][0] not in ("c.txt", "sms")]
)
def test_a_column_without_a_known_name_is_never_guessed(tmp_path, kind):
    with pytest.raises(so.InputError, match="choose one with --column"):
        texts(saved(tmp_path, *KINDS[kind][:2]))


def test_a_row_of_data_is_no_header(tmp_path):
    lines = [PROSE[2], "text,call", PROSE[3]]
    assert texts(saved(tmp_path, "c.csv", each("{s}", lines))) == lines
    table = saved(tmp_path, "c.csv", "ham,Hello\ncall,text\nham,Bye\n")
    assert texts(table, column=2) == ["Hello", "text", "Bye"]


@pytest.mark.parametrize("separator", "\t;|,")
@pytest.mark.parametrize("quoting", [csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
def test_what_the_csv_module_writes(tmp_path, separator, quoting):
    sentences = [f"Plain {index}" for index in range(300)] + SENTENCES + [f"a{separator}b"]
    for header, column in (([("id", "text")], None), ([], 2)):
        with (tmp_path / "c.tsv").open("w", encoding="utf-8", newline="") as stream:
            writer = csv.writer(stream, delimiter=separator, quoting=quoting)
            writer.writerows([*header, *enumerate(sentences)])
        assert texts(tmp_path / "c.tsv", column=column) == sentences


@pytest.mark.parametrize(
    ("kind", "column", "first"),
    [
        ("flickr", "1", "100_a.jpg#0"),
        ("flickr", 2, PROSE[0]),
        ("flickr", "line", f"100_a.jpg#0\t{PROSE[0]}"),
        ("caption header", "Image", "0.jpg"),
        ("caption header", 1, "0.jpg"),
        ("unknown header", "v2", PROSE[0]),
        ("array", "url", "http://x/0"),
        ("array", 2, "http://x/0"),
        ("nested lines", "line", json.dumps({"t": {"en": PROSE[0]}})),
        ("wmt", "description", "A talk about many things"),
    ],
)
def test_a_column_is_taken_without_a_warning(tmp_path, kind, column, first):
    assert texts(saved(tmp_path, *KINDS[kind][:2]), column=column)[0] == first


@pytest.mark.parametrize("kind", ["flickr", "caption header", "array", "wmt"])
@pytest.mark.parametrize("column", ["nothing", 9])
def test_a_column_that_is_not_there(tmp_path, kind, column):
    with pytest.raises(so.InputError, match=f"has no .*{column}"):
        texts(saved(tmp_path, *KINDS[kind][:2]), column=column)


def test_rows_without_the_column_are_counted(tmp_path):
    path = saved(tmp_path, "c.txt", each("{i}\t{s}") * 3 + "stray\n")
    found, notes = noted(texts, path, column=2)
    assert found == PROSE and "1 rows without a column 2" in notes and "line 13" in notes


def test_parquet_and_zip(tmp_path):
    assert texts(saved(tmp_path, "c.parquet", parquet(SENTENCES))) == SENTENCES
    assert texts(tmp_path / "c.parquet", column="premise") == ["x"]
    assert texts(saved(tmp_path, "snli.zip", official_zip())) == SENTENCES
    assert texts(tmp_path / "snli.zip", split="train") == ["For training."]
    with zipfile.ZipFile(tmp_path / "other.zip", "w") as archive:
        archive.writestr("my_test.txt", "Text\nmore\n")
    assert texts(tmp_path / "other.zip") == ["Text", "more"]


def test_a_code_page_must_be_named_or_declared(tmp_path):
    legacy = saved(tmp_path, "c.txt", CORPORA["lines.txt"].encode("cp1252"))
    with pytest.raises(so.InputError, match=r"line 2: byte 0xE9.*--encoding"):
        load_corpus(legacy)
    assert texts(legacy, encoding="cp1252") == SENTENCES
    xml = '<?xml version="1.0" encoding="ISO-8859-1"?>\n' + each("<s>{s}</s>")
    assert texts(saved(tmp_path, "c.xml", xml.encode("latin-1")), column="s") == PROSE


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("c.csv", "a,b\n1,2\n", "no column.*--column=line"),
        ("c.csv", each("Well, {s}"), "no column.*--column=line"),
        ("c.csv", 'id,text\n1,fine\n2,"never closed\n3,more\n', "line 3: bad quoting"),
        ("c.json", '[\n\n{"text": "cut', "line 3: not JSON"),
        ("c.json", "[" * 100_000, "not JSON"),
        ("c.jsonl", '{"t": 21.5}\n{"t": 21.6}\n{"u": "C"}', "--column=line"),
        ("c.xml", "<a b='" + "x" * 2**21, "limit"),
    ],
    ids=range(7),
)
def test_bad_corpora(tmp_path, name, content, message):
    with pytest.raises(so.InputError, match=message):
        load_corpus(saved(tmp_path, name, content))


def test_documents_have_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(markup, "MAX_BYTES", 100)
    monkeypatch.setattr(records, "MAX_DOCUMENT_BYTES", 100)
    for kind in ("wmt", "array"):
        with pytest.raises(so.InputError, match="limit"):
            load_corpus(saved(tmp_path, *KINDS[kind][:2]))


def test_zeros_that_a_crash_left_are_not_taken_for_an_encoding(tmp_path):
    for start in ("\0" * 8, "A" + "\0" * 7):
        with pytest.raises(so.InputError, match="zero bytes, so it is not text in utf-8"):
            load_corpus(saved(tmp_path, "c.txt", start + "The tide is out\n"))


@pytest.mark.parametrize("encoding", ["utf-16-le", "utf-16-be"])
def test_utf16_with_no_mark_is_read_only_as_it_is_named(tmp_path, encoding):
    lines = ["一只狗在跑", "The tide is out"]  # Its first two bytes suggest the other byte order.
    path = saved(tmp_path, "c.txt", "\n".join(lines).encode(encoding))
    assert [s.decode() for s in load_corpus(path, encoding=encoding).sentences] == lines
    with pytest.raises(so.InputError, match=r"encoding|byte-order mark"):
        load_corpus(path)
