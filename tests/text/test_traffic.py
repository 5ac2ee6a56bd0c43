import warnings

import pytest

import semosd_jax as so
from semosd_jax.text.traffic import load_traffic

READINGS = ['{"id": 7, "t": 20.5}', '{"id": 7, "t": 20.5}', '{"id": 8, "t": 3}']
RECORDS = ['{"id": 1, "text": "Gate two is open"}', '{"id": 2, "text": "Gate two is shut"}']


@pytest.mark.parametrize(
    ("name", "lines", "column", "expected", "noted"),
    [
        ("a.txt", ["$GP,1*2A", "x", "$GP,1*2A"], None, None, False),
        ("a.txt", READINGS, None, None, False),
        ("a.jsonl", READINGS, None, None, True),
        ("a.csv", ["1,2.5,3", "2,2.5,4"], None, None, True),
        ("a.log", RECORDS, None, None, False),
        ("a.txt", ["Text", "call,text", "7\tup"], None, None, False),
        ("a.txt", ["7\tup", "8\tdown"], None, None, True),
        ("a.txt", ["7\tup", "8\tdown"], "2", ["up", "down"], False),
        ("a.jsonl", RECORDS, "line", None, False),
        ("a.jsonl", RECORDS, None, ["Gate two is open", "Gate two is shut"], False),
    ],
)
def test_lines_are_sent_whole_unless_the_file_says_otherwise(
    tmp_path, name, lines, column, expected, noted
):
    (tmp_path / name).write_text("\n".join(lines))
    with warnings.catch_warnings(record=True, action="always", category=so.InputWarning) as notes:
        traffic = load_traffic(tmp_path / name, column=column)
    assert [line.decode() for line in traffic.sentences] == (expected or lines)
    assert ["sent whole" in str(note.message) for note in notes] == [True] * noted
