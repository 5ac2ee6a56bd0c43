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
