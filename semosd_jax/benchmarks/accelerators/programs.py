"""The programs that the commands run, at their default sizes, traced from shapes alone."""

import dataclasses
import functools
import importlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from semosd_jax import AWGN, BM, MAP, OSD, Adaptive, BMFirst, Decoder, FieldMAP, Proposals, SemOSD
from semosd_jax.benchmarks.accelerators import unfilled
from semosd_jax.codes.names import get_code
from semosd_jax.decoders.adaptive import search
from semosd_jax.decoders.adaptive.model import LinkModel
from semosd_jax.decoders.crc_check import checking_crc
from semosd_jax.decoders.map.decoder import score_flat
from semosd_jax.link import learner, refit
from semosd_jax.montecarlo import trials
from semosd_jax.montecarlo.runners import engine, outcomes
from semosd_jax.priors.t5 import T5Config
from semosd_jax.runtime import devices
from semosd_jax.text.blocks import CONTEXT_BYTES, make_context
from semosd_jax.training import batches, plan, step, token_rows

Traced = Iterator[tuple[str, Any]]  # Each program's name, and what `lower` gave.

_CODE = "rs16_8"
_MODES = sorted(path.parent.name for path in Path(__file__).parents[2].glob("modes/*/programs.py"))


def _placed(tree: Any, spec: jax.P = devices.EVERYWHERE, *, alone: bool = False) -> Any:
    """The shapes of some arrays, laid out over all devices or `alone` on the first."""
    mesh = devices.mesh()
    mesh = jax.sharding.Mesh(mesh.devices[:1], mesh.axis_names) if alone else mesh
    sharding = jax.NamedSharding(mesh, spec)
    shapes = jax.eval_shape(lambda x: x, tree)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), shapes)


def _rows(count: int, *columns: tuple[tuple[int, ...], Any]) -> Any:
    """The shapes of a batch of `count` rows a device, from each array's other axes and dtype."""
    rows = count * devices.mesh().size
    shapes = [jax.ShapeDtypeStruct((rows, *shape), dtype) for shape, dtype in columns]
    return _placed(shapes, devices.BATCH)


def _decoding(decoder: Decoder, context: str = "clean") -> Any:
    columns = ((decoder.code.n,), np.float32), ((CONTEXT_BYTES,), np.int32), ((), bool)
    inputs = _rows(decoder.batch_size, *columns)
    return engine.program(decoder, context != "clean").lower(_placed(decoder), *inputs)


@dataclasses.dataclass(frozen=True)
class UniformPrior:
    """A `FieldPrior` under which all messages are equally likely. It proposes `rows` of zeros."""

    rows: int

    def log_prob(self, messages: Array) -> Array:
        """-k log 2 for each message of k bits."""
        return jnp.full(len(messages), -messages.shape[1] * np.log(2))

    def propose(self, llr: Array) -> Proposals:
        """No whole message, and rows of equal weight that leave every bit free."""
        free = jnp.zeros((self.rows, len(llr)))
        return Proposals(free[:0], free, jnp.full(self.rows, -np.log(self.rows)))


def _decoder(make: Callable[[Any], Decoder]) -> Traced:
    decoder = make(get_code(_CODE))
    yield f"{decoder.batch_size:,} blocks", _decoding(decoder)


def _sweep() -> Traced:
    """The programs around a decoder in a sweep's step: the channel and the error count."""
    decoder = OSD(code := get_code(_CODE), 2)
    columns = ((), np.uint32), ((code.k,), np.uint8), ((code.n,), np.uint8), ((code.n,), np.float32)
    index, message, word, llr = _rows(decoder.batch_size, *columns)
    point = _placed((np.zeros(3, np.uint32), np.float32(0)))
    yield "send", trials.send_program.lower(code, AWGN(), *point, index, message)
    yield "whole messages", (decoding := _decoding(decoder, "stream"))
    result = _placed(decoding.out_info, devices.BATCH)
    yield "judge", outcomes.judge.lower(code, True, message, word, llr, result)


def _link_steps(decoder: Any) -> tuple[Callable[..., Any], tuple[Any, ...]]:
    """A function that lowers a step of a link, and the trigram and cursor that each step takes."""
    memory = decoder.memory

    def lowered(function: Callable[..., Any], static: tuple[Any, ...], *arguments: Any) -> Any:
        bound: Any = search.bind(decoder.lm, function, *static)
        return bound.func.lower(*_placed((*bound.args, memory.state, *arguments), alone=True))

    trigram = refit.of_memory(decoder.trigram, memory.latest, 0)
    return lowered, (trigram, LinkModel(decoder.lm, memory.state, trigram).start(1))


def _stream() -> Traced:
    """The programs with which `adaptive` decodes whole messages, one block at a time."""
    decoder = Adaptive(code := get_code(_CODE))
    (lowered, at), size = _link_steps(decoder), code.message_bytes
    llr, data, before = np.zeros(code.n, np.float32), np.zeros(size, np.int32), None
    for stage in range(decoder.effort + 2):
        found = lowered(search.one_stage, (code, decoder.effort, stage), *at, llr, before)
        yield f"stage {stage}", found
        before = found.out_info[1]
    run = np.tile(llr, (learner.RUN_BLOCKS, 1)), np.int32(0), np.zeros(3, np.float32)
    yield "clear run", lowered(search.clear_run, (code, decoder.effort), *at, *run)
    yield "learn", lowered(LinkModel.read, (), *at, data, np.ones(size, bool))
    pair = (np.tile(data, (count, 1)) for count in (search.CANDIDATES, search.FOLLOWERS))
    yield "lookahead", lowered(search.follow, (code,), *at, *pair, llr)
    yield "message ends", lowered(LinkModel.message_end, (), *at, data)


def _mode(name: str) -> Traced:
    """The programs that a mode lists in its own `programs.py`, on one device."""
    module = importlib.import_module(f"semosd_jax.modes.{name}.programs")
    return module.lowered(functools.partial(_placed, alone=True))


def _update(recipe: step.Recipe, model: Any, *widths: int) -> Any:
    """A training step, whose batch has arrays of these widths: two inputs, then the targets."""
    parts: Any = nnx.split(model, recipe.trains, ...)
    graph, weights, frozen = parts
    state = step.TrainState(weights, jax.eval_shape(step.make_optimizer(recipe).init, weights))
    rows = recipe.batch_size // devices.mesh().size
    first, second, *rest = _rows(rows, *(((width,), np.int32) for width in widths))
    arguments = _placed(state), _placed(frozen), batches.Examples((first, second), *rest)
    return step.update_program(graph, recipe).lower(*arguments, _placed(0))


def _training() -> Traced:
    """One training step of the paper's recipe, at ByT5-small's size."""
    model = plan.unfilled_denoiser(T5Config())
    widths = model.config.context_bytes, batches.BLOCK_BYTES, batches.BLOCK_BYTES
    yield "ByT5-small", _update(plan.FINE_TUNING, model, *widths)


def _pretrained() -> Traced:
    """The programs that run a pretrained causal model, at SmolLM2-135M's size."""
    lm, code = unfilled.smollm2(), get_code(_CODE)
    yield "map", _decoding(decoder := MAP(code, lm=lm))
    block = (
        np.zeros((1, code.k), np.uint8),
        np.zeros((1, code.n), np.float32),
        make_context(b"")[None],
    )
    yield "score", score_flat.lower(*_placed((decoder, *block), alone=True))
    lowered, at = _link_steps(Adaptive(code))
    found = lowered(search.one_stage, (code, 0, 0), *at, np.zeros(code.n, np.float32)).out_info[1]
    yield "stream", lowered(search.consulted, (code,), *at, make_context(b""), lm, found)
    adapted = nnx.eval_shape(lambda: lm.transformer.with_lora(plan.LORA.lora_rank or 0, 0))
    yield "LoRA step", _update(plan.LORA, adapted, *[token_rows.ROW_TOKENS] * 4)


_DECODERS: dict[str, Callable[[Any], Decoder]] = {
    "bm": BM,
    "osd": lambda code: OSD(code, 3),
    "bm_first": lambda code: BMFirst(OSD(code, 2)),
    "semosd": SemOSD,
    "map": MAP,
    "trellis": lambda code: MAP(get_code(f"conv{code.k}")),
    "crc": lambda code: checking_crc(OSD(code.with_crc(16), 2)),
    "adaptive": Adaptive,
    "fields": lambda code: FieldMAP(code, UniformPrior(4)),
}
PROGRAMS: dict[str, Callable[[], Traced]] = {
    **{name: functools.partial(_decoder, make) for name, make in _DECODERS.items()},
    "stream": _stream,
    **{name: functools.partial(_mode, name) for name in _MODES},
    "sweep": _sweep,
    "training": _training,
    "pretrained": _pretrained,
}
