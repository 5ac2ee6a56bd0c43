"""GPUs that others have filled, and GitHub's runners, each by a stand-in."""

import os
import subprocess
import types

import pytest
from support import ROOT

import semosd_jax as so
from semosd_jax.runtime import torch_models


@pytest.mark.parametrize(
    "complaint",
    ["CUDA out of memory. Tried to allocate 20.00 MiB", "CUDA error: CUBLAS_STATUS_ALLOC_FAILED"],
)
def test_a_model_leaves_a_full_gpu(complaint):
    places = ["cuda"]
    model = types.SimpleNamespace(to=places.append)

    def work():
        if places[-1] == "cuda":
            raise RuntimeError(complaint)
        return 7

    with pytest.warns(so.InputWarning, match="XLA_PYTHON_CLIENT_MEM_FRACTION"):
        assert torch_models.run(model, work) == 7
    places.append("cuda")
    complaint = "shapes cannot be multiplied"
    with pytest.raises(RuntimeError, match="shapes"):
        torch_models.run(model, work)


@pytest.mark.skipif(os.name != "posix", reason="CI is a bash script")
@pytest.mark.parametrize("on_github", ["true", ""])
def test_github_gets_torch_for_the_cpu(tmp_path, on_github):
    (tmp_path / "pip").write_text('#!/bin/sh\necho "$@"\n')
    (tmp_path / "pip").chmod(0o755)
    variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "GITHUB_ACTIONS": on_github}
    asked = subprocess.check_output(["bash", ROOT / ".ci/add_torch"], env=variables, text=True)
    assert "torch==" in asked and ("/whl/cpu" in asked) == bool(on_github)
