"""The fitted weights of the FT8 prior, and their file."""

import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np
import safetensors
import safetensors.numpy
from jaxtyping import Float, Int

from semosd_jax.errors import InputError, summary
from semosd_jax.io import files

FORMAT, VERSION = "semosd-jax/ft8-prior", "1"
BUNDLED = Path(__file__).parents[3] / "data" / "ft8" / "prior.safetensors"


class Weights(NamedTuple):
    """The weights of the log-linear models, then distributions of a message's fields.

    The names are the keys in the file. A model has a row for each bin of a design in `features`.

    Attributes:
      rates: For `station_design`: the log rates of sending on the last frequency, and elsewhere.
      newcomers: For `newcomer_design`: the log rate of messages from unknown stations.
      appeal: For `station_design`: a station's score as anybody's addressee.
      habits: For `sender_design`: a sender's score for each class of addressee.
      ties: For `pair_design`: the score of an addressee that the sender is in contact with.
      forms: For `form_design`: the score of each form of message.
      heads: P(prefix and digit) of a standard call.
      tails: P(number of letters after the digit).
      grid_fields: P(a grid's two letters | the region of the call's prefix).
      grid_squares: P(a grid's two digits | its letters).
      regions: Each prefix's row of `grid_fields`.
      reports: P(report | the last one to that addressee). The last row is for a first report.
      marginals: LLRs of the bits from unknown stations: to a station, as a CQ, and in type 4.
      compound: The share of compound calls among unknown senders.
      portable: The share of /P among standard calls.
      keeps_grid: How often a station's grid is the one that it last sent.
      keeps_cq: How often a station's token of CQ, such as CQ DX, is the one that it last sent.
    """

    rates: Float[np.ndarray, "station_bins 2"]
    newcomers: Float[np.ndarray, "newcomer_bins 1"]
    appeal: Float[np.ndarray, "station_bins 1"]
    habits: Float[np.ndarray, "sender_bins classes"]
    ties: Float[np.ndarray, "pair_bins 1"]
    forms: Float[np.ndarray, "form_bins 16"]
    heads: Float[np.ndarray, " 13320"]
    tails: Float[np.ndarray, " 4"]
    grid_fields: Float[np.ndarray, "regions 324"]
    grid_squares: Float[np.ndarray, "324 100"]
    regions: Int[np.ndarray, " 1332"]
    reports: Float[np.ndarray, "102 101"]
    marginals: Float[np.ndarray, "3 77"]
    compound: Float[np.ndarray, ""]
    portable: Float[np.ndarray, ""]
    keeps_grid: Float[np.ndarray, ""]
    keeps_cq: Float[np.ndarray, ""]


def save_weights(weights: Weights, path: files.PathLike) -> None:
    """Writes the weights as safetensors, with a format name and version."""
    tensors = {name: np.array(value, order="C") for name, value in weights._asdict().items()}
    files.write_bytes(path, safetensors.numpy.save(tensors, {"format": FORMAT, "version": VERSION}))


def load_weights(path: files.PathLike) -> Weights:
    """The weights in a file that `save_weights` wrote."""
    try:
        with safetensors.safe_open(files.existing_file(path), "np") as file:
            metadata, names = file.metadata() or {}, file.keys()
            tensors = {name: file.get_tensor(name) for name in names}
    except (safetensors.SafetensorError, OSError) as error:
        raise InputError(f"{path} is cut short or damaged: {summary(error)}") from None
    if metadata.get("format") == FORMAT and metadata.get("version") != VERSION:
        raise InputError(
            f"{path} has format version {metadata.get('version')} and this release reads "
            f"version {VERSION}: upgrade semosd-jax"
        )
    if metadata.get("format") != FORMAT or set(tensors) != set(Weights._fields):
        raise InputError(f"{path} is not an FT8 prior: `python -m training.ft8_prior` makes one")
    return Weights(**tensors)


@functools.cache
def bundled_weights() -> Weights:
    """The weights that come with the package."""
    return load_weights(BUNDLED)
