import io
import os
import threading
import time

import numpy as np
import pytest
import soundfile

from semosd_jax.errors import InputError
from semosd_jax.station import audio_pipe
from semosd_jax.station.audio import AudioRules
from semosd_jax.station.audio_pipe import Pipe, RawFormat

RULES = AudioRules(15, 5, 14, 12_000)
TONE = np.sin(np.arange(40 * 2000) / 3) / 2


def encoded(kind, subtype, channels=1):
    data = io.BytesIO()
    soundfile.write(data, np.tile(TONE[:, None], channels), 2000, subtype, "LITTLE", kind)
    return data.getvalue()


def read(data, layout):
    inlet, outlet = os.pipe()

    def write():
        with open(outlet, "wb", 0) as stream:
            for at in range(0, len(data), 4099):  # Not whole samples.
                stream.write(data[at : at + 4099])

    threading.Thread(target=write, daemon=True).start()
    return [piece for piece in Pipe(inlet, layout, RULES).pieces() if piece]


@pytest.mark.parametrize("name", audio_pipe.FORMATS)
def test_raw_samples_of_each_format_are_a_recording_if_they_come_at_once(name, monkeypatch):
    monkeypatch.setattr(audio_pipe, "MAX_WAITING_BYTES", 15 * 2000 * 16 + 1)
    pieces = read(encoded("RAW", audio_pipe.FORMATS[name], 2) + b"\0", RawFormat(2000, name, 2))
    assert np.abs(np.concatenate([piece.samples for piece in pieces]) - TONE).max() < 0.01
    assert not any(piece.live or piece.time for piece in pieces)


@pytest.mark.parametrize("size", [None, b"\0\0\0\0", b"\xff\xff\xff\x7f"])
def test_a_wav_header_gives_the_layout(size):
    data = encoded("WAV", "PCM_16", 2)
    pieces = read(data[:40] + (size or data[40:44]) + data[44:], RawFormat(12_000))
    assert pieces[0].sample_rate == 2000
    assert np.abs(np.concatenate([piece.samples for piece in pieces]) - TONE).max() < 1e-4


@pytest.mark.parametrize("pace", [1, 0.999])
def test_live_audio_has_the_systems_time_though_it_drifts_or_some_is_lost(pace, monkeypatch):
    now, (inlet, outlet) = [1000.0], os.pipe()
    monkeypatch.setattr(audio_pipe, "time", type(time)("clock"))
    audio_pipe.time.time = lambda: now[0]
    pipe, starts = Pipe(inlet, RawFormat(2000), RULES), []
    pieces = pipe.pieces()
    for second in range(20):
        now[0] += pace + 40 * (second == 18)
        os.write(outlet, bytes(4000))
        while pipe._received < 4000 * (second + 1):
            time.sleep(0.001)
        starts += [piece.time for piece in iter(pieces.__next__, None)]
    pipe.close()
    ends = 1000 + pace * np.array([16, 17, 18, 19, 20]) + [0, 0, 0, 40, 40]
    assert starts[1:] == pytest.approx(ends - 1, abs=1e-6) and pipe.is_live and not list(pieces)


@pytest.mark.parametrize(
    ("data", "layout", "cause"),
    [
        (b"", RawFormat(12_000), "ended after 0.0 s"),
        (b"fLaC" + bytes(99), RawFormat(12_000), "holds FLAC"),
        (b"RIFF" + bytes(99), RawFormat(12_000), "damaged WAV header"),
        (np.float32([np.nan] * 20_000).tobytes(), RawFormat(2000, "float32"), "NaN"),
        (b"", RawFormat(48), "sample rate"),
        (b"", RawFormat(8000, "s16le"), "choose from"),
    ],
    ids=range(6),
)
def test_refusals(data, layout, cause):
    with pytest.raises(InputError, match=cause):
        read(data, layout)
