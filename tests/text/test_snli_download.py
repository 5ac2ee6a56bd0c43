import pytest
from made_files import parquet
from support import free_port, run


@pytest.mark.slow
def test_snli_is_downloaded_by_split_and_cached(hub):
    served, variables = hub
    for split in ("train", "test"):
        path = f"/datasets/stanfordnlp/snli/resolve/main/plain_text/{split}-00000-of-00001.parquet"
        served[path] = parquet([f"From {split}."])
    script = (
        "from semosd_jax.text.corpus import load_corpus as load\n"
        "print(load('snli').sentences, load('snli', split='train').sentences)"
    )
    expected = "(b'From test.',) (b'From train.',)\n"
    assert run(script, **variables) == expected
    variables["HF_ENDPOINT"] = f"http://127.0.0.1:{free_port()}"
    assert run(script, **variables) == expected
    variables["HF_HOME"] += "-empty"
    (line,) = run("sims.bler", "--corpus=snli", status=1, **variables).splitlines()
    assert "--corpus=demo" in line
