"""The receiver that learns. All tests share one compiled decoder."""

import dataclasses
import functools
import io
import json
import os
import subprocess
import sys
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import ROOT, counts, in_one_batch, read_csv, text_blocks

import semosd_jax as so
from semosd_jax.decoders import messages
from semosd_jax.decoders.adaptive import contexts, search
from semosd_jax.decoders.adaptive import counts as tables
from semosd_jax.decoders.adaptive.model import LinkModel
from semosd_jax.decoders.map import readings
from semosd_jax.text.corpus import load_corpus
from semosd_jax.text.traffic import buoy_reports
from sims import bler, decode

pytestmark = pytest.mark.costly

CODE = so.get_code("rs16_8")
BUOY, ENGLISH = buoy_reports().sentences, load_corpus().sentences


@functools.cache
def decoder():
    return so.Adaptive(CODE, effort=1)


@functools.cache
def warm():
    return decoder().learn(so.Memory.empty(), BUOY[:100])


def noisy(message, ebn0_db, rng):
    bits = np.unpackbits(np.frombuffer(messages.pad(message, 8), np.uint8)).reshape(-1, 64)
    words, variance = bits @ CODE.generator % 2, 10 ** (-ebn0_db / 10)
    return words, 2 * (1 - 2.0 * words + rng.normal(0, variance**0.5, words.shape)) / variance


def receive(link, traffic, ebn0_db, seed=0):
    """Whether each block was wrong, and 1 - its confidence."""
    rng, wrong, risk = np.random.default_rng(seed), [], []
    for message in traffic:
        words, llr = noisy(message, ebn0_db, rng)
        blocks = link.decode(llr).blocks
        wrong += list((blocks.codeword != words).any(1))
        risk += list(1 - blocks.diagnostics.confidence)
    return np.array(wrong), np.array(risk)


def same(a, b):
    return jax.tree.all(jax.tree.map(np.array_equal, a, b))


def test_it_learns_from_its_own_output_and_never_recompiles():
    link = so.Link(decoder())
    link.compile()
    steps = [(search.one_stage, CODE, 1, stage) for stage in (readings.JOIN, 0, 1, 2)]
    steps += [(search.clear_run, CODE, 1), (search.follow, CODE), (LinkModel.read,)]
    programs = [search.bind(decoder().lm, *step).func for step in steps]
    sizes = [program._cache_size() for program in programs]
    cold, _ = receive(link, BUOY[:4], -2.0)
    receive(link, BUOY[4:50], 0.0)
    later, risk = receive(link, BUOY[50:90], -2.0)
    assert cold.mean() > 0.3 and later.mean() < 0.04 and risk.sum() < 12
    assert all(sizes) and sizes == [program._cache_size() for program in programs]
    assert jax.tree.map(np.shape, link.memory) == jax.tree.map(np.shape, so.Memory.empty())


def test_decode_is_pure_and_a_link_is_its_short_form(tmp_path):
    rng, link, memory = np.random.default_rng(0), so.Link(decoder(), warm()), warm()
    before = jax.tree.map(np.array, memory)
    for message in BUOY[100:112]:
        _, llr = noisy(message, -1.0, rng)
        memory, decoded = decoder().decode(memory, llr)
        assert decoded.data == message and same(decoded.blocks, link.decode(llr).blocks)
    assert same(warm(), before) and same(memory, link.memory) and memory.learnt > before.learnt
    memory.save(tmp_path / "memory")
    assert same(so.Memory.load(tmp_path / "memory"), memory)


def test_predictions_are_a_distribution_and_what_learning_scores():
    model = LinkModel(decoder().lm, warm().state, decoder().trigram)
    data = jnp.asarray(list(BUOY[100][:8]))

    @jax.jit
    def by_steps(model):
        step = lambda at, byte: (model.step(at, byte), model.log_probs(at)[0])  # noqa: E731
        return jax.lax.scan(step, model.start(1), data[:, None])[1]

    log_probs = np.asarray(by_steps(model))
    np.testing.assert_allclose(np.exp(log_probs).sum(1), 1, atol=1e-4)
    read, copy = search.bind(model.lm, LinkModel.read), jax.tree.map(jnp.array, model.learnt)
    learnt, _, total = read(copy, model.trigram, model.start(1), data, np.zeros(8, bool))
    assert total == pytest.approx(log_probs[range(8), data].sum(), abs=1e-3) and total > -6
    assert same(learnt, model.learnt)


def test_a_link_refuses_other_decoders_and_memories():
    for other in (so.MAP(CODE), so.Adaptive, None):
        with pytest.raises(so.InputError, match="takes an Adaptive"):
            so.Link(other)
    with pytest.raises(so.InputError, match=r"see Memory\.load"):
        so.Link(decoder(), "link.memory")


def test_a_row_holds_the_latest_bytes_with_fading_counts():
    counts_, place, expected = tables.ContextCounts.empty(), contexts.first(1), {}
    at = contexts.hashes(place), contexts.last_byte(place)
    add = jax.jit(lambda c, b: c.add(c.look_up(*at), b, b >= 0), donate_argnums=0)
    for byte in np.random.default_rng(0).integers(0, 9, 60).tolist():
        counts_ = add(counts_, np.array([byte], np.int32))
        expected = {byte: 0} | {other: 0.97 * count for other, count in expected.items()}
        expected[byte] += 1
        expected = dict(list(expected.items())[: tables.SLOTS])
    seen = counts_.look_up(*at)
    assert (seen.byte[0] == np.array([list(expected)])).all()
    np.testing.assert_allclose(seen.times[0, 0], list(expected.values()), atol=0.03)


def assert_calibrated(wrong, risk, factor=1):
    """No band of confidence has too many errors, and all together have not too few.

    `factor` first scales the odds of an error.
    """
    scaled = factor * risk / (1 - risk + factor * risk)
    band = np.digitize(scaled, [0.01, 0.1, 0.3, 0.5])
    expected, count = np.bincount(band, scaled), np.bincount(band, wrong)
    assert (count <= stats.poisson.ppf(0.999, 1.5 * expected)).all(), (count, expected)
    assert count.sum() >= stats.poisson.ppf(0.001, expected.sum() / 1.5), (count, expected)


@pytest.mark.slow
@pytest.mark.parametrize("way", ["stream", "separate blocks"])
def test_the_confidence_is_neither_too_high_nor_too_low(way):
    if way == "stream":
        wrong, risk = receive(so.Link(decoder()), ENGLISH[:128], -3.5)
    else:
        words, llr, context = text_blocks(CODE, 1024, -3.5)
        found = jax.device_get(decoder()(llr, context))
        wrong, risk = (found.codeword != words).any(1), 1 - found.diagnostics.confidence
    assert_calibrated(wrong, risk)
    for factor in (1 / 200, 1000):
        with pytest.raises(AssertionError):
            assert_calibrated(wrong, risk, factor)


@pytest.mark.slow
def test_a_separate_block_gets_what_a_link_gives_it():
    prompt = dataclasses.replace(decoder(), lookahead=False)
    rng = np.random.default_rng(0)
    llr = np.array([noisy(sentence[9:17], -2.5, rng)[1][0] for sentence in ENGLISH[:24]])
    separate = in_one_batch(decoder(), llr, np.full((24, 64), -1))
    heard = [so.Link(prompt).hear(row)[0] for row in llr]
    assert [own.data for own in heard] == [
        row.tobytes() for row in np.packbits(separate.message, 1)
    ]
    confidence = np.array([own.confidence for own in heard])
    np.testing.assert_allclose(1 - separate.diagnostics.confidence, 1 - confidence, 0.01, 1e-6)
    assert confidence.min() < 0.9 and confidence.max() > 0.99


@pytest.mark.parametrize("kind", ["bursts", "each block in one burst"])
def test_a_link_mends_its_llrs(kind):
    """LLRs of the second kind are only too large, so they are searched as given first."""
    link, rng, right = so.Link(decoder(), warm()), np.random.default_rng(0), []
    for number, message in enumerate(BUOY[100:108]):
        words, llr = noisy(message, -1.0, rng)
        bursty = so.transmit(jax.random.key(number), CODE, words, -2.0, so.GilbertElliott(0.3))
        found = link.decode(bursty if kind == "bursts" else 8 * llr).blocks
        right += list((found.codeword == words).all(1) & (found.diagnostics.confidence > 0.9))
    assert np.mean(right) > 0.95


def test_a_whole_message_is_decoded_as_if_heard_block_by_block(monkeypatch):
    """Past its first kilobyte a link takes clear blocks in runs, also across a trigram's fit."""
    texts = [f"PUMP {n % 7} OPEN P={n * 37 % 1000} " * (1 + 11 * (n == 70)) for n in range(100)]
    memory = decoder().learn(so.Memory.empty(), texts[:60])
    whole, single = so.Link(decoder(), memory), so.Link(decoder(), memory)
    hear, heard, blocks = whole._hear, [], 0
    monkeypatch.setattr(whole, "_hear", lambda *own: heard.append(own) or hear(*own))
    for number, text in enumerate(texts[60:]):
        llr = np.array(so.transmit(jax.random.key(number), CODE, so.encode_text(CODE, text), -1.0))
        if number in (5, 6):  # Noise, after which a block must do more to be believed.
            llr = np.random.default_rng(number).normal(0, 2, llr.shape)
        found, blocks = whole.decode(llr).blocks, blocks + len(llr)
        expected = [one for row in llr for one in single.hear(row)] + single.end()
        assert np.packbits(found.message).tobytes() == b"".join(one.data for one in expected)
        confidence = [one.confidence for one in expected]
        np.testing.assert_allclose(found.diagnostics.confidence, confidence, atol=1e-4)
    assert 10 < len(heard) < blocks / 2
    for own, other in zip(*map(jax.tree.leaves, (whole.memory, single.memory)), strict=True):
        np.testing.assert_allclose(own, other, 1e-3, 1e-4)


def test_the_next_block_decides_an_uncertain_one():
    words = np.asarray(so.encode_text(CODE, "We flew to New Zealand last year."))
    other = np.asarray(so.encode_text(CODE, "We flew to New York last year."))
    llr = 6 * (1.0 - 2 * words)
    llr[1][words[1] != other[1]] = 0  # "to New Z" and "to New Y" fit the channel alike.
    patient, prompt = so.Link(decoder()), so.Link(dataclasses.replace(decoder(), lookahead=False))
    assert [len(patient.hear(row)) for row in llr] == [1, 0, 2, 1, 1]
    assert [len(prompt.hear(row)) for row in llr] == [1] * 5
    with_it, without = (so.decode_text(link.decoder, llr) for link in (patient, prompt))
    assert "New Zealand" in with_it.text and with_it.blocks.diagnostics.confidence[1] > 0.9
    assert "New Yealand" in without.text


@pytest.mark.slow
def test_a_changed_value_comes_through():
    old, new = b"PUMP 7 VALVE=OPEN P=4.20 bar", b"PUMP 7 VALVE=OPEN P=4.29 bar"
    memory, rng = decoder().learn(so.Memory.empty(), [old] * 1000), np.random.default_rng(0)
    for ebn0_db in [3.0] * 10 + [0.0] * 10 + [-3.0] * 20:
        _, decoded = decoder().decode(memory, noisy(new, ebn0_db, rng)[1])
        sure = decoded.blocks.diagnostics.confidence.min() > 0.99
        assert decoded.data == new or (ebn0_db < 3 and not sure)


@pytest.mark.slow
def test_it_is_not_led_astray():
    rng, link = np.random.default_rng(1), so.Link(decoder(), warm())
    usual = receive(so.Link(decoder(), warm()), BUOY[100:150], -3.5)[0].sum()
    for _ in range(12):
        link.decode(rng.normal(0, 2, (6, 128)))
    assert link.memory.learnt <= warm().learnt + 8 and link.memory.silence > 0
    assert not receive(link, BUOY[100:104], 0.0)[0].any() and link.memory.silence < -10
    misled = so.Link(decoder(), decoder().learn(so.Memory.empty(), ENGLISH))
    receive(misled, BUOY[36:100], 0.0)
    assert usual > 3 and receive(misled, BUOY[100:150], -3.5)[0].sum() <= 2 * usual
    random = [rng.bytes(63) + b"." for _ in range(50)]
    by_osd = sum(
        (so.OSD(CODE, 3)(llr).codeword != words).any(1).sum()
        for words, llr in map(
            functools.partial(noisy, ebn0_db=1.0, rng=np.random.default_rng(0)), random
        )
    )
    assert receive(link, random, 1.0)[0].sum() <= 1.2 * by_osd


def test_a_damaged_memory_is_refused(tmp_path):
    path = tmp_path / "memory"
    warm().save(path)
    good, arrays = path.read_bytes(), dict(np.load(path))

    def saved(**changes):
        stream = io.BytesIO()
        np.savez(stream, **arrays | changes)
        return stream.getvalue()

    bomb = io.BytesIO()
    with zipfile.ZipFile(bomb, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("format.npy", bytes(65 * 2**20))
    for content, message in (
        (good[:-100], "not a whole memory"),
        (b"text", "not a whole memory"),
        (bomb.getvalue(), "limit"),
        (saved(version=2), "version 2"),
        (saved(format="other"), "not a semosd-jax memory"),
        (saved(latest=np.zeros(3, np.uint8)), "latest is missing or misshapen"),
        (saved(**{"lessons.fit": np.full(3, np.nan, np.float32)}), "fit holds"),
    ):
        path.write_bytes(content)
        with pytest.raises(so.InputError, match=message):
            so.Memory.load(path)


def test_a_save_that_is_cut_off_leaves_the_old_memory(tmp_path, monkeypatch):
    so.Memory.empty().save(tmp_path / "memory")

    def killed(stream, **_):
        stream.write(b"PK")
        raise KeyboardInterrupt

    monkeypatch.setattr(np, "savez_compressed", killed)
    with pytest.raises(KeyboardInterrupt):
        warm().save(tmp_path / "memory")
    assert so.Memory.load(tmp_path / "memory").learnt == 0


@pytest.mark.slow
def test_a_stream_sends_every_line_once_and_resumes(tmp_path):
    lines = [*BUOY[:20], b"x", *BUOY[:19]]
    (tmp_path / "traffic.txt").write_bytes(b"\n".join(lines))
    flags = [f"--corpus={tmp_path / 'traffic.txt'}", "--context=stream", "--effort=1", "--order=0"]
    bler.main([*flags, f"--out={tmp_path / 'once'}"])
    whole = sum(-(-len(line) // 8) for line in lines[:16])
    for limit in (whole, whole + 9):  # At a saved memory, and inside a message past it.
        bler.main([*flags, f"--max_blocks={limit}", f"--out={tmp_path / 'steps'}"])
        assert [path.name[-4:] for path in tmp_path.glob("steps/memory/*")] == ["at16"]
    bler.main([*flags, f"--out={tmp_path / 'steps'}"])
    assert counts(tmp_path / "steps") == counts(tmp_path / "once")
    rows = read_csv(tmp_path / "steps/stream.csv")
    assert (
        rows == read_csv(tmp_path / "once/stream.csv") and not (tmp_path / "steps/memory").exists()
    )
    assert list(rows[0]) == ["decoder", "ebn0_db", "message", "blocks", "block_errors"]
    assert [(int(row["message"]), int(row["blocks"])) for row in rows] == 2 * [
        (number, -(-len(line) // 8)) for number, line in enumerate(lines, 1)
    ]
    osd, adaptive = counts(tmp_path / "once")
    assert osd["stop_reason"] == "end_of_stream" and (tmp_path / "once/learning.png").exists()
    assert 4 * int(adaptive["block_errors"]) < int(osd["block_errors"])
    bler.main(
        [*flags, "--decoders=adaptive", "--sample", flags[0][9:], f"--out={tmp_path / 'told'}"]
    )
    assert int(counts(tmp_path / "told")[0]["block_errors"]) < int(adaptive["block_errors"])


@pytest.mark.slow
def test_repeated_sentences_are_not_learnt_by_heart():
    options = {"corpus": BUOY[:1], "ebn0_db": -1.0, "max_blocks": 96}
    assert so.simulate(decoder(), context="decoded", **options).block_errors > 24


def capture(traffic, ebn0_db=0.0):
    rng = np.random.default_rng(0)
    return np.concatenate([noisy(message, ebn0_db, rng)[1] for message in traffic])


@pytest.mark.parametrize("factor", [1, 0.05, -50, "int8"])
def test_a_capture_of_any_scale_and_sign(tmp_path, capsys, factor):
    llr = capture(ENGLISH[:26])
    path = tmp_path / ("soft.s8" if factor == "int8" else "soft.f32")
    if factor == "int8":
        np.round(-127 * llr / np.abs(llr).max()).astype(np.int8).tofile(path)
    else:
        (factor * llr).astype("<f4").tofile(path)
    decode.main([str(path), "--effort=1", f"--out={tmp_path}"])
    out, err = capsys.readouterr()
    assert sum(sentence.decode() in out for sentence in ENGLISH[:26]) >= 24
    assert ("positive_is_one" in err) == (factor in (-50, "int8"))
    assert ("scale is estimated" in err) == (factor != 1)
    lines = (tmp_path / "messages.txt").read_bytes().splitlines()
    assert sum(len(sentence) <= 62 for sentence in ENGLISH[:26]) <= len(lines) <= 26


@pytest.mark.smoke
def test_the_memory_file_carries_one_capture_to_the_next(tmp_path, capsys):
    flags = [str(tmp_path / "llr.npy"), "--effort=1", f"--memory={tmp_path / 'memory'}"]
    np.save(tmp_path / "llr.npy", capture(BUOY[:60], 2.0))
    decode.main(flags)
    assert "pieces of the messages" in capsys.readouterr().err
    np.save(tmp_path / "llr.npy", capture(BUOY[60:66], -1.0))
    decode.main(flags)
    assert capsys.readouterr().out.encode().splitlines()[:6] == list(BUOY[60:66])


@pytest.mark.slow
def test_a_pipe_is_decoded_as_it_arrives_and_saved_when_stopped(tmp_path):
    command = [sys.executable, "-m", "sims.decode", "-", "--effort=1", "--memory=memory"]
    command.append("--sample_format=float32")
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    with subprocess.Popen(command, cwd=tmp_path, env=environment, **pipes) as process:
        try:
            for message in ENGLISH[:3]:
                process.stdin.write((capture([message[:60]], 3.0) / -7).astype("<f4").tobytes())
                process.stdin.flush()
                assert process.stdout.readline().rstrip() == message[:60].rstrip()
            process.terminate()
            assert process.wait(60) == 143
        finally:
            process.kill()
    assert so.Memory.load(tmp_path / "memory").learnt == 3 * 64


@pytest.mark.slow
def test_on_bch_and_bursts_and_single_blocks():
    """It is not told of the bursts, and beats an OSD that is."""
    code = so.get_code("bch127_64")

    def later_errors(decoder, receiver):
        channel = so.GilbertElliott(receiver=receiver)
        results = so.sweep({"a": decoder}, -6, corpus=BUOY[:96], context="stream", channel=channel)
        return sum(results["a", -6].message_errors[32:])

    by_osd = later_errors(so.OSD(code, 2), "hmm")
    assert by_osd > 20 and 4 * later_errors(so.Adaptive(code, 1), "average") <= by_osd
    words, llr = noisy(BUOY[100], 0.0, np.random.default_rng(0))
    told = so.Adaptive(CODE, 1, memory=warm())
    assert (told(llr[1], BUOY[100][:8]).codeword == words[1]).all()


def test_the_sign_on_bch_is_told_by_the_text_alone():
    code, text = so.get_code("bch127_64"), "Паром уходит в половине седьмого от пирса"
    osd, data = so.OSD(code, 1), np.random.default_rng(0).bytes(64)

    def decoded(message, sign):
        llr = sign * so.transmit(jax.random.key(0), code, so.encode_text(code, message), 6.0)
        return b"".join(block.data for block in so.decode_capture(osd, llr)).rstrip()

    with pytest.warns(so.InputWarning, match="positive_is_one"):
        assert decoded(text, -1) == text.encode()
    assert decoded(text, 1) == text.encode()
    assert decoded(data, -1) == bytes(255 - byte for byte in data)  # Nothing tells, so it stays.


def test_a_run_records_the_decoders_settings(tmp_path):
    so.sweep({"a": decoder()}, 3, corpus=BUOY[:2], context="stream", out=tmp_path)
    assert (
        "lookahead=True"
        in json.loads((tmp_path / "run.json").read_text())["decoders"]["a"]["settings"]
    )
    with pytest.raises(so.InputError, match="holds a as"):
        told = dataclasses.replace(decoder(), memory=warm())
        so.sweep({"a": told}, 3, corpus=BUOY[:2], context="stream", out=tmp_path)
