"""P(frame), a byte at a time: a link's byte model, mixed with uniform bytes.

The byte model is a GRU that was trained on APRS, under the counts and the mixer with which
`Adaptive` learns a link. Each path also keeps the probability that its bytes are uniform just now,
by Bayes' rule, so binary data costs a few nats in all and not some for every byte.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from semosd_jax.decoders.adaptive.counts import ContextCounts, Lookup
from semosd_jax.decoders.adaptive.mixer import Coefficients, Mixer
from semosd_jax.decoders.search.batching import take_rows
from semosd_jax.modes.packet.modem.network import DATA
from semosd_jax.modes.packet.prior.contexts import Place
from semosd_jax.priors import weights
from semosd_jax.priors.causal import CausalModel, CausalState
from semosd_jax.runtime import compiler
from semosd_jax.runtime.indexing import pick

END = 0x1A  # The model reads this byte after a frame's last. It is rare, and keeps a tenth.
LEARNT_BYTES = 352  # Of a frame. With 8 digipeaters and 256 bytes of text it has 328.

_END_SHARE = 0.9
_UNIFORM_END = 0.004
# Chosen by hand: uniform bytes at the start, and the chance at each byte of going there and back.
_UNIFORM_FIRST, _TO_UNIFORM, _FROM_UNIFORM = 0.02, 0.002, 0.02
# However often a station has repeated itself, it may change: the GRU alone keeps this weight.
_UNFAMILIAR = 0.01


class Cursor(NamedTuple):
    """A point in a frame for each path: the GRU's state, the contexts, and P(uniform bytes)."""

    state: CausalState
    place: Place
    uniform: Float[Array, " rows"]


class Prior(NamedTuple):
    """The GRU, and what has been learnt from the frames heard."""

    lm: CausalModel
    counts: ContextCounts
    mixer: Mixer

    def start(self, rows: int) -> Cursor:
        """The start of a frame."""
        uniform = jnp.full(rows, _UNIFORM_FIRST, jnp.float32)
        return Cursor(self.lm.start(rows), Place.first(rows), uniform)

    def seen(self, place: Place) -> Lookup:
        """The counts at some places."""
        return self.counts.look_up(place.hashes(), (place.recent & 0xFF).astype(jnp.int32))

    def predict(self, cursor: Cursor) -> Float[Array, "rows 257"]:
        """The probability of each next byte, and last that of the frame's end."""
        by_lm = self.lm.log_probs(cursor.state)
        mixed = jnp.exp(self.mixer.predict(self.seen(cursor.place), by_lm))
        mixed = (1 - _UNFAMILIAR) * mixed + _UNFAMILIAR * jnp.exp(by_lm)
        ends = _END_SHARE * mixed[:, END, None]
        own = jnp.hstack([mixed - ends * (np.arange(256) == END)[None], ends])
        return own + cursor.uniform[:, None] * (Uniform().predict(cursor.uniform) - own)

    def follow(self, cursor: Cursor, predicted: Array, parent: Array, byte: Array) -> Cursor:
        """The rows `parent` of a cursor, each after its byte. `predicted` is from `predict`."""
        state, place, uniform = take_rows(cursor, parent)
        uniform *= (
            (1 - _UNIFORM_END)
            / 256
            / pick(predicted.reshape(1, -1), (257 * parent + byte)[None])[0]
        )
        uniform = _TO_UNIFORM + (1 - _TO_UNIFORM - _FROM_UNIFORM) * jnp.minimum(uniform, 1)
        return Cursor(self.lm.step(state, byte), place.push(byte), uniform)

    def after(self, frame: bytes) -> tuple["Prior", Float[Array, ""]]:
        """The prior after learning a frame, and its log probability. The old counts are spent."""
        data = np.frombuffer((frame + bytes([END]))[:LEARNT_BYTES], np.uint8)
        size = 112 if len(data) <= 112 else LEARNT_BYTES
        padded = np.pad(data.astype(np.int32), (0, size - len(data)), constant_values=-1)
        counts, mixer, log_prob = compiler.jit(learn, donated=(1,))(*self, padded)
        return Prior(self.lm, counts, mixer), log_prob


class Uniform(NamedTuple):
    """In place of a `Prior`: all bytes are equally likely."""

    def start(self, rows: int) -> Array:
        """See `Prior`."""
        return jnp.zeros(rows)

    def predict(self, cursor: Array) -> Float[Array, "rows 257"]:
        """See `Prior`."""
        row = np.append(np.full(256, (1 - _UNIFORM_END) / 256), _UNIFORM_END).astype(np.float32)
        return jnp.broadcast_to(row, (len(cursor), 257))

    def follow(self, cursor: Array, *_: Any) -> Array:
        """See `Prior`."""
        return cursor


def learn(
    lm: CausalModel, counts: ContextCounts, mixer: Mixer, data: Int[Array, " bytes"]
) -> tuple[ContextCounts, Mixer, Float[Array, ""]]:
    """Counts a frame that is padded with -1, and takes one step of the mixer."""
    byte, wanted = jnp.maximum(data, 0), data >= 0
    places = jax.lax.scan(lambda at, own: (at.push(own), at), Place.first(1), byte[:, None])[1]
    seen = Prior(lm, counts, mixer).seen(jax.tree.map(jnp.ravel, places))
    mixer, log_probs = mixer.learn(seen, lm(byte[None])[0], byte, wanted)
    return counts.add(seen, byte, wanted), mixer, jnp.where(wanted, log_probs, 0).sum()


@functools.cache
def _bundled() -> tuple[CausalModel, Mixer]:
    tensors = weights.read_safetensors(DATA / "mixer.safetensors")
    parts = (
        Coefficients._make(tensors[f"{a}.{b}"] for b in Coefficients._fields) for a in Mixer._fields
    )
    return weights.load_byte_model(DATA / "aprs"), jax.device_put(Mixer(*parts))


def pretrained() -> Prior:
    """The bundled prior, before it has heard anything."""
    lm, mixer = _bundled()
    return Prior(lm, ContextCounts.empty(), mixer)
