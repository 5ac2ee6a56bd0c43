import shutil
import subprocess

import numpy as np
import pytest
import soundfile

from semosd_jax.errors import InputError
from semosd_jax.modes.ft8.messages import packing
from semosd_jax.modes.ft8.modem import waveform
from semosd_jax.modes.ft8.simulation.rendering import NOISE_RMS, Transmission, rayleigh_gain, render

pytestmark = pytest.mark.costly

needs_wsjtx = pytest.mark.skipif(not shutil.which("jt9"), reason="needs WSJT-X's jt9 and ft8sim")
TEXT = "K1ABC W9XYZ EN37"


def clean(*transmissions, seed=0):
    return np.float64(render(transmissions, seed) - render([], seed))


def fit(audio, frequency_hz, dt_s):
    """The power of the steady signal that fits best, and what it leaves."""
    padded, start = np.zeros(360_000, complex), 96_000 + round(dt_s * 12_000)
    padded[start : start + 151_680] = waveform.analytic(packing.pack(TEXT), frequency_hz)
    basis = np.stack([padded.real, padded.imag], 1)[90_000:270_000]
    gain = np.linalg.lstsq(basis, audio)[0]
    return gain @ gain / 2, audio - basis @ gain


def snr_db(audio, frequency_hz, dt_s):
    power, rest = fit(audio, frequency_hz, dt_s)
    return 10 * np.log10(power / (rest.var() * 2500 / 6000))


@pytest.mark.parametrize(
    ("frequency_hz", "dt_s"), [(1500, 0), (733.337, 0.31225), (120.5, -2.5), (5800, 4.0)]
)
def test_a_steady_signal_is_the_waveform_at_its_time_and_frequency(frequency_hz, dt_s):
    audio = clean(Transmission(TEXT, frequency_hz, dt_s, 10))
    power, rest = fit(audio, frequency_hz, dt_s)
    assert rest.var() < 1e-5 * audio.var()
    assert power / (NOISE_RMS**2 * 2500 / 6000) == pytest.approx(10, rel=1e-3)


def test_the_seed_decides_everything():
    sent = [Transmission(TEXT, 900, 0, 0, 0.5)]
    audio = render(sent, 1)
    assert audio.shape == (180_000,) and audio.dtype == np.float32
    assert (audio == render(sent, 1)).all() and (audio != render(sent, (1, 2))).any()
    assert render([], 1).std() == pytest.approx(NOISE_RMS, rel=0.01)


@pytest.mark.parametrize("spread_hz", [0.1, 1.0, 10.0])
def test_a_path_is_rayleigh_with_a_gaussian_doppler_spectrum(spread_hz):
    rng, lags = np.random.default_rng(0), np.array([0, 0.2, 0.4, 1.2]) / spread_hz
    gains = np.array([rayleigh_gain(0.7 + lags, spread_hz, rng) for _ in range(1000)])
    expected = np.exp(-2 * (np.pi * spread_hz / 2 * lags) ** 2)
    assert (gains * gains[:, :1].conj()).mean(0) == pytest.approx(expected, abs=0.1)
    assert (abs(gains[:, 0]) ** 2 < 0.1).mean() == pytest.approx(1 - np.exp(-0.1), abs=0.03)


def test_fading_keeps_the_mean_power():
    steady = [Transmission(TEXT, 200 + 100 * i, 0, 0) for i in range(50)]
    faded = clean(*(sent._replace(spread_hz=1.0) for sent in steady))
    assert faded.var() / clean(*steady).var() == pytest.approx(1, abs=0.1)
    assert fit(faded, 200, 0)[0] < 0.3 * fit(clean(*steady), 200, 0)[0]


@needs_wsjtx
def test_the_snr_is_that_of_ft8sim(tmp_path):
    command = ["ft8sim", TEXT, "1500", "0", "0", "0", "1", "0"]
    subprocess.run(command, cwd=tmp_path, capture_output=True, check=True)
    theirs = soundfile.read(tmp_path / "000000_000001.wav")[0]
    ours = render([Transmission(TEXT, 1500, 0, 0)], 0)
    assert snr_db(ours, 1500, 0) == pytest.approx(snr_db(theirs, 1500, 0), abs=0.3)


@needs_wsjtx
def test_jt9_finds_each_signal_where_and_as_strong_as_it_was_sent(tmp_path):
    sent = [
        Transmission("CQ K1ABC FN42", 600.0, 0.0, -15.0),
        Transmission("K1ABC W9XYZ -11", 1400.0, 1.2, -10.0),
        Transmission("CQ PJ4/K1ABC", 2200.0, -0.4, -5.0),
    ]
    soundfile.write(tmp_path / "260101_120000.wav", render(sent, 0), 12_000, "PCM_16")
    command = ["jt9", "-8", "-d", "1", "260101_120000.wav"]
    lines = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    rows = (line.split("~") for line in lines.splitlines() if "~" in line)
    found = {text.strip(): [float(cell) for cell in cells.split()[1:]] for cells, text in rows}
    assert found.keys() == {each.message for each in sent}
    for each in sent:
        errors = np.subtract(found[each.message], (each.snr_db, each.dt_s, each.frequency_hz))
        assert (abs(errors) <= (1.5, 0.05, 1)).all()


@pytest.mark.parametrize(
    "change",
    [{"frequency_hz": 5990}, {"dt_s": 6}, {"snr_db": np.nan}, {"spread_hz": -1}, {"message": ""}],
)
def test_a_transmission_that_cannot_be_sent_is_refused(change):
    with pytest.raises(InputError, match=next(iter(change))):
        render([Transmission(TEXT, 1500, 0, 0)._replace(**change)], 0)
