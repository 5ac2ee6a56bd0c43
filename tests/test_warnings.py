"""A warning that points at our code fails a test, and another library's does not."""

import warnings

import pytest
from support import ROOT, run

import semosd_jax as so


def test_in_this_process():
    for module in ("semosd_jax.codes.field", "sims.bler", "training.finetune"):
        with pytest.raises(FutureWarning):
            warnings.warn_explicit("ours", FutureWarning, "file.py", 1, module)
    with warnings.catch_warnings(record=True) as shown:
        warnings.warn_explicit("theirs", FutureWarning, "file.py", 1, "flax.training")
        warnings.warn_explicit("a note", so.InputWarning, "file.py", 1, "semosd_jax.codes.crc")
    assert len(shown) == 2


def test_in_another_process():
    script = "import sys, warnings; warnings.warn_explicit('', FutureWarning, sys.argv[1], 1)"
    run(script, ROOT / "venv/flax/training/file.py")
    with pytest.raises(AssertionError, match="FutureWarning"):
        run(script, ROOT / "semosd_jax/codes/field.py")
