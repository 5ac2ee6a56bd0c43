"""The compiled steps of a receiver that hears one block at a time."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from semosd_jax.codes.linear import Code
from semosd_jax.decoders.adaptive.model import Cursor, Lessons, LinkModel
from semosd_jax.decoders.base import log_evidence
from semosd_jax.decoders.map import proposals
from semosd_jax.decoders.map.cascade import Cascade, Paused
from semosd_jax.decoders.map.source import Source
from semosd_jax.priors.protocols import LanguageModel
from semosd_jax.priors.trigram import Trigram
from semosd_jax.receivers.stream.refit import Steering
from semosd_jax.runtime import compiler

RIVALS = 16  # On SNLI's validation split, lookahead gains nothing from more.
FOLLOWERS = 3  # Of the next block's candidates, how many judge the rivals.


class Heard(NamedTuple):
    """One block's search. See `Searched`. `noise` is the score of bits that are no codeword."""

    message: Int[Array, "rivals bytes"]
    score: Float[Array, " rivals"]
    missed: Float[Array, ""]
    patterns: Int[Array, ""]
    used_model: Bool[Array, ""]
    noise: Float[Array, ""]


class Setting(NamedTuple):
    """What is compiled in."""

    code: Code
    effort: int
    stage: int = 0


def search(
    setting: Setting,
    model: LinkModel,
    trigram: Steering,
    cursor: Cursor,
    llr: Float[Array, " n"],
    paused: Paused | None,
) -> tuple[Heard, Paused]:
    """One stage of the search for the best messages of a block behind `cursor`."""
    code, effort, stage = setting
    cascade = Cascade(code, effort, model, trigram, RIVALS, model.lessons.is_predictable)
    llr = code.message_first(llr)[None]
    paused = cascade.advance(stage, paused, llr, model.source(cursor), _given)
    found = cascade.result(paused.progress, paused.block)
    parts = (*found.best, found.missed, found.patterns, found.used_model, -log_evidence(llr))
    return Heard(*(part[0] for part in parts)), paused


def _given(model: LanguageModel | None, _: Trigram, source: Source) -> Source:
    return source._replace(state=None) if model is None else source


def follow(
    setting: Setting,
    model: LinkModel,
    trigram: Steering,
    cursor: Cursor,
    rivals: Int[Array, "rivals bytes"],
    followers: Int[Array, "followers bytes"],
    llr: Float[Array, " n"],
) -> Float[Array, "rivals followers"]:
    """The score of each candidate for the next block, whose LLRs are `llr`, behind each rival."""
    cascade, count = Cascade(setting.code, setting.effort, model, trigram), len(rivals)
    cursor = jax.tree.map(lambda x: jnp.repeat(x, count, 0), cursor)
    cursor, _ = jax.lax.scan(lambda at, byte: (model.step(at, byte), None), cursor, rivals.T)
    llr = cascade.checked(setting.code.message_first(llr)[None])
    messages = jnp.broadcast_to(followers, (count, *followers.shape))
    return proposals.scored(cascade.code, model, trigram, model.source(cursor), llr, messages).score


def read(_: None, model: LinkModel, *arguments: Any) -> tuple[Lessons, Cursor, Array]:
    """`LinkModel.read`."""
    return model.read(*arguments)


def restart(_: None, model: LinkModel, cursor: Cursor) -> Cursor:
    """`LinkModel.restart`."""
    return model.restart(cursor)


def boundary(_: None, model: LinkModel, cursor: Cursor, data: Int[Array, " bytes"]) -> Array:
    """`LinkModel.boundary`."""
    return model.boundary(cursor, data)


def bind(
    step: Callable[..., Any], setting: Setting | None, lm: LanguageModel
) -> Callable[..., Any]:
    """`step`, compiled, as a function of the lessons and its own arguments.

    The model is taken apart once, since that costs more than an easy block. `read` uses up the
    lessons that it is given, and so changes them in place.
    """
    leaves, structure = jax.tree.flatten(lm)
    donated = (1,) if step is read else ()
    return functools.partial(
        compiler.for_one_block(_flat(step, setting, structure), donated), leaves
    )


@functools.lru_cache(32)
def _flat(step: Callable[..., Any], setting: Setting | None, structure: Any) -> Any:
    def run(leaves: list[Array], lessons: Lessons, *arguments: Any) -> Any:
        model = LinkModel(jax.tree.unflatten(structure, leaves), lessons)
        with jax.default_matmul_precision("highest"):
            return step(setting, model, *arguments)

    return run
