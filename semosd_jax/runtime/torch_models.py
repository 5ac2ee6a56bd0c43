"""PyTorch models beside JAX, which takes 75% of a GPU's memory as it starts."""

import re
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

from semosd_jax.errors import InputWarning

Result = TypeVar("Result")

# What PyTorch and cuBLAS say when the GPU's memory is full.
_NO_ROOM = re.compile("out of memory|CUBLAS_STATUS_(ALLOC_FAILED|NOT_INITIALIZED)")


def place(model: Any) -> None:
    """Moves a model to the GPU, if there is one and it fits."""
    import torch

    if torch.cuda.is_available():
        run(model, lambda: model.to("cuda"), lambda: None)


def run(
    model: Any, work: Callable[[], Result], instead: Callable[[], Result] | None = None
) -> Result:
    """Returns `work()`. If the GPU is full, moves `model` to the CPU and runs `instead or work`."""
    try:
        return work()
    except RuntimeError as error:
        if not _NO_ROOM.search(str(error)):
            raise
    model.to("cpu")
    message = (
        "the GPU has no room for the PyTorch model, so it runs on the CPU: to have JAX leave "
        "it more, set XLA_PYTHON_CLIENT_MEM_FRACTION=0.3"
    )
    warnings.warn(message, InputWarning, stacklevel=2)
    return (instead or work)()
