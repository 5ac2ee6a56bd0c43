"""The same work on a GPU or TPU and on the CPU. With `JAX_NUM_CPU_DEVICES=2` a CPU stands in.

An accelerator sums in another order, so a near tie may fall the other way, and a training step
multiplies with fewer bits. The tolerances allow for that, and for nothing systematic.
"""

import datetime
import tempfile

import jax
import numpy as np
import pytest
from support import ROOT, Ascii, public_decoders, run, text_blocks

import semosd_jax as so
from semosd_jax import ft8, packet
from semosd_jax.runtime import cores
from semosd_jax.text.corpus import load_corpus

CODE = so.get_code("rs16_8")
CHECKED = CODE.with_crc(16)
# Each at an Eb/N0 where it loses some blocks.
DECODERS = {
    "bm": (lambda: so.BM(CODE), 5.0),
    "osd": (lambda: so.OSD(CODE, 2), 1.0),
    "gated": (lambda: so.BMFirst(so.OSD(CODE, 2, "pb")), 1.0),
    "semosd": (lambda: so.SemOSD(CODE, 2), 0.0),
    "map": (lambda: so.MAP(CODE, 1), -2.0),
    "trellis": (lambda: so.MAP(so.get_code("conv64", generators="7,5"), 1), -1.0),
    "crc": (lambda: so.CRCCheck(CHECKED, so.OSD(CHECKED.inner, 2)), 2.5),
    "adaptive": (lambda: so.Adaptive(CODE, 1), -2.0),
    "fields": (lambda: so.FieldMAP(CODE, Ascii(8)), 0.0),
}


@pytest.fixture(scope="module")
def device(request):
    if jax.default_backend() != "cpu":
        request.getfixturevalue("optimised")  # As users run it.
        return jax.devices()[0]
    if jax.device_count() < 2:
        pytest.skip("needs a GPU or TPU, or JAX_NUM_CPU_DEVICES=2 for a stand-in")
    return jax.devices()[1]


def on(device, work):
    """What `work()` gives. It must compile programs for `device`, and none for another.

    The place of a result would not show that, since results are copied to the default device.
    """
    clients = {device.client, jax.devices()[0].client, jax.devices("cpu")[0].client}
    jax.clear_caches()
    before = [program for client in clients for program in client.live_executables()]
    with jax.default_device(device):
        result = jax.device_get(work())
    now = [program for client in clients for program in client.live_executables()]
    used = {own for program in now if program not in before for own in program.local_devices()}
    assert used == {device}, f"ran on {used}"
    return result


def on_both(device, work):
    return on(device, work), on(jax.devices("cpu")[0], work)


def test_no_public_decoder_is_left_out():
    assert public_decoders() == {type(make()) for make, _ in DECODERS.values()}


@pytest.mark.accelerator
def test_work_in_the_wrong_place_is_noticed(device):
    def elsewhere():
        bits = jax.device_put(np.ones((1, CODE.k), np.uint8), jax.devices("cpu")[0])
        return jax.device_put(jax.jit(CODE.encode)(bits), device)

    for work in (elsewhere, lambda: jax.device_put(np.ones(3))):
        with pytest.raises(AssertionError, match="ran on"):
            on(device, work)


@pytest.mark.accelerator
@pytest.mark.parametrize("name", DECODERS)
def test_a_decoder(device, name):
    make, ebn0_db = DECODERS[name]
    words, llr, context = text_blocks(make().code, 256, ebn0_db)
    found, expected = on_both(device, lambda: make()(llr, context))
    assert 0.3 < (expected.codeword == words).all(1).mean() < 1
    alike = (found.codeword == expected.codeword).all(1)
    if expected.diagnostics.confidence is not None:
        alike &= np.abs(found.diagnostics.confidence - expected.diagnostics.confidence) < 0.02
    assert (~alike).sum() <= (0 if name == "bm" else 3)


@pytest.mark.accelerator
def test_more_blocks_than_a_batch_stay_on_the_device(device, monkeypatch):
    monkeypatch.setattr(cores, "workers", lambda _: 2)  # Threads, as on an accelerator.
    _, llr, _ = text_blocks(CODE, 256, 5.0)
    many = np.tile(llr, (so.BM(CODE).batch_size // 100, 1))
    found, expected = on_both(device, lambda: so.BM(CODE)(many).codeword)
    assert np.array_equal(found, expected)


@pytest.mark.accelerator
def test_a_sweep(device):
    def counts():
        tally = so.simulate(so.OSD(CODE, 1), 2.0, min_errors=10**6, max_blocks=4096)
        return np.array([tally.blocks, tally.block_errors, tally.bit_errors])

    found, expected = on_both(device, counts)
    assert found[0] == expected[0] == 4096 and expected[1] > 300
    np.testing.assert_allclose(found, expected, rtol=0.01)


@pytest.mark.accelerator
def test_a_stream(device):
    sent = [line.decode() for line in load_corpus().sentences[:6]] * 2
    noise = jax.random.split(jax.random.key(0), len(sent))
    heard = [
        np.asarray(so.transmit(key, CODE, so.encode_text(CODE, text), 1.0))
        for key, text in zip(noise, sent, strict=True)
    ]

    def follow():
        link = so.Link(so.Adaptive(CODE, 1))
        return [link.decode(llr).text for llr in heard], link.memory.state

    (texts, learnt), (expected_texts, expected) = on_both(device, follow)
    assert texts == expected_texts == sent
    for own, other in zip(*map(jax.tree.leaves, (learnt, expected)), strict=True):
        own, other = np.float64(own), np.float64(other)
        assert np.linalg.norm(own - other) <= 0.02 * np.linalg.norm(other)


@pytest.mark.accelerator
def test_an_ft8_slot(device):
    sent = [
        ft8.Transmission(f"CQ K1A{letter}C FN42", 500.3 + 400 * index, 0.1 * index, -6 - 4 * index)
        for index, letter in enumerate("BDEF")
    ]
    audio = np.asarray(ft8.render(sent, 0))
    noon = datetime.datetime(2026, 1, 1, 12, tzinfo=datetime.UTC).timestamp()

    def decodes():
        heard = sorted(ft8.Receiver().decode(audio, noon), key=lambda own: own.frequency_hz)
        measures = [(own.frequency_hz, own.dt_s, own.snr_db, own.confidence) for own in heard]
        return [own.message for own in heard], np.array(measures)

    (texts, found), (expected_texts, expected) = on_both(device, decodes)
    assert texts == expected_texts == [own.message for own in sent]
    assert (np.abs(found - expected).max(0) <= [0.2, 0.01, 0.5, 0.01]).all()


@pytest.mark.accelerator
def test_packet_frames(device):
    sent = packet.generate(6, 2)
    pieces = list(packet.render(sent, 3))

    def decodes():
        packet.Station(pieces).run((found := []).append)
        return [own.data.hex() for own in found], np.array([own.confidence for own in found])

    (frames, confidence), (expected_frames, expected) = on_both(device, decodes)
    assert frames == expected_frames == [own.hex() for own in sent]
    assert np.abs(confidence - expected).max() < 1e-4


@pytest.mark.accelerator
@pytest.mark.parametrize("model", ["denoiser", "causal"])
def test_training_steps(device, tmp_path, model):
    def losses():
        out = tempfile.mkdtemp(dir=tmp_path)
        first, last = so.train(out, model=model, steps=3, batch_size=16).history
        return np.array([first.validation_loss, last.train_loss, last.validation_loss])

    found, expected = on_both(device, losses)
    gain = expected[0] - expected[2]
    assert gain > 0.2
    np.testing.assert_allclose(found, expected, rtol=0, atol=0.05 * gain)


@pytest.mark.slow
def test_some_of_these_pass_on_a_second_cpu_device(tmp_path):
    chosen = "wrong_place or more_blocks or a_sweep"
    flags = "-p", "no:cacheprovider", f"--basetemp={tmp_path}", "-m", "accelerator", "-k", chosen
    variables = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", "PYTEST_XDIST_WORKER": None}
    assert "3 passed" in run("pytest", __file__, *flags, cwd=ROOT, devices=2, **variables)
