import struct
import wave

import numpy as np
import pytest
import soundfile

from semosd_jax.errors import InputError, InputWarning
from semosd_jax.station.audio import AudioRules, in_time_order, read_file, whole_seconds
from semosd_jax.station.audio_catalogue import Catalogue


def tone(rate=8000, seconds=6.0):
    return 0.5 * np.sin(2 * np.pi * 440 * np.arange(round(rate * seconds)) / rate)


def read(path, channel=None):
    first, *_ = pieces = list(read_file(path, AudioRules(15, 5, 14, 8000), Catalogue(), channel))
    return first._replace(samples=np.concatenate([piece.samples for piece in pieces]))


def test_a_wav_from_the_standard_library(tmp_path):
    with wave.open(str(tmp_path / "a.wav"), "wb") as stream:
        stream.setparams((2, 2, 6400, 0, "NONE", ""))
        stream.writeframes(struct.pack("<4h", 16384, 1, -32768, 2) * 16_000)
    samples, rate, *_ = read(tmp_path / "a.wav")
    assert rate == 6400 and samples.dtype == np.float32 and samples.tolist() == [0.5, -1] * 16_000


@pytest.mark.parametrize(
    ("kind", "depth", "rate", "channels"),
    [
        ("WAV", "PCM_U8", 8000, 1),
        ("WAV", "PCM_24", 44_100, 2),
        ("WAV", "DOUBLE", 11_025, 1),
        ("WAVEX", "FLOAT", 48_000, 4),
        ("RF64", "PCM_32", 12_000, 1),
        ("FLAC", "PCM_16", 12_000, 2),
        ("AIFF", "PCM_16", 22_050, 1),
    ],
)
def test_any_rate_and_depth_gives_the_first_channel(kind, depth, rate, channels, tmp_path):
    data = tone(rate)[:, None] * np.array([1, -1, 0, 0][:channels])
    soundfile.write(path := tmp_path / "é a.wav", data, rate, depth, format=kind)
    audio = read(path)
    assert audio.sample_rate == rate and np.abs(audio.samples - tone(rate)).max() < 0.01


def test_an_encoding_that_cannot_be_rewound_is_read_from_its_start(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", tone(), 8000, "GSM610")
    assert len(read(path).samples) >= 48_000


@pytest.mark.parametrize("size", [0x7FFF_F000, 0xFFFF_FFFF])
def test_a_wav_that_was_written_to_a_pipe(size, tmp_path):
    soundfile.write(path := tmp_path / "a.wav", tone(), 8000)
    data, field = path.read_bytes(), struct.pack("<I", size)
    path.write_bytes(data[:4] + field + data[8:40] + field + data[44:])
    assert len(read(path).samples) == 48_000


def test_a_wav_whose_header_was_never_finished(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", tone(), 8000)
    data = path.read_bytes()
    path.write_bytes(data[:4] + struct.pack("<I", 36) + data[8:40] + bytes(4) + data[44:])
    with pytest.raises(InputError, match="says it is empty: pipe it in"):
        read(path)


@pytest.mark.parametrize("suffix", ["wav", "flac", "aiff", "au"])
def test_a_file_that_is_cut_short(suffix, tmp_path):
    soundfile.write(path := tmp_path / f"a.{suffix}", tone(), 8000)
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(InputError, match=r"cut short|damaged"):
        read(path)
    assert whole_seconds(path) == 0


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.wav", b"", "is empty"),
        ("a.wav", b"<html>Not found</html>", "not audio"),
        ("a.au", bytes(16_000), "no header"),
        ("a.raw", bytes(40_000), "raw audio"),
        ("a.wav", tone(seconds=0.5), "lasts 0.5 s, less than"),
        ("a.wav", np.r_[tone(), np.nan], "NaN"),
    ],
    ids=range(6),
)
def test_refusals_name_the_file_and_the_cause(name, content, cause, tmp_path):
    if isinstance(content, bytes):
        (tmp_path / name).write_bytes(content)
    else:
        soundfile.write(tmp_path / name, content, 8000, "FLOAT")
    with pytest.raises(InputError, match=f"{name} .*{cause}"):
        read(tmp_path / name)


@pytest.mark.filterwarnings("ignore::semosd_jax.errors.InputWarning")
@pytest.mark.parametrize("suffix", ["wav", "flac"])
def test_a_damaged_header_is_read_or_refused_in_one_line(suffix, tmp_path):
    soundfile.write(path := tmp_path / f"a.{suffix}", tone(), 8000)
    whole, rng, refused = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(300):
        data = bytearray(whole)
        data[rng.integers(48)] = rng.choice([0, 255, rng.integers(256)])
        path.write_bytes(data)
        try:
            samples, rate, *_ = read(path)
        except InputError as error:
            assert "\n" not in str(error)
            refused += 1
        else:
            assert len(samples) / rate >= 5
    assert 50 < refused < 300


def test_the_first_channel_with_sound_is_read_unless_one_is_named(tmp_path):
    soundfile.write(path := tmp_path / "a.wav", np.outer(tone(), [0, 0.01, 1, 1.5]), 8000)
    with pytest.warns(InputWarning, match="channel 3 is read"):
        assert read(path).samples.max() == pytest.approx(0.5, abs=0.01)
    with pytest.warns(InputWarning, match="is silent"):
        assert not read(path, 1).samples.any()
    with pytest.raises(InputError, match="from 1 to 4"):
        read(path, 5)


def test_files_and_folders_are_taken_once_and_in_time_order(tmp_path):
    wanted = ["b/191231_235945.WAV", "a/20200101_000000.flac", "b/200101_000015.wav", "a/1.wav"]
    for name in [*wanted, "a/notes.txt", "a/._1.wav", "c/notes.txt"]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).touch()
    given = [tmp_path / "a", tmp_path / "b", tmp_path / "a/../b/200101_000015.wav"]
    assert in_time_order(given) == [tmp_path / name for name in wanted]
    with pytest.raises(InputError, match="holds no audio file"):
        in_time_order([tmp_path / "c"])
    with pytest.raises(InputError, match="no such file"):
        in_time_order([tmp_path / "d"])
