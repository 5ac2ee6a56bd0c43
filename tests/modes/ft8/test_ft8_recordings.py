import numpy as np
import pytest
import soundfile

from semosd_jax.errors import InputWarning
from semosd_jax.modes.ft8 import read_audio


def tone(seconds=6):
    return np.sin(np.arange(8000 * seconds)) / 2


@pytest.mark.parametrize(
    ("name", "seconds", "start"), [("14", 15, 15), ("14", 40, 14), ("07", 15, 7)]
)
def test_a_file_comes_in_pieces_with_their_times(name, seconds, start, tmp_path):
    soundfile.write(path := tmp_path / f"700101_0000{name}.wav", tone(seconds=seconds), 8000)
    assert [piece.time for piece in read_audio(path)] == list(range(start, start + seconds, 15))


@pytest.mark.parametrize("comment", ["Mode=FT8; Freq=7.074000; DXCall=", "Mode=FT8, Freq=7,074000"])
def test_the_dial_and_the_mode_that_wsjtx_saves(comment, tmp_path):
    for name, text in (("a.wav", comment), ("b.wav", comment.replace("FT8", "FT4"))):
        with soundfile.SoundFile(tmp_path / name, "w", 8000, 1) as sound:
            sound.comment = text
            sound.write(tone())
    with pytest.warns(InputWarning, match="mode FT4"):
        assert [piece.dial_mhz for piece in read_audio(tmp_path)] == [7.074]
