from datetime import UTC, datetime

import numpy as np
import pytest
import soundfile

from semosd_jax.errors import InputWarning
from semosd_jax.station.audio import AudioRules, read_file
from semosd_jax.station.audio_catalogue import Catalogue

TIME = datetime(2026, 12, 25, 12, 0, 15, tzinfo=UTC).timestamp()


def read(folder, name):
    soundfile.write(folder / name, np.arange(30_000) % 2 / 10, 2000)
    (piece,) = read_file(folder / name, AudioRules(15, 5, 14, 2000), Catalogue())
    return piece.time, piece.dial_mhz


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("name", "dial_mhz"),
    [
        ("261225_120015.wav", 0),
        ("20261225_120015.WAV", 0),
        ("file-20261225120015.wav", 0),
        ("audio_14074000Hz_12-00-15_25-12-2026.wav", 14.074),
        ("20261225T120015Z_7074000_usb.wav", 7.074),
        ("kiwi.example_2026-12-25T12_00_15Z_14074.00_usb.wav", 14.074),
        ("websdr_recording_start_2026-12-25T12_00_15Z_3573.0kHz.wav", 3.573),
        ("SDRSharp_20261225_120015Z_50313000Hz_AF.wav", 50.313),
        ("SDRuno_20261225_120015Z_14074kHz.wav", 14.074),
        ("HDSDR_20261225_120015Z_475kHz_AF.wav", 0.475),
        ("gqrx_20261225_120015_144174000.wav", 144.174),
        ("25-Dec-2026 120015.000 14.074MHz.wav", 14.074),
        ("REC-261225-120015-1840.wav", 1.84),
        ("14074000_261225_120015.wav", 14.074),
        ("ft8 14,074 MHz 2026.12.25 at 12.00.15.wav", 14.074),
        ("2026_12_25_12h00m15s_48kHz_rx2_0144.wav", 0),
        ("2026-12-25T13:00:15+01:00.wav", 0),
        ("20261225T070015-0500_20m.wav", 0),
    ],
)
def test_the_time_and_the_frequency_as_recorders_write_them(name, dial_mhz, tmp_path):
    assert read(tmp_path, name) == (TIME, pytest.approx(dial_mhz))


@pytest.mark.parametrize(
    "name",
    [
        "120015.wav",
        "261325_120015.wav",
        "261225_1200.wav",
        "01-02-2026_12-00-15.wav",
        "2026-12-25 01.00.15 PM.wav",
        "1798200015.wav",
        "12-00-15_14074000Hz.wav",
    ],
)
def test_a_time_that_cannot_be_read_gets_a_note(name, tmp_path):
    with pytest.warns(InputWarning, match="cannot read a time in names such as .*##"):
        assert read(tmp_path, name)[0] is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("name", "dial_mhz"), [("take_7074.wav", 0), ("14074000Hz_1.wav", 14.074)])
def test_a_name_with_no_time(name, dial_mhz, tmp_path):
    assert read(tmp_path, name) == (None, dial_mhz)
