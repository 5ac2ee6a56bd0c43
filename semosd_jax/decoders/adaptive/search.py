"""MAP's search under a `LinkModel`: for a batch, and in steps for one block of a stream."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from semosd_jax.codes.linear import Code
from semosd_jax.decoders.adaptive.model import Cursor, LearntState, LinkModel
from semosd_jax.decoders.base import log_evidence
from semosd_jax.decoders.map import proposals, readings
from semosd_jax.decoders.map.cascade import Cascade, Search
from semosd_jax.decoders.map.confidence import Calibration
from semosd_jax.priors.protocols import LanguageModel
from semosd_jax.priors.trigram import Trigram
from semosd_jax.runtime import compiler

CANDIDATES = 16  # On SNLI's validation split, lookahead gains nothing from more.
FOLLOWERS = 3  # Of the next block's candidates, how many are weighed behind each of those.
# Fitted as `MAP`'s was, on streams of five validation files. A wrong block misleads the model on
# the next, so a stream misses more.
_CALIBRATION = Calibration(poor_channel=(7.6, 0.54, 0.0))


class Found(NamedTuple):
    """One block's search. See `Cascade`.

    `llr` is the reading that the scores are under, in the order sent, and `noise` the score of bits
    that are no codeword.
    """

    message: Int[Array, "count bytes"]
    score: Float[Array, " count"]
    missed: Float[Array, ""]
    patterns: Int[Array, ""]
    used_model: Bool[Array, ""]
    noise: Float[Array, ""]
    llr: Float[Array, " n"]
    temperature: Float[Array, ""]


Searched = tuple[Found, Search]  # A stage's result, and what the next goes on from.


def cascade_of(code: Code, effort: int, model: LinkModel, trigram: Trigram) -> Cascade:
    """The search."""
    return Cascade(code, effort, model, trigram, CANDIDATES, model.is_predictable, _CALIBRATION)


def one_stage(
    code: Code,
    effort: int,
    stage: int,
    model: LinkModel,
    trigram: Trigram,
    cursor: Cursor,
    llr: Float[Array, " n"],
    before: Search | None,
) -> Searched:
    """One stage of the search for the best messages of a block behind `cursor`."""
    cascade, llr = cascade_of(code, effort, model, trigram), code.message_first(llr)[None]
    return _searched(cascade, cascade.search(llr, model.source(cursor), [stage], before))


def both_readings(
    code: Code,
    effort: int,
    model: LinkModel,
    trigram: Trigram,
    first: Search,
    second: Search,
) -> Searched:
    """The searches of one block's two readings as one. See `readings.joined`."""
    cascade = cascade_of(code, effort, model, trigram)
    return _searched(cascade, readings.joined(first, second))


def _searched(cascade: Cascade, found: Search) -> Searched:
    own, llr = found.progress, cascade.sent.in_code_order(found.block.llr[:, -cascade.sent.n :])
    parts = (*own.best, cascade.missed(found), own.patterns, own.stage > 0, -log_evidence(llr), llr)
    return Found._make([*(part[0] for part in parts), jnp.float32(cascade.temperature)]), found


def clear_run(
    code: Code,
    effort: int,
    model: LinkModel,
    trigram: Trigram,
    cursor: Cursor,
    llr: Float[Array, "most n"],
    count: Int[Array, ""],
    leads: Float[Array, " 3"],
) -> tuple[LearntState, Cursor, Found, Search, Int[Array, ""]]:
    """Searches and learns up to `count` blocks, for as long as the first stage leaves no doubt.

    Most blocks are of that kind, and a call from the host costs nearly as much as one of them.
    The best score must be ahead by `leads`: of the other candidates, of the missed mass, and of
    noise. Also returns a `Found` with a row for each block, the last search, and how many blocks
    were taken.
    """

    def searched(learnt: LearntState, cursor: Cursor, index: Array) -> Searched:
        own = model._replace(learnt=learnt)
        return one_stage(code, effort, 0, own, trigram, cursor, llr[index], None)

    def one_block(state: tuple[Any, ...]) -> tuple[Any, ...]:
        learnt, cursor, rows, _, index, _ = state
        found, search = searched(learnt, cursor, index)
        others = jnp.stack([jax.nn.logsumexp(found.score[1:]), found.missed, found.noise])
        is_clear = ~search.progress.goes_on[0] & (found.score[0] - others > leads).all()

        def read(_: Array, before: tuple[LearntState, Cursor]) -> tuple[LearntState, Cursor]:
            own, data = model._replace(learnt=before[0]), found.message[0]
            return own.read(trigram, before[1], data, jnp.ones(len(data), bool))[:2]

        # A `cond` would copy the counts.
        learnt, cursor = jax.lax.fori_loop(0, is_clear.astype(jnp.int32), read, (learnt, cursor))
        rows = jax.tree.map(lambda x, row: x.at[index].set(row), rows, found)
        return learnt, cursor, rows, search, index + is_clear, is_clear

    found, search = jax.eval_shape(searched, model.learnt, cursor, count)
    rows = jax.tree.map(lambda x: jnp.zeros((len(llr), *x.shape), x.dtype), found)
    search = jax.tree.map(jnp.zeros_like, search)
    start = model.learnt, cursor, rows, search, jnp.zeros_like(count), True
    return jax.lax.while_loop(lambda state: state[5] & (state[4] < count), one_block, start)[:5]


def follow(
    code: Code,
    model: LinkModel,
    trigram: Trigram,
    cursor: Cursor,
    held: Int[Array, "held bytes"],
    followers: Int[Array, "followers bytes"],
    llr: Float[Array, " n"],
) -> Float[Array, "held followers"]:
    """The score of each candidate for the next block, of LLRs `llr`, behind each held one."""
    cascade, count = cascade_of(code, 0, model, trigram), len(held)
    cursor = jax.tree.map(lambda x: jnp.repeat(x, count, 0), cursor)
    cursor, _ = model.walk(cursor, held.T)
    llr = cascade.checked(code.message_first(llr)[None])
    messages = jnp.broadcast_to(followers, (count, *followers.shape))
    return proposals.scored(cascade.code, model, trigram, model.source(cursor), llr, messages).score


def bind(lm: LanguageModel, step: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """`step(*static, model, ...)`, compiled, and taking the learnt state in place of the model.

    `lm` is flattened once, since that costs more than an easy block. A step that learns is given
    the state's buffers, and so changes them in place.
    """
    leaves, structure = jax.tree.flatten(lm)
    donated = (1,) if step in (LinkModel.read, clear_run) else ()
    compiled = compiler.jit(_flat(step, static, structure), donated=donated)
    return functools.partial(compiled, leaves)


@functools.lru_cache(32)
def _flat(step: Callable[..., Any], static: tuple[Any, ...], structure: Any) -> Any:
    def run(leaves: list[Array], learnt: LearntState, *arguments: Any) -> Any:
        model = LinkModel(jax.tree.unflatten(structure, leaves), learnt)
        with jax.default_matmul_precision("highest"):
            return step(*static, model, *arguments)

    return run
