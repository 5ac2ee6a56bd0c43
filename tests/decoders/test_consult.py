"""`map` and `adaptive` with a pretrained model."""

import dataclasses

import jax
import numpy as np
import pytest
import tiny_llama
from flax import nnx
from support import ROOT, errors, on_the_hub, text_blocks

import semosd_jax as so
from semosd_jax.decoders.base import decode_flat
from semosd_jax.decoders.map import consult
from semosd_jax.text.blocks import make_context
from semosd_jax.training import batches, plan, step

pytestmark = pytest.mark.slow

CODE = so.get_code("rs16_8")
# Only the large model knows the second block, so the small one's search cannot list it.
SECRET = "The code~^Q woman opens the door."
WORDS = np.asarray(so.encode_text(CODE, SECRET))
CONTEXT = make_context(SECRET[:8])


@pytest.fixture(scope="module")
def lm(tmp_path_factory):
    root = tmp_path_factory.mktemp("secret")
    (root / "text.txt").write_text("".join(f"{SECRET} {n}\n" for n in range(40)))
    settings = {"corpus": root / "text.txt", "steps": 150, "lora_rank": 0, "learning_rate": 1e-2}
    so.train(root / "tuned", model="causal", init=tiny_llama.write(root / "base"), **settings)
    return so.load_causal(root / "tuned")


def noisy(count, ebn0_db=-2.0):
    return np.array(so.transmit(jax.random.key(0), CODE, np.tile(WORDS[1], (count, 1)), ebn0_db))


def test_the_large_model_brings_a_message_that_the_small_one_never_lists(lm):
    decoder, llr = so.MAP(CODE, 0, lm), noisy(16)
    llr[0] = 8 * (1.0 - 2 * WORDS[1])
    small = dataclasses.replace(decoder, lm=lm.small)(llr, CONTEXT)
    found = decoder(llr, CONTEXT)
    assert errors(small, WORDS[1]) >= 10 and errors(found, WORDS[1]) <= 1
    assert np.median(found.diagnostics.confidence) > 0.99
    # A block that is not in doubt is left alone.
    asked = np.asarray(found.diagnostics.patterns > small.diagnostics.patterns)
    assert (asked == (small.diagnostics.confidence < jax.nn.sigmoid(4.0))).all() and not asked[0]

    again = decoder(llr[[1] * 8 + [2] * 8], CONTEXT)
    np.testing.assert_array_equal(again.codeword, np.asarray(found.codeword)[[1] * 8 + [2] * 8])

    one = decoder(llr[1], CONTEXT)
    np.testing.assert_array_equal(one.codeword, found.codeword[1])
    np.testing.assert_allclose(one.diagnostics.confidence, found.diagnostics.confidence[1], 0, 1e-4)

    listed = decoder.candidates(llr[1], CONTEXT, count=4)
    np.testing.assert_array_equal(listed.codeword[0], one.codeword)
    # The large model is all but sure of the message, and has half of the weight.
    scores = np.asarray(decoder.score(listed.message[:2], llr[[0, 0]], CONTEXT))
    assert np.log(0.3) < scores[0] < np.log(0.5) and scores[1] < -100

    # Behind random bytes the large model is not asked.
    before = np.random.default_rng(0).integers(0, 256, (16, 64))
    ours, plain = (own(llr, before) for own in (decoder, dataclasses.replace(decoder, lm=lm.small)))
    np.testing.assert_array_equal(ours.diagnostics.patterns, plain.diagnostics.patterns)
    np.testing.assert_array_equal(ours.codeword, plain.codeword)


def test_a_message_that_was_not_read_keeps_its_odds_against_the_small_models_best():
    alone, mixed = np.array([[-9.0, -3, -4, -np.inf]] * 2), np.array([[-1.0, 7, -50, -np.inf]] * 2)
    found = consult.with_unread(alone, mixed, np.array([[1, 1, 0, 0], [0] * 4], bool))
    np.testing.assert_array_equal(found, [[-1, 7, 6, -np.inf], alone[1]])


def test_a_link_asks_it_too(lm):
    llr = np.tile(8 * (1.0 - 2 * WORDS), (8, 1, 1))
    llr[:, 1] = noisy(8)
    decoders = (so.Adaptive(CODE, 0, own) for own in (lm.small, lm))
    small, large = (sum(so.decode_text(own, x).text != SECRET for x in llr) for own in decoders)
    assert small >= 4 and large <= 1


def test_its_programs_are_exported_for_a_tpu_and_a_gpu(lm):
    def exported(function, *arguments):
        leaves, structure = jax.tree.flatten(arguments)
        flat = jax.jit(lambda x: jax.tree.leaves(function(*jax.tree.unflatten(structure, x))))
        return jax.export.export(flat, platforms=("tpu", "cuda"))(leaves).mlir_module()

    blocks = np.zeros((8, 128), "f4"), np.zeros((8, 64), "i4")
    texts = [exported(decode_flat, kind(CODE, 0, lm), *blocks) for kind in (so.MAP, so.Adaptive)]
    texts.append(exported(so.MAP.score, so.MAP(CODE, 0, lm), np.zeros((8, 64), "u1"), *blocks))
    recipe = dataclasses.replace(plan.LORA, steps=10)
    graph, trained, frozen = nnx.split(lm.transformer.with_lora(8, 0), recipe.trains, ...)
    state, rows = step.TrainState(trained, step.make_optimizer(recipe).init(trained)), blocks[1]
    batch = batches.Examples((rows, rows), rows, rows)
    texts.append(exported(step.update_program(graph, recipe), state, frozen, batch, 0))
    for text in texts:
        assert f"tensor<{tiny_llama.TOKENS}x{tiny_llama.WIDTH}xf32>" in text
        assert "callback" not in text


def test_a_real_model_mends_most_errors_on_technical_prose(optimised):
    lm = so.load_causal(on_the_hub("HuggingFaceTB/SmolLM2-135M"))
    words, llr, context = text_blocks(CODE, 256, -3.0, ROOT / "docs/corpora/technical.txt")
    small, large = (so.MAP(CODE, 1, own)(llr, context) for own in (lm.small, lm))
    assert errors(small, words) >= 20 and errors(large, words) <= errors(small, words) / 2
    is_wrong = (np.asarray(large.codeword) != words).any(1)
    assert not (is_wrong & (large.diagnostics.confidence > 0.99)).any()
