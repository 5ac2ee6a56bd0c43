"""`progress.npz` of `sims.ft8`: a state in JSON, and the memory of each band."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from semosd_jax.io import npz
from semosd_jax.modes.ft8.history.memory import from_arrays, to_arrays
from semosd_jax.modes.ft8.monitor.bands import Band, Bands

_VERSION = 2


def save(path: Path, state: dict[str, Any], bands: Bands) -> None:
    """Replaces the file in one step."""
    arrays = {
        f"{index}.{name}": array
        for index, band in enumerate(bands.all)
        for name, array in to_arrays(band.memory).items()
    }
    served = [(band.source, band.dial_mhz, band.time) for band in bands.all[1:]]
    npz.save(path, _VERSION, arrays | {"progress": _packed(state | {"bands": served})})


def load(path: Path) -> tuple[dict[str, Any], Bands]:
    """What `save` wrote, in this release or an earlier one."""
    arrays = npz.load(path, _VERSION, "FT8 progress", older={1: _from_version_1})
    state, bands = json.loads(arrays["progress"].tobytes()), []
    for index, served in enumerate([(), *state.pop("bands")]):
        own = {name.removeprefix(f"{index}."): array for name, array in arrays.items()}
        bands.append(Band(from_arrays(own, path), *served))
    return state, Bands(bands)


def _from_version_1(arrays: npz.Arrays) -> npz.Arrays:
    """It had one memory, and a string for each line that was written beyond what is done."""
    state = json.loads(arrays.pop("progress").tobytes())
    lines = (str.rsplit(key, " ", 2) for key in state["unfinished"])
    state |= {"unfinished": [(source, int(at), [bits]) for source, at, bits in lines], "bands": []}
    return {f"0.{name}": array for name, array in arrays.items()} | {"progress": _packed(state)}


def _packed(state: dict[str, Any]) -> np.ndarray:
    return np.frombuffer(json.dumps(state).encode(), np.uint8)
