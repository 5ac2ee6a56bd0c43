"""Trains the prior: the GRU on stations that it has not heard, then the mixer on whole channels."""

import collections
import itertools
import random
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import safetensors.numpy
from flax import nnx
from jaxtyping import Array, Float, Int

from semosd_jax.decoders.adaptive.counts import ContextCounts
from semosd_jax.decoders.adaptive.mixer import Mixer
from semosd_jax.io import files
from semosd_jax.modes.packet import tnc2
from semosd_jax.modes.packet.fitting import loop
from semosd_jax.modes.packet.prior.model import END, Prior
from semosd_jax.modes.packet.simulation import senders, traffic
from semosd_jax.priors import weights
from semosd_jax.priors.causal import CausalConfig, CausalModel

_CONFIG = CausalConfig(width=128, embedding=48, table_rows=8192, dropout_rate=0.0)
_BATCH, _BYTES = 48, 112
_CHANNEL_FRAMES, _STEPS_A_CHANNEL = 400, 100
_CALL = re.compile(r"(?<![A-Z0-9])([A-Z0-9]?[A-Z][0-9])([A-Z]{1,3})(?![A-Z0-9])", re.IGNORECASE)


def _renamed(frames: Sequence[bytes], rng: random.Random) -> Iterator[bytes]:
    """A station's frames with new letters after the digit of every call sign, so none is learnt."""
    salt = rng.random()

    def other(call: re.Match[str]) -> str:
        letters = senders.letters(random.Random(f"{salt}{call[0].upper()}"), len(call[2]))
        return call[1] + (letters if call[2].isupper() else letters.lower())

    for frame in frames:
        head, _, text = tnc2.to_text(frame).partition(":")
        fixed = 9 * text.startswith(("`", "'"))  # Mic-E's position.
        yield tnc2.from_text(
            f"{_CALL.sub(other, head)}:{text[:fixed]}{_CALL.sub(other, text[fixed:])}"
        )


def _channel(logged: Sequence[list[bytes]], rng: random.Random, count: int) -> Iterator[bytes]:
    """A channel of so many stations, of which a third are simulated for the formats a log lacks."""
    own = [
        _renamed(frames[rng.randrange(len(frames)) // 2 :], rng)
        for frames in rng.choices(logged, k=count - count // 3)
    ]
    made = [itertools.islice(one, 40) for one in traffic.stations(rng, count // 3)]
    return traffic.relayed(traffic.mingled([*own, *made], rng), rng)


def _loss(lm: CausalModel, data: Int[Array, "batch bytes"], key: Array) -> Float[Array, " 1"]:
    chosen = lm(jnp.maximum(data, 0), key) * jax.nn.one_hot(data, 256)
    return -chosen.sum()[None] / (data >= 0).sum()


def fit(log: Sequence[bytes], steps: int, seed: int, report: loop.Report) -> Prior:
    """The prior after so many steps. A tenth of the log's stations are kept for the mixer."""
    rng, by_station = random.Random(seed), collections.defaultdict(list)
    for frame in log:
        by_station[frame[7:13]].append(frame)
    logged = list(by_station.values())
    held, trained = logged[::10], [own for at, own in enumerate(logged) if at % 10] or logged

    def row() -> list[int]:
        if rng.random() < 0.7:
            frames = _renamed([rng.choice(rng.choice(trained))], rng)
        else:
            frames = itertools.islice(traffic.stations(rng, 1)[0], 1)
        return [*rng.choice([*traffic.relayed(frames, rng)]), END, *[-1] * _BYTES][:_BYTES]

    lm = CausalModel(_CONFIG, nnx.Rngs(seed))
    loop.train(lm, _loss, lambda: np.array([[row() for _ in range(_BATCH)]]), steps, report)
    mixers = [Mixer.empty()]
    for channel in range(1 + steps // _STEPS_A_CHANNEL):
        prior, nats = Prior(lm, ContextCounts.empty(), mixers[-1]), []
        for frame in itertools.islice(_channel(held, rng, rng.randint(10, 150)), _CHANNEL_FRAMES):
            prior, log_prob = prior.after(frame)
            nats.append(-log_prob / (len(frame) + 1))
        mixers.append(prior.mixer)
        report(steps + channel + 1, np.mean(nats, keepdims=True))
    mixer = jax.tree.map(lambda *own: np.mean(own, 0), *mixers[len(mixers) // 2 :])
    return Prior(lm, ContextCounts.empty(), mixer)


def save(prior: Prior, folder: Path) -> None:
    """Stores the GRU and the mixer as the bundled ones are."""
    weights.save_model(prior.lm, folder / "aprs", half=True)
    leaves = jax.tree.leaves_with_path(prior.mixer)
    tensors = {jax.tree_util.keystr(at, simple=True, separator="."): own for at, own in leaves}
    files.write_bytes(folder / "mixer.safetensors", safetensors.numpy.save(tensors))
