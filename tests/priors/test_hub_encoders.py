"""Real encoders from the hub, about 400 MB in all."""

import numpy as np
import pytest
import transformers
from support import USERS_HUB, on_the_hub, read_csv, run

import semosd_jax as so
from semosd_jax.priors import byt5
from semosd_jax.priors.t5 import BYTE_OFFSET

torch = pytest.importorskip("torch", reason="needs the extra named sbert")
pytestmark = pytest.mark.slow


def test_sbert_is_the_mean_cosine_over_all_blocks(tmp_path):
    library = pytest.importorskip("sentence_transformers")
    model = library.SentenceTransformer(str(on_the_hub("sentence-transformers/all-MiniLM-L6-v2")))
    flags = ["--decoders=osd", "--order=1", "--ebn0=1", "--max_blocks=64", "--sbert"]
    run("sims.bler", *flags, f"--out={tmp_path}", **USERS_HUB)
    failed = np.load(tmp_path / "failures/osd_1dB.npz")
    sent, decoded = (
        model.encode([bytes(row).decode(errors="replace") for row in failed[name]])
        for name in ("sent", "decoded")
    )
    expected = (64 - len(sent) + float(model.similarity_pairwise(sent, decoded).sum())) / 64
    assert 0.3 < expected < 0.95
    assert float(read_csv(tmp_path / "results.csv")[0]["sbert"]) == pytest.approx(
        expected, abs=1e-4
    )


def test_the_encoder_matches_pytorch_on_trained_weights(tmp_path):
    """FLAN-T5 has ByT5's architecture, and the huge activations that random weights lack."""
    folder = on_the_hub("google/flan-t5-small")
    with pytest.raises(so.InputError, match="32,128 tokens, so it is not a byte-level model"):
        byt5.load_encoder(folder)
    theirs = transformers.T5EncoderModel.from_pretrained(folder).eval()
    theirs.resize_token_embeddings(384)
    theirs.save_pretrained(tmp_path)
    mask = np.arange(72) >= np.array([[0], [40]])
    ids = (np.random.default_rng(0).integers(0, 256, mask.shape) + BYTE_OFFSET) * mask
    with torch.no_grad():
        expected = theirs(torch.tensor(ids), torch.tensor(mask))[0].numpy()[mask]
    fine, coarse = (
        np.asarray(byt5.load_encoder(tmp_path, dtype)(ids, mask))[mask]
        for dtype in ("float32", "bfloat16")
    )
    np.testing.assert_allclose(fine, expected, atol=1e-4)
    assert np.abs(coarse - expected).mean() < 0.02 * np.abs(expected).mean()
