import io
import sys

import made_captures as made
import numpy as np
import pytest
from support import read_csv

import semosd_jax as so
from semosd_jax.decoders import messages
from semosd_jax.io import files
from sims import decode, send

pytestmark = pytest.mark.costly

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


@pytest.mark.slow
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


def capture(path, text):
    np.save(path, 9 * made.symbols(CODE, made.filled(CODE, [text])))
    return str(path)


def results(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_only_the_same_capture_replaces_results(tmp_path, capsys):
    out, memory = tmp_path / "out", tmp_path / "link.memory"
    first = capture(tmp_path / "llr.npy", b"The first capture.")
    decode.main([first, *OSD, f"--out={out}"])
    kept = results(out)
    decode.main([first, *OSD, f"--out={out}"])
    assert results(out) == kept and kept["decoded.bin"] == b"The first capture."
    decode.main([first, *OSD, "--scrambler=c0ffee", f"--out={out}"])  # Nothing is found.
    assert results(out) == kept and "keeps the results" in capsys.readouterr().err

    capture(first, b"Another, by the same name.")
    with pytest.raises(so.InputError, match=r"already holds blocks.csv.*another --out"):
        decode.main([first, f"--memory={memory}", f"--out={out}"])
    assert results(out) == kept and not memory.exists() and not capsys.readouterr().out
    for name in ("blocks.csv", "decoded.bin", "messages.txt"):
        (out / name).unlink()
    decode.main([first, *OSD, f"--out={out}"])
    assert (out / "decoded.bin").read_bytes() == b"Another, by the same name."


def test_results_of_a_pipe_or_an_earlier_release_are_never_replaced(tmp_path, monkeypatch):
    out, path = tmp_path / "out", capture(tmp_path / "llr.npy", b"Heard once.")
    piped = ["-", "--sample_format=float32", *OSD, f"--out={out}"]
    stream = io.BytesIO(np.load(path).astype("<f4").tobytes())
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(stream))
    decode.main(piped)
    stream.seek(0)
    for _ in range(2):
        kept = results(out)
        for flags in (piped, [path, *OSD, f"--out={out}"]):
            with pytest.raises(so.InputError, match="already holds"):
                decode.main(flags)
        assert results(out) == kept and kept["decoded.bin"] == b"Heard once." and not stream.tell()
        (out / "decoded.json").unlink(missing_ok=True)  # Earlier releases wrote none.


@pytest.mark.slow
def test_a_run_that_fails_or_finds_nothing_neither_blocks_nor_replaces(tmp_path):
    out, good = tmp_path / "out", capture(tmp_path / "good.npy", b"A good capture.")
    flags, damaged = [*OSD, f"--out={out}"], tmp_path / "damaged.f32"
    np.save(tmp_path / "noise.npy", np.random.default_rng(0).normal(size=1024))
    decode.main([str(tmp_path / "noise.npy"), *flags])
    np.append(np.tile(np.load(good).ravel(), 1100), np.nan).astype("<f4").tofile(damaged)
    with pytest.raises(so.InputError, match="NaN"):
        decode.main([str(damaged), *OSD, f"--out={tmp_path / 'part'}"])
    with pytest.raises(so.InputError, match="already holds"):  # The blocks before the damage stay.
        decode.main([good, *OSD, f"--out={tmp_path / 'part'}"])
    decode.main([good, *flags])
    kept = results(out)
    for bad in ([str(damaged)], [str(tmp_path / "absent.npy")], [good, "--offset=9999"]):
        with pytest.raises(so.InputError):
            decode.main([*bad, *flags])
    assert results(out) == kept and kept["decoded.bin"] == b"A good capture."


def test_a_folder_that_a_run_is_writing_is_refused(tmp_path):
    with files.locked(tmp_path), pytest.raises(so.InputError, match="another run is writing"):
        decode.main([capture(tmp_path / "llr.npy", b"Second."), *OSD, f"--out={tmp_path}"])
