import collections
import gc
import http.server
import json
import os
import threading
import time

import jax
import numpy as np
import pytest
from support import quick_emitter_flag

# Most of the tests' time is compilation, so it is cut short unless a test asks otherwise.
jax.config.update("jax_disable_most_optimizations", True)
if "PYTEST_XDIST_WORKER" not in os.environ:
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} {quick_emitter_flag()}".strip()
jax.config.update("jax_numpy_rank_promotion", "raise")
gc.set_threshold(50_000)  # Tracing makes millions of objects, and collecting them slows it.


def pytest_make_parametrize_id(val, argname):
    """Bytes stay out of a test's name: gzip's and zip's hold the time, and workers must agree."""
    return argname if isinstance(val, bytes) else None


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(items):
    """A module stays on one worker, so the short ones go last, where they keep all of them busy."""
    weight = collections.Counter()
    for item in items:
        names = {mark.name for mark in item.iter_markers()}
        weight[item.path] += 10 * ("slow" in names) + ("costly" in names)
    items.sort(key=lambda item: (-weight[item.path], item.path))


@pytest.fixture(scope="session", autouse=True)
def isolated(tmp_path_factory):
    """Only `on_the_hub` reaches the hub or the user's caches. All share what is compiled."""
    root = tmp_path_factory.getbasetemp()
    cache = (root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "compiled"
    os.environ.update(
        JAX_COMPILATION_CACHE_DIR=str(cache), HF_HOME=str(root / "hub"), HF_HUB_OFFLINE="1"
    )
    jax.config.update("jax_compilation_cache_dir", str(cache))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


@pytest.fixture(scope="module")
def optimised():
    """For the modules that check the search's numerics. Unoptimised code rounds differently.

    `jit` does not tell the two kinds apart in its cache.
    """
    jax.clear_caches()
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)
    jax.clear_caches()


@pytest.fixture(scope="session")
def byt5_tiny(tmp_path_factory):
    """A folder laid out like `google/byt5-small` on the hub, with random weights in Flax's file."""
    from flax import serialization, traverse_util

    rng, width, hidden, heads = np.random.default_rng(0), 16, 24, 2
    shapes = {"shared.embedding": (384, width), "encoder.final_layer_norm.weight": (width,)}
    shapes["encoder.block.0.layer.0.SelfAttention.relative_attention_bias.embedding"] = (32, heads)
    for block in (f"encoder.block.{index}.layer" for index in range(6)):
        shapes |= {f"{block}.0.SelfAttention.{name}.kernel": (width, width) for name in "qkvo"}
        shapes |= {f"{block}.1.DenseReluDense.wi_{i}.kernel": (width, hidden) for i in (0, 1)}
        shapes[f"{block}.1.DenseReluDense.wo.kernel"] = (hidden, width)
        shapes |= {f"{block}.{i}.layer_norm.weight": (width,) for i in (0, 1)}
    tensors = {
        name: np.float32((len(shape) == 1) + rng.normal(size=shape) / 4)
        for name, shape in shapes.items()
    }
    config = {"model_type": "t5", "feed_forward_proj": "gated-gelu", "vocab_size": 384}
    config |= {"d_model": width, "d_ff": hidden, "d_kv": 8, "num_heads": heads, "num_layers": 6}
    folder = tmp_path_factory.mktemp("byt5-tiny")
    (folder / "config.json").write_text(json.dumps(config))
    nested = traverse_util.unflatten_dict(tensors, sep=".")
    (folder / "flax_model.msgpack").write_bytes(serialization.msgpack_serialize(nested))
    return folder


@pytest.fixture
def hub(tmp_path):
    """A loopback stand-in for the hub: its files by URL path, and the variables that select it."""
    served = {}

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_HEAD(self):
            body = served.get(self.path.partition("?")[0])
            if isinstance(body, list):  # In turn: statuses, a 429's headers or delays, then a file.
                reply, body = body.pop(0) if len(body) > 1 else body[0], body[-1]
                if isinstance(reply, float):
                    time.sleep(reply)
                elif isinstance(reply, int | dict):
                    is_status = isinstance(reply, int)
                    self.send_response(reply if is_status else 429)
                    for header in ({"Retry-After": "0"} if is_status else reply).items():
                        self.send_header(*header)
                    self.send_header("Content-Length", "0")
                    return self.end_headers()
            self.send_response(404 if body is None else 200)
            self.send_header("X-Repo-Commit", "a" * 40)
            self.send_header("Content-Length", str(len(body or b"")))
            if body is None:
                self.send_header("X-Error-Code", "EntryNotFound")
            else:
                self.send_header("ETag", f'"{len(body):040x}"')
            self.end_headers()
            return body

        def do_GET(self):
            self.wfile.write(self.do_HEAD() or b"")

        def log_message(self, *arguments):
            pass

    server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, daemon=True).start()
    variables = {
        "HF_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
        "HF_HOME": str(tmp_path / "hub"),
        "HF_HUB_OFFLINE": "0",
        "HF_HUB_DISABLE_TELEMETRY": "1",
        "NO_PROXY": "127.0.0.1",
    }
    yield served, variables
    server.shutdown()
    server.server_close()
