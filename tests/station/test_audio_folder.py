import itertools

import numpy as np
import pytest
import soundfile

from semosd_jax.station import audio, audio_folder
from semosd_jax.station.audio_catalogue import Catalogue


@pytest.fixture
def poll(tmp_path, monkeypatch):
    """Gives the pieces that come in ten looks at the folder."""
    for name in ("POLL_S", "SETTLED_S", "_RESCAN_S"):
        monkeypatch.setattr(audio_folder, name, 0)
    rules, catalogue = audio.AudioRules(15, 5, 14, 2000), Catalogue()
    pieces = audio_folder.watch(
        tmp_path, lambda path: audio.read_file(path, rules, catalogue), 14, set()
    )
    return lambda: [piece for piece in itertools.islice(pieces, 10) if piece]


def ramp(seconds):
    return np.int16(np.arange(2000 * seconds) % 30_000)


@pytest.mark.parametrize("suffix", ["wav", "flac"])
def test_a_file_is_read_once_it_is_whole_and_later_ones_wait_for_it(suffix, poll, tmp_path):
    first, second = (tmp_path / f"700101_0000{start}.{suffix}" for start in ("00", "15"))
    soundfile.write(second, np.random.default_rng(0).normal(0, 0.1, 30_000), 2000)
    data = second.read_bytes()
    for size in (0, 20, len(data) - 1000):
        first.write_bytes(data[:size])
        assert not poll()
    first.write_bytes(data)
    assert [(piece.time, piece.live) for piece in poll()] == [(0, True), (15, True)]
    assert not poll()


def test_a_recording_that_grows_is_read_on(poll, tmp_path):
    pieces = []
    for seconds in (16, 20, 50):
        soundfile.write(tmp_path / "700101_000000.wav", ramp(seconds), 2000)
        pieces += poll()
    assert [piece.time for piece in pieces] == [0, 15, 16, 20, 35]
    assert (np.concatenate([piece.samples for piece in pieces]) * 2**15 == ramp(50)).all()


def test_a_short_file_is_read_in_the_end_and_a_deleted_one_is_forgotten(
    poll, tmp_path, monkeypatch
):
    for name in ("a.wav", "b.wav"):
        soundfile.write(tmp_path / name, ramp(8), 2000)
    assert not poll()
    (tmp_path / "a.wav").unlink()
    monkeypatch.setattr(audio_folder, "PATIENCE_S", -8)
    assert [len(piece.samples) for piece in poll()] == [16_000, 0]
