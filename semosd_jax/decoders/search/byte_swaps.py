"""The best byte-substitution pattern (paper, section IV-B2)."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, UInt8

from semosd_jax.bits import BYTE_BITS, pack_constant, pack_words, to_bits
from semosd_jax.codes.linear import Code
from semosd_jax.decoders.base import distance, hard_decision
from semosd_jax.decoders.search.batching import select, update_where
from semosd_jax.decoders.search.patterns import STEMS, grouped
from semosd_jax.decoders.search.products import Best, Moves, improve
from semosd_jax.runtime.indexing import pick

MAX_BYTE_PATTERNS = 10_000_000


def search_bytes(
    code: Code,
    fused: Float[Array, "batch n"],
    ranked: Int[Array, "batch bytes alternatives+1"],
    omega: int,
    other: UInt8[Array, "batch n"] | None,
    wanted: Bool[Array, " batch"],
) -> UInt8[Array, "batch n"]:
    """For the wanted blocks, the nearer of `other` and the family's nearest codeword.

    `ranked` holds each byte's best value and then its alternatives.
    """
    count, top_t = ranked.shape[1], ranked.shape[2] - 1
    omega = min(omega, count)
    stems, tails = _stems_and_tails(count, top_t, omega)

    def one_pass(word: Array, inputs: tuple[Array, Array]) -> Array:
        fused, ranked = inputs
        known = distance(fused, word)
        found = _nearest(code, fused, ranked, stems, tails, known)
        return select(distance(fused, found) < known, found, word)

    def repeat(state: tuple[Array, Array]) -> tuple[Array, Array]:
        word, active = state
        chunk = 2**17 >> (stems.shape[1] * len(tails)).bit_length()
        better = update_where(active, one_pass, word, (fused, ranked), chunk)
        # A far nearer candidate means that huge LLRs blurred this pass: go again, capped by it.
        return better, 1e3 * distance(fused, better) < distance(fused, word)

    first = code.append_parity(to_bits(ranked[:, :, 0]))
    if other is not None:
        first = select(wanted & (distance(fused, first) < distance(fused, other)), first, other)
    return jax.lax.while_loop(lambda state: state[1].any(), repeat, (first, wanted))[0]


@functools.lru_cache(8)
def _stems_and_tails(count: int, top_t: int, omega: int) -> tuple[np.ndarray, np.ndarray]:
    """Every pattern in two halves: groups of stems (its earlier bytes), and tails (its later)."""
    stems, tails = (_patterns(count, top_t, weight) for weight in (omega - omega // 2, omega // 2))
    tails = tails[len(tails) > 1 :]  # Only the first candidate needs an empty tail.
    return grouped(stems, min(len(stems), STEMS)), tails


def _patterns(count: int, top_t: int, most: int) -> Int[np.ndarray, "patterns width"]:
    """Lists of up to `most` moves at distinct bytes. Move i T + j takes byte i's alternative j."""
    idle, width = count * top_t, max(most, 1)
    rows = [
        (*moves, *[idle] * (width - weight))
        for weight in range(most + 1)
        for places in itertools.combinations(range(0, idle, top_t), weight)
        for moves in itertools.product(*(range(place, place + top_t) for place in places))
    ]
    return np.array(rows, np.int32)


def _nearest(
    code: Code,
    fused: Float[Array, "batch n"],
    ranked: Int[Array, "batch bytes alternatives+1"],
    stems: Int[np.ndarray, "groups stems low"],
    tails: Int[np.ndarray, "tails high"],
    known: Float[Array, " batch"],
) -> UInt8[Array, "batch n"]:
    """The family's nearest codeword. `known` is the distance of a candidate already in hand."""
    batch, count, top_t = len(ranked), ranked.shape[1], ranked.shape[2] - 1
    k, idle = code.k, count * top_t
    first = code.append_parity(to_bits(ranked[:, :, 0]))
    deltas = ranked[:, :, 1:] ^ ranked[:, :, :1]
    # The parity that each value of each byte contributes, packed.
    table = jnp.asarray(pack_constant(BYTE_BITS @ code.parity.reshape(count, 8, -1) % 2))
    flips = pick(table, deltas.swapaxes(0, 1)).swapaxes(0, 1).reshape(batch, idle, -1)
    costs = distance(fused[:, :k].reshape(batch, count, 1, 8), to_bits(ranked[..., None]))
    moves = Moves(
        jnp.pad(flips, [(0, 0), (0, 1), (0, 0)]),
        jnp.pad((costs[:, :, 1:] - costs[:, :, :1]).reshape(batch, idle), [(0, 0), (0, 1)]),
        pack_words((first ^ hard_decision(fused))[:, k:]),
        jnp.pad(jnp.abs(fused[:, k:]), [(0, 0), (0, (k - code.n) % 32)]),
    ).capped(known)

    def some_stems(best: Best, group: Any) -> tuple[Best, None]:
        # Two moves at one byte would give a value outside the family.
        last = jnp.where(group < idle, group // top_t, -1).max(1)
        allowed = last[:, None] < (tails.min(1) // top_t)[None]
        return improve(best, moves, group[None], jnp.asarray(tails)[None], allowed), None

    width = stems.shape[2] + tails.shape[1]
    best = Best(jnp.full(batch, jnp.inf, jnp.float32), jnp.full((batch, width), idle, jnp.int32))
    best, _ = jax.lax.scan(some_stems, best, stems)
    made = (best.pattern[:, :, None] == np.arange(idle)[None, None]).any(1)
    change = jnp.where(made.reshape(deltas.shape), deltas, 0).sum(2)
    return code.append_parity(to_bits(ranked[:, :, 0] ^ change))
