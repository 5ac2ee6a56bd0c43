"""MAP's search under a `LinkModel`, as the steps that a link compiles and calls for each block."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from semosd_jax.codes.linear import Code
from semosd_jax.decoders.adaptive.model import Cursor, LearntState, LinkModel
from semosd_jax.decoders.base import log_evidence
from semosd_jax.decoders.map import confidence, consult, readings
from semosd_jax.decoders.map.cascade import Cascade, Searched
from semosd_jax.decoders.map.sequential import cascade_for
from semosd_jax.priors.pretrained.model import Pretrained
from semosd_jax.priors.protocols import LanguageModel
from semosd_jax.runtime import compiler

CANDIDATES = 16  # On SNLI's validation split, lookahead gains nothing from more.
FOLLOWERS = 3  # Of the next block's candidates, how many are weighed behind each of those.
# Fitted as `MAP`'s was, on streams of five validation files. A wrong block misleads the model on
# the next, so a stream misses more.
_CALIBRATION = confidence.Constants(poor_channel=(7.6, 0.54, 0.0))


class BestMessages(NamedTuple):
    """One block's best messages, best first, with log masses on one scale.

    Attributes:
      message: Their bytes.
      score: Their masses.
      missed: The mass of all other messages.
      noise: The mass of bits that are no codeword.
      patterns: Candidates evaluated.
      used_model: The search went past the trigram.
      llr: The reading of the block's LLRs that the scores are under, in the order sent.
      temperature: The confidence's T.
    """

    message: Int[Array, "count bytes"]
    score: Float[Array, " count"]
    missed: Float[Array, ""]
    noise: Float[Array, ""]
    patterns: Int[Array, ""]
    used_model: Bool[Array, ""]
    llr: Float[Array, " n"]
    temperature: Float[Array, ""]


def cascade_of(code: Code, effort: int, model: LinkModel) -> Cascade:
    """The stages of the search under a link's model."""
    own = CANDIDATES, model.is_predictable, _CALIBRATION
    return cascade_for(code, effort, model, model.trigram, *own)


def one_stage(
    code: Code, effort: int, stage: int, model: LinkModel, at: Cursor, llr: Array, *before: Searched
) -> tuple[BestMessages, Searched]:
    """`readings.step` for the block at a cursor, with its shortlist if the search ends there."""
    cascade = cascade_of(code, effort, model)
    found = readings.step(cascade, stage, llr[None], model.source(at), *before)
    return _shortlist(cascade, found), found


def consulted(
    code: Code, model: LinkModel, at: Cursor, text: Array, large: Pretrained, found: Searched
) -> BestMessages:
    """The shortlist after `consult.where_in_doubt`, for the block behind `text`."""
    cascade = cascade_of(code, 0, model)
    found = consult.where_in_doubt(cascade, large, found, model.source(at), text[None])
    return _shortlist(cascade, found)


def _shortlist(cascade: Cascade, found: Searched) -> BestMessages:
    code = cascade.sent
    own, llr = found.progress, code.in_code_order(cascade.as_sent(found.block.llr))
    parts = *own.best, cascade.missed(found), -log_evidence(llr), own.patterns, own.stage > 0, llr
    return BestMessages._make([*(part[0] for part in parts), jnp.float32(cascade.temperature)])


def clear_run(
    code: Code,
    effort: int,
    model: LinkModel,
    cursor: Cursor,
    llr: Float[Array, "most n"],
    count: Int[Array, ""],
    leads: Float[Array, " 3"],
) -> tuple[LearntState, Cursor, BestMessages, Searched, Int[Array, ""]]:
    """Searches and learns up to `count` blocks, for as long as each is *clear*.

    A block is clear if stage 0 settles it, with its best score ahead by `leads` of the other
    candidates, the missed mass and noise. Most are, and a call from the host costs nearly as much
    as one. Also returns the blocks' shortlists, the last search, and how many blocks were clear.
    """

    def searched(
        learnt: LearntState, cursor: Cursor, index: Array
    ) -> tuple[BestMessages, Searched]:
        return one_stage(code, effort, 0, model._replace(learnt=learnt), cursor, llr[index])

    def one_block(state: tuple[Any, ...]) -> tuple[Any, ...]:
        learnt, cursor, rows, _, index, _ = state
        found, search = searched(learnt, cursor, index)
        others = jnp.stack([jax.nn.logsumexp(found.score[1:]), found.missed, found.noise])
        is_clear = ~search.progress.goes_on[0] & (found.score[0] - others > leads).all()

        def read(_: Array, before: tuple[LearntState, Cursor]) -> tuple[LearntState, Cursor]:
            own, data = model._replace(learnt=before[0]), found.message[0]
            return own.read(before[1], data, jnp.ones(len(data), bool))[:2]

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
    code: Code, model: LinkModel, cursor: Cursor, held: Array, followers: Array, llr: Array
) -> Float[Array, "held followers"]:
    """The score of each candidate for the next block, of LLRs `llr`, behind each held candidate."""
    cursor, _ = model.walk(jax.tree.map(lambda x: jnp.repeat(x, len(held), 0), cursor), held.T)
    messages = jnp.broadcast_to(followers, (len(held), *followers.shape))
    llr, source = code.message_first(llr)[None], model.source(cursor)
    return cascade_of(code, 0, model).scored(messages, llr, source).score


def bind(lm: LanguageModel, step: Callable[..., Any], *static: Any) -> Callable[..., Any]:
    """`step(*static, model, ...)`, compiled, and taking the learnt state and trigram as the model.

    `lm` is flattened once, since that costs more than an easy block. A step that learns is given
    the state's buffers, and so changes them in place.
    """
    leaves, structure = jax.tree.flatten(lm)
    donated = (1,) if step in (LinkModel.read, clear_run) else ()
    compiled = compiler.jit(_flat(step, static, structure), donated=donated)
    return functools.partial(compiled, leaves)


@functools.lru_cache(32)
def _flat(step: Callable[..., Any], static: tuple[Any, ...], structure: Any) -> Any:
    """What `bind` compiles. It is cached, so that all links of one kind share the program."""

    def run(leaves: list[Array], learnt: LearntState, trigram: Any, *arguments: Any) -> Any:
        model = LinkModel(jax.tree.unflatten(structure, leaves), learnt, trigram)
        with jax.default_matmul_precision("highest"):
            return step(*static, model, *arguments)

    return run
