import numpy as np
import pytest
import safetensors.numpy

from semosd_jax.errors import InputError
from semosd_jax.modes.ft8.fitting import fit
from semosd_jax.modes.ft8.history import parts
from semosd_jax.modes.ft8.history.memory import Memory, learn
from semosd_jax.modes.ft8.interop.logs import Line
from semosd_jax.modes.ft8.prior.features import CQ
from semosd_jax.modes.ft8.prior.forecast import forecast
from semosd_jax.modes.ft8.prior.weights import FORMAT, load_weights, save_weights

NOON, SLOTS = 1767268800, 240
SENDS, MOVES, CALLS_CQ = 0.6, 0.25, 0.7


def made_up_log():
    """Eight stations send at random in their own parity: a CQ, or -10 to a fixed partner."""
    rng, lines = np.random.default_rng(0), []
    calls, places = [f"K1A{letter}" for letter in "ABCDEFGH"], 300.0 * np.arange(1, 9)
    for slot in range(SLOTS):
        for index in range(slot % 2, 8, 2):
            if rng.random() < SENDS:
                places[index] += 10 * (rng.random() < MOVES)
                cq, report = f"CQ {calls[index]} FN42", f"{calls[index ^ 1]} {calls[index]} -10"
                text = cq if rng.random() < CALLS_CQ else report
                lines.append(Line(NOON + 15 * slot, 14.074, -10, 0.1, places[index], text))
    return lines


@pytest.fixture(scope="module")
def weights():
    return fit.fit_prior([made_up_log()])


def test_the_fit_recovers_the_statistics_of_a_made_up_log(weights):
    lines, found = made_up_log(), []
    memory = learn(Memory.empty(), [line for line in lines if line.time < NOON + 15 * 180])
    for time in NOON + 15 * np.arange(180, SLOTS):
        tables = forecast(memory, time, weights)
        rates = tables.stays + tables.moves
        cqs = rates @ tables.addressees[: len(rates), CQ]
        found.append([rates.sum() / 4, tables.moves.sum() / rates.sum(), cqs / rates.sum()])
        memory = learn(memory, [line for line in lines if line.time == time])
    np.testing.assert_allclose(np.mean(found, axis=0), [SENDS, MOVES, CALLS_CQ], atol=0.07)
    assert tables.newcomers < 0.1 and weights.keeps_grid > 0.99
    assert tables.forms[tables.contexts[0, CQ], parts.GRID_FORM] > 0.95
    assert weights.reports[20, 20] > 0.95  # -10 dB follows -10 dB.


def test_weights_come_back_from_their_file_and_other_files_are_refused(weights, tmp_path):
    path = tmp_path / "prior.safetensors"
    save_weights(weights, path)
    assert all(map(np.array_equal, load_weights(path), weights))
    for metadata, cause in [({"format": FORMAT, "version": "9"}, "upgrade"), (None, "not an FT8")]:
        safetensors.numpy.save_file({"a": np.zeros(1)}, path, metadata)
        with pytest.raises(InputError, match=cause):
            load_weights(path)
    path.write_bytes(b"short")
    with pytest.raises(InputError, match="damaged"):
        load_weights(path)


def test_a_short_log_is_refused():
    with pytest.raises(InputError, match="at least 100 messages"):
        fit.fit_prior([made_up_log()[:20]])
