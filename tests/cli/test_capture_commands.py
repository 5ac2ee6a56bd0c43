import io
import sys

import made_captures as made
import numpy as np
import pytest
from support import read_csv

import semosd_jax as so
from semosd_jax.decoders import messages
from sims import decode, send

CODE = so.get_code("rs16_8")
OSD = ["--decoders=osd", "--order=2"]
TEXTS = ["Temp:   21.5 C", "Wind:    4.2 m/s", "All well"]


def sent_and_read(folder, capsys, name, *flags, texts=TEXTS, unknown=()):
    send.main([*texts, *OSD, "--ebn0=6", f"--save_llr={folder / name}", *flags, *unknown])
    assert "(0 of " in capsys.readouterr().out
    decode.main([str(folder / name), *OSD, f"--out={folder}", *flags])
    return capsys.readouterr().out.split("\n\n")[0].splitlines()


@pytest.mark.parametrize("name", ["llr.npy", "llr.mat", "llr.csv"])
def test_marks_win_over_spaces(tmp_path, capsys, name):
    assert sent_and_read(tmp_path, capsys, name) == TEXTS
    assert (tmp_path / "messages.txt").read_text().splitlines() == TEXTS


@pytest.mark.parametrize(
    "flags",
    [
        ["--offset=37"],
        ["--sync_word=1acffc1d", "--frame_blocks=2", "--scrambler=ccsds"],
        ["--lsb_first", "--scrambler=a5f0"],
        ["--framing=lines", "--sync_word=eb90"],
    ],
)
def test_send_makes_each_layout(tmp_path, capsys, flags):
    lines = sent_and_read(tmp_path, capsys, "llr.npy", *flags, unknown=["--offset=37"])
    assert lines[:3] == TEXTS and not "".join(lines[3:]).strip()


@pytest.mark.parametrize(("framing", "end"), [("lines", "\n"), ("none", "")])
def test_without_padding_every_byte_comes_out(tmp_path, capsys, framing, end):
    texts = ["Temp:           ", "  21.5 C      "]
    lines = sent_and_read(tmp_path, capsys, "llr.f32", f"--framing={framing}", texts=texts)
    whole = "".join(text + end for text in texts).ljust(32)
    assert (tmp_path / "decoded.bin").read_text() == whole and lines == whole.splitlines()


def test_doubts_and_gaps_are_shown_in_a_pipe(monkeypatch, capsys):
    rng = np.random.default_rng(0)
    sent = made.filled(
        CODE, [b"The ferry leaves at half past six from the north pier, if fine."] * 2
    )
    llr = made.true_llrs(CODE, made.symbols(CODE, sent), 5, rng)
    llr[8], llr[12, 58:] = 0, 0  # Too few values are left to tell all 64 bits.
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(llr.tobytes())))
    decode.main(["-", "--sample_format=float32", *OSD])
    out, err = capsys.readouterr()
    assert out.count("[?") == 1 and "from the" in out and "block 9 is left out" in err
    assert "block 13 " in err


def test_a_capture_that_does_not_fit_leaves_empty_files(tmp_path, capsys):
    np.save(tmp_path / "noise.npy", np.random.default_rng(0).normal(size=4096))
    decode.main([str(tmp_path / "noise.npy"), *OSD, f"--out={tmp_path}"])
    out, err = capsys.readouterr()
    assert not out and "no block fits rs16_8" in err and not read_csv(tmp_path / "blocks.csv")


@pytest.mark.slow
def test_starts_are_found_where_no_padding_shows_them():
    texts = made.ENGLISH[:60]
    lengths = np.array([len(messages.pad(text, 8)) // 8 for text in texts])
    llr = 9 * made.symbols(CODE, made.filled(CODE, texts))
    starts = np.flatnonzero(
        [block.starts for block in so.decode_capture(so.Adaptive(CODE, 1), llr)]
    )
    unpadded = sum(-len(text) % 8 < 2 for text in texts)
    wrong = set(starts) ^ set(np.cumsum(lengths) - lengths)
    assert unpadded >= 10 and len(wrong) <= unpadded // 4
