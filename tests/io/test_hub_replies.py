import pytest
from support import run

SCRIPT = """
from semosd_jax import InputError
from semosd_jax.io import hub
for name in ("busy", "slow", "gated", "down"):
    try:
        print(hub.download(f"a/{name}", ("f",), "model", "a hint").read_text())
    except InputError as error:
        print(error)
"""


@pytest.mark.slow
def test_a_busy_hub_is_asked_again_and_a_refusal_is_named(hub):
    served, variables = hub
    replies = {
        "busy": [429, 503, b"first"],
        "slow": [0.0, 2.0, b"second"],
        "gated": [401],
        "down": [503],
    }
    served.update({f"/a/{name}/resolve/main/f": own for name, own in replies.items()})
    busy, slow, gated, down = run(SCRIPT, HF_HUB_ETAG_TIMEOUT="1", **variables).splitlines()
    assert (busy, slow) == ("first", "second")
    assert "401" in gated and "gated" in gated and "503" in down and "a hint" in down


@pytest.mark.slow
def test_a_rate_limit_is_waited_for(hub):
    """The hub says when to come back in `RateLimit`, and sends no `Retry-After`."""
    served, variables = hub
    limited = {"RateLimit": '"resolvers";r=0;t=55'}
    served["/a/b/resolve/main/f"] = [limited, limited, limited, b"at last"]
    source = """
import time
time.sleep = print
from semosd_jax.io import hub
print(hub.download("a/b", ("f",), "model", "a hint").read_text())
"""
    waited, text = run(source, **variables).splitlines()
    assert 55 <= float(waited) <= 60 and text == "at last"


@pytest.mark.slow
def test_a_bare_sentence_transformers_name_is_found(hub):
    served, variables = hub
    served["/sentence-transformers/mini/resolve/main/modules.json"] = b"[]"
    served["/sentence-transformers/bert/resolve/main/modules.json"] = [401]
    served["/bert/resolve/main/config.json"] = served["/a/plain/resolve/main/config.json"] = b"{}"
    source = """
from semosd_jax import InputError
from semosd_jax.montecarlo.metrics.sbert import _on_the_hub
for name in ("mini", "bert", "a/plain", "none"):
    try:
        print(_on_the_hub(name))
    except InputError as error:
        print(error)
"""
    *found, refused = run(source, **variables).splitlines()
    assert found == ["sentence-transformers/mini", "bert", "a/plain"]
    assert "sentence-transformers/none has no" in refused
