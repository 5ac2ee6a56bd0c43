"""The search against brute force and closed forms, and the receiver on simulated channels."""

import itertools
import shutil
import subprocess

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.signal
import soundfile
from flax import nnx
from support import shared

from semosd_jax import InputError, ft8, packet
from semosd_jax.modes.packet import protocol
from semosd_jax.modes.packet.modem import network
from semosd_jax.modes.packet.prior import model
from semosd_jax.modes.packet.receiver import machines, search
from semosd_jax.modes.packet.receiver.attempts import Heard
from sims.measure.packet import dire_wolf

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("optimised")]
needs_dire_wolf = pytest.mark.skipif(not shutil.which("atest"), reason="needs Dire Wolf's atest")

OLD = packet.from_text("N0CALL-9>APRS,WIDE1-1:!4903.50N/07201.75W>088/036 on my way")
NEW = OLD.replace(b"03.50", b"03.56")


def heard(frames, cnr_db, modem="afsk1200", seed=0, **faults):
    pieces = list(packet.render(frames, cnr_db, modem, seed, **faults))
    return np.concatenate([own.samples for own in pieces]), pieces[0].sample_rate


def data(frames):
    return [own.data for own in frames]


def levels(frames, **options):
    return 2.0 * protocol.symbols_of(frames, protocol.SYMBOLS, **options) - 1


def test_the_chain_of_conditionals_is_the_normalised_product_of_the_weights():
    weights = np.random.default_rng(0).normal(size=(8, network.RUNS)).astype(np.float32)
    networks = network.Networks(protocol.G3RUH, nnx.Rngs(0))
    networks.symbols = nnx.data(lambda audio: weights)
    given, shifted = np.asarray(networks.log_probs(None)), np.pad(weights, [(2, 0), (0, 0)])[:8]
    paths = np.array([(1, 0, 1, 1, *own) for own in itertools.product((0, 1), repeat=8)])
    runs = np.lib.stride_tricks.sliding_window_view(paths, 5, 1) @ [16, 8, 4, 2, 1]
    product = np.exp(shifted[np.arange(8), runs].sum(1))
    assert np.allclose(np.exp(given[np.arange(8), runs].sum(1)), product / product.sum(), 1e-4)


@pytest.mark.parametrize("modem", [protocol.AFSK, protocol.G3RUH])
def test_the_line_gives_a_frame_the_likelihood_of_its_own_symbols(modem):
    frame, rng = b"\xff\xff\x7e\x1f" + NEW, np.random.default_rng(1)
    sent = protocol.symbols_of([frame], modem, flags=4, closing=1)
    right = rng.uniform(0.3, 1, len(sent))
    one = np.where(sent, right, 1 - right)[32:]
    given = jnp.asarray(np.tile(np.stack([1 - one, one], 1), 16), jnp.float32)
    line = machines.Line(modem, given, jnp.uint32(int.from_bytes(np.packbits(sent[:32]).tobytes())))
    bits = np.unpackbits(np.frombuffer(frame, np.uint8), bitorder="little").astype(np.int32)
    state, weights = jax.lax.scan(line.send, line.start(1), bits)
    end, closing = line.closed(state)

    alpha, moves = map(np.float64, machines._chain(modem))
    for p in right[32:]:  # The forward algorithm of the demodulator's three states.
        alpha = alpha * 2 * (p * (1 - machines._INVERTED) + (1 - p) * machines._INVERTED) @ moves
    assert end[0] == len(sent) - 40
    assert weights.sum() + closing[0] == pytest.approx(np.log(alpha.sum()), abs=1e-2)


def test_the_prior_sums_to_one_and_learns_a_copy_through_another_path():
    prior, copy = model.pretrained(), packet.to_text(OLD).replace("WIDE1-1", "K1ABC*,WIDE2-1")
    first = model.pretrained().after(packet.from_text(copy))[1]
    prior, cursor = prior.after(OLD)[0], prior.start(1)
    for byte in OLD[:20]:
        predicted = prior.predict(cursor)
        assert predicted.sum() == pytest.approx(1, abs=1e-4) and predicted.min() > 0
        cursor = prior.follow(cursor, predicted, jnp.array([0]), jnp.array([byte]))
    assert prior.after(packet.from_text(copy))[1] > first / 2 > -len(OLD) * np.log(256) / 3


def test_the_weight_of_the_dropped_paths_is_that_of_the_closed_form():
    """Twelve symbols are erased. A wide beam holds all 2^12 readings, and a narrow one drops them.

    One in 2^15 of those would pass the CRC, so together they weigh 1/8 of the frame that was sent.
    """
    values, program = levels([NEW]), jax.jit(search.search, static_argnums=(0, 1))
    values[128 + 200 : 128 + 440 : 20] = 0
    window = Heard.of(values, 1200, protocol.SYMBOLS).window(128 - 9, 128, 0.5)
    given = model.Uniform(), window._replace(log_odds=np.float32(30))
    narrow, wide = (program(protocol.AFSK, width, *given) for width in (16, 8192))
    assert wide.frame()[0] == NEW != narrow.frame()[0] and narrow.frame()[1] < 1e-3
    assert narrow.rest - wide.best.score == pytest.approx(np.log(1 / 8), abs=0.4)
    assert wide.rest < narrow.rest - 1


@pytest.mark.parametrize("erased", [0, 8, 16, 24])
def test_a_station_that_moved_is_never_shown_where_it_was(erased):
    """It has repeated itself 200 times. Now the digit that changed is lost, and part of the CRC."""
    receiver = packet.Receiver("symbols", memory=packet.Memory().after([OLD] * 200))
    shown = []
    for digit in b"123456789":
        moved = OLD.replace(b"03.50", b"03.5" + bytes([digit]))
        values, at = levels([moved]), 128 + 8 * OLD.index(b"0N/")
        values[at - 1 : at + 10] = 0
        values[len(values) - 16 - erased : -16] = 0
        shown += [own.data == moved for own in packet.decode(values, 1200, receiver)]
    assert all(shown) and (erased or len(shown) == 9)


def test_hard_soft_and_inverted_symbols_and_frames_that_share_a_flag():
    frames, rng = [OLD, NEW, bytes(range(256)) * 7], np.random.default_rng(2)
    values = levels(frames[:2])
    for own in (
        values,
        -values,
        np.uint8(values > 0),
        40 * (values + rng.normal(0, 0.2, len(values))),
    ):
        found = packet.decode(own, 1200, packet.Receiver("symbols"))
        assert data(found) == frames[:2] and not any(frame.repaired for frame in found)
    assert data(packet.decode(levels(frames[2:]), 1200, packet.Receiver("symbols"))) == frames[2:]
    values[[300, 450]] *= -1
    found = packet.decode(values, 1200, packet.Receiver("symbols"))
    assert data(found) == frames[:2] and [own.repaired for own in found] == [True, False]


def test_a_later_copy_recovers_a_frame_of_a_recording_in_order():
    values = levels([NEW])
    values[128 + 200 : 128 + 480 : 6] = 0
    copy = packet.from_text(packet.to_text(NEW).replace("WIDE1-1", "K1ABC*"))
    both = np.append(values, levels([copy]))
    assert data(packet.decode(both, 1200, packet.Receiver("symbols"))) == [NEW, copy]
    assert data(packet.decode(both, 1200, packet.Receiver("symbols", history=False))) == [copy]


@pytest.mark.parametrize(
    ("modem", "rates"),
    [("afsk1200", (8000, 11_025, 44_100, 192_000)), ("g3ruh9600", (22_050, 44_100, 96_000))],
)
def test_any_rate_level_polarity_and_emphasis(modem, rates):
    audio, rate = heard([OLD, NEW], 20, modem)
    for new, gain in zip(rates, itertools.cycle([1e-6, -1, 30_000])):
        own = gain * (scipy.signal.resample_poly(audio, new, rate) + 0.3)
        assert data(packet.decode(own, new, packet.Receiver(modem))) == [OLD, NEW]
    for top, bottom in (([1, -0.9], [1]), ([1], [1, -0.9])) * (modem == "afsk1200"):
        assert data(packet.decode(scipy.signal.lfilter(top, bottom, audio), rate)) == [OLD, NEW]


def test_bad_arguments_are_refused():
    for samples, rate, cause in (
        (np.full(9000, np.nan), 9000, "NaN"),
        (np.zeros((9000, 2)), 9000, "one channel"),
        (np.zeros(9000), 4000, "sample rate"),
    ):
        with pytest.raises(InputError, match=cause):
            packet.decode(samples, rate)
    with pytest.raises(InputError, match="min_confidence"):
        packet.Receiver(min_confidence=0.1)


def test_the_model_gains_on_text_and_loses_nothing_on_random_bytes():
    rng = np.random.default_rng(3)
    text, noise = packet.generate(60, 8, 5), [OLD[:23] + rng.bytes(60) for _ in range(60)]
    for sent, least_gain in ((text, 8), (noise, 0)):
        audio = heard(sent, (3, 7), "g3ruh9600", 5)
        receivers = (packet.Receiver("g3ruh9600", uniform=own) for own in (False, True))
        ours, plain = (data(packet.decode(*audio, own)) for own in receivers)
        assert len(ours) >= len(plain) + least_gain and plain and set(ours + plain) <= set(sent)


def test_collisions_and_cuts_show_only_what_was_sent_then():
    sent = packet.generate(150, 3, 6, ["tracker", "telemetry"])
    pieces = list(packet.render(sent, (3, 12), "g3ruh9600", 6, collisions=0.4, cuts=0.3))
    ends = np.cumsum([len(own.samples) / own.sample_rate for own in pieces])
    packet.Station(pieces, packet.Receiver("g3ruh9600")).run((found := []).append)
    assert 40 < len(found) < 130
    assert data(found) == [sent[np.searchsorted(ends, own.seconds)] for own in found]


def test_noise_silence_and_another_mode_show_nothing():
    rng, other = np.random.default_rng(4), ft8.Transmission("CQ K1ABC FN42", 1200, 0, 20)
    audio = np.concatenate([rng.normal(size=120_000), np.zeros(9000), ft8.render([other], 0)])
    assert not packet.decode(audio, 12_000) + packet.decode(np.zeros(9000), 12_000)
    assert not packet.decode(rng.choice([-1, 1], 100_000), 1200, packet.Receiver("symbols"))


@needs_dire_wolf
@pytest.mark.parametrize("modem", ["afsk1200", "g3ruh9600"])
def test_dire_wolf_and_we_read_each_other(tmp_path, modem):
    assert dire_wolf(*heard([OLD, NEW], 25, modem), modem) == [OLD, NEW]
    baud = str(protocol.get_modem(modem).baud)
    subprocess.run(["gen_packets", "-B", baud, "-n", "12", "-o", tmp_path / "a.wav"], check=True)
    audio = soundfile.read(tmp_path / "a.wav")
    ours, theirs = data(packet.decode(*audio, packet.Receiver(modem))), dire_wolf(*audio, modem)
    assert set(ours) > set(theirs) != set() and all(own[:-12] == theirs[0][:-12] for own in ours)


@needs_dire_wolf
@pytest.mark.parametrize(("modem", "count"), [("afsk1200", 34), ("g3ruh9600", 8)])
def test_every_frame_that_dire_wolf_finds_off_the_air(modem, count):
    for path in shared(f"packet/{modem}").glob("*.wav"):
        ours = data(packet.decode(*soundfile.read(path), packet.Receiver(modem)))
        for frame in dire_wolf(*soundfile.read(path), modem):
            ours.remove(frame)
            count -= 1
    assert count <= 0
