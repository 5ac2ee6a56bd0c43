"""The receiver's stages, against identities that hold exactly."""

import jax
import numpy as np
import pytest
from scipy import special

from semosd_jax.modes import ft8
from semosd_jax.modes.ft8 import protocol as p
from semosd_jax.modes.ft8.modem import (
    baseband,
    demapping,
    subtraction,
    trellis,
    wandering,
    waveform,
)


@pytest.mark.parametrize(
    ("start", "transition"),
    [
        (trellis._START, trellis._TRANSITION),
        (np.tile(wandering._START, (9, 1)), np.tile(wandering._TRANSITIONS, (3, 1, 1))),
    ],
)
def test_the_evidence_has_mean_one_over_random_tones_whatever_the_audio(start, transition):
    """All but two symbols are left free, so that the sum over those has 64 terms."""
    shape = p.SYMBOLS, len(start), p.TONES, start.shape[1]
    ratio = np.float32(np.random.default_rng(0).lognormal(0, 2, shape))
    model = trellis.Trellis(ratio, start, transition, *np.zeros((3, shape[1]), np.float32))
    tones, (first, second) = np.tile(p.TONE_PRIOR, (64, 1, 1)), p.DATA_SYMBOLS[[3, 4]]
    tones[:, first], tones[:, second] = np.eye(8)[np.array(np.divmod(np.arange(64), 8))]
    posterior = jax.jit(trellis.posterior)(model)
    odds = special.logsumexp(jax.jit(trellis.log_odds)(model, tones), 0)
    evidence = np.exp(odds - special.logsumexp(posterior.log_odds)).reshape(8, 8)
    assert evidence.mean() == pytest.approx(1, abs=1e-3) and evidence.std() > 0.3
    np.testing.assert_allclose(evidence.mean(1) / 8, posterior.tones[first], atol=1e-3)


def test_bit_llrs_are_the_marginals_of_the_gray_map():
    tones = np.float32(np.random.default_rng(0).dirichlet(np.ones(8), 58))
    by_value = tones[:, [0, 1, 3, 2, 5, 6, 4, 7]].reshape(58, 2, 2, 2)
    bits = np.stack([by_value.sum(axes) for axes in ((2, 3), (1, 3), (1, 2))], 1).reshape(174, 2)
    np.testing.assert_allclose(
        demapping.ToneLikelihood(tones, None).llr, np.log(bits[:, 0] / bits[:, 1]), atol=1e-4
    )


@pytest.mark.parametrize(
    "shift",
    [lambda t: 0 * t, lambda t: 1.2 * t - 7, lambda t: 9.0 * (t > 4), lambda t: -6.25 * (t > 10)],
)
def test_a_signal_is_tracked_and_subtracted_along_its_frequency(shift):
    bits, seconds = ft8.pack("CQ K1ABC FN42"), np.arange(151_680) / p.SAMPLE_RATE
    turn = np.exp(2j * np.pi * np.cumsum(shift(seconds)) / p.SAMPLE_RATE)
    audio = ft8.render([], 0)
    audio[6000 : 6000 + len(turn)] += (waveform.analytic(bits, 1000) * turn).real / 20
    spectrum, tones = baseband.spectrum_of(audio, p.SAMPLE_RATE), waveform.tones(bits)
    track = wandering.track(spectrum, tones, np.float32(1000), np.float32(0))
    error_hz = track - shift((np.arange(p.SYMBOLS) + 0.5) * p.SYMBOL_S)
    assert np.quantile(abs(error_hz), 0.95) < p.SPACING_HZ / 8  # A step of its grid.
    residual, _ = subtraction.refit(spectrum, tones, subtraction.unfitted(1000, 0, track))
    near = slice(round(950 * baseband.FRAME_S), round(1100 * baseband.FRAME_S))
    assert np.sum(abs(residual[near]) ** 2) < 0.02 * np.sum(abs(spectrum[near]) ** 2)


@pytest.mark.parametrize(("spread_hz", "left"), [(0, 1e-3), (1, 1e-2)])
def test_subtraction_leaves_little_of_a_signal_and_can_be_undone(spread_hz, left):
    sent = ft8.Transmission("CQ K1ABC FN42", 1000.3, 0.2, 30, spread_hz)
    spectrum = baseband.spectrum_of(ft8.render([sent], 0), p.SAMPLE_RATE)
    residual, fit = spectrum, subtraction.unfitted(1000.3, 0.205)
    for _ in range(2):
        residual, fit = subtraction.refit(residual, waveform.tones(ft8.pack(sent.message)), fit)
    near = slice(round(950 * baseband.FRAME_S), round(1100 * baseband.FRAME_S))
    assert np.sum(abs(residual[near]) ** 2) < left * np.sum(abs(spectrum[near]) ** 2)
    np.testing.assert_allclose(subtraction.put_back(residual, fit), spectrum, atol=1e-3)
