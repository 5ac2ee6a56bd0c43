"""The programs that the commands run, at their default sizes, traced from shapes alone."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array

from semosd_jax import AWGN, BM, MAP, OSD, Adaptive, BMFirst, Decoder, FieldMAP, Proposals, SemOSD
from semosd_jax.codes.names import get_code
from semosd_jax.decoders.adaptive import search
from semosd_jax.decoders.adaptive.model import LinkModel
from semosd_jax.link import learner, refit
from semosd_jax.modes.ft8 import protocol
from semosd_jax.modes.ft8.history.memory import Memory as BandMemory
from semosd_jax.modes.ft8.modem import baseband, subtraction, wandering, waveform
from semosd_jax.modes.ft8.modem.search import scores
from semosd_jax.modes.ft8.prior.forecast import forecast
from semosd_jax.modes.ft8.receiver import detection
from semosd_jax.montecarlo import trials
from semosd_jax.montecarlo.runners import engine, outcomes
from semosd_jax.priors.t5 import T5Config
from semosd_jax.runtime import devices
from semosd_jax.text.blocks import CONTEXT_BYTES
from semosd_jax.training import batches, loop, plan, step

Traced = Iterator[tuple[str, Any]]  # Each program's name, and what `lower` gave.

_CODE = "rs16_8"


def _placed(tree: Any, spec: jax.P = devices.EVERYWHERE, *, alone: bool = False) -> Any:
    """The shapes of some arrays, laid out over all devices or `alone` on the first."""
    mesh = devices.mesh()
    mesh = jax.sharding.Mesh(mesh.devices[:1], mesh.axis_names) if alone else mesh
    sharding = jax.NamedSharding(mesh, spec)
    shapes = jax.eval_shape(lambda x: x, tree)
    return jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), shapes)


def _rows(count: int, *columns: tuple[tuple[int, ...], Any]) -> Any:
    """A batch of `count` rows a device, from each array's other axes and type."""
    rows = count * devices.mesh().size
    shapes = [jax.ShapeDtypeStruct((rows, *shape), dtype) for shape, dtype in columns]
    return _placed(shapes, devices.BATCH)


def _decoding(decoder: Decoder, context: str = "clean") -> Any:
    columns = ((decoder.code.n,), np.float32), ((CONTEXT_BYTES,), np.int32), ((), bool)
    inputs = _rows(decoder.batch_size, *columns)
    return engine.program(decoder, context).lower(_placed(decoder), *inputs)


class _Uniform:
    """The simplest `FieldPrior`."""

    def log_prob(self, messages: Array) -> Array:
        return jnp.zeros(len(messages))

    def propose(self, llr: Array) -> Proposals:
        return Proposals(jnp.zeros((0, len(llr))), jnp.zeros((4, len(llr))), jnp.zeros(4))


def _decoder(make: Callable[[Any], Decoder]) -> Traced:
    decoder = make(get_code(_CODE))
    yield f"{decoder.batch_size:,} blocks", _decoding(decoder)


def _sweep() -> Traced:
    """What surrounds a decoder in a sweep's step."""
    decoder = OSD(code := get_code(_CODE), 2)
    columns = ((), np.uint32), ((code.k,), np.uint8), ((code.n,), np.uint8), ((code.n,), np.float32)
    index, message, word, llr = _rows(decoder.batch_size, *columns)
    point = _placed((np.zeros(3, np.uint32), np.float32(0)))
    yield "send", trials.send_program.lower(code, AWGN(), *point, index, message)
    yield "whole messages", (decoding := _decoding(decoder, "stream"))
    result = _placed(decoding.out_info, devices.BATCH)
    yield "judge", outcomes.judge.lower(code, True, message, word, llr, result)


def _stream() -> Traced:
    """`adaptive` on whole messages, one block at a time."""
    decoder = Adaptive(code := get_code(_CODE))
    own, memory, size = decoder.settings, decoder.memory, code.message_bytes
    assert memory is not None

    def lowered(function: Callable[..., Any], static: tuple[Any, ...], *arguments: Any) -> Any:
        bound: Any = search.bind(own.lm, function, *static)
        return bound.func.lower(*_placed((*bound.args, memory.lessons, *arguments), alone=True))

    at = refit.of_memory(own.trigram, memory.latest, 0), LinkModel(own.lm, memory.lessons).start(1)
    llr, data, before = np.zeros(code.n, np.float32), np.zeros(size, np.int32), None
    for stage in range(own.effort + 2):
        found = lowered(search.one_stage, (code, own.effort, stage), *at, llr, before)
        yield f"stage {stage}", found
        before = found.out_info[1]
    run = np.tile(llr, (learner.RUN_BLOCKS, 1)), np.int32(0), np.zeros(3, np.float32)
    yield "clear run", lowered(search.clear_run, (code, own.effort), *at, *run)
    yield "learn", lowered(LinkModel.read, (), *at, data, np.ones(size, bool))
    pair = (np.tile(data, (count, 1)) for count in (search.CANDIDATES, search.FOLLOWERS))
    yield "lookahead", lowered(search.follow, (code,), *at, *pair, llr)
    yield "message ends", lowered(LinkModel.boundary, (), at[1], data)


def _ft8() -> Traced:
    spectrum = baseband.spectrum_of(np.zeros(protocol.SAMPLE_RATE), protocol.SAMPLE_RATE)
    band, fit = forecast(BandMemory.empty(), 0.0), subtraction.unfitted(1000.0, 0.0)
    tones, place = waveform.tones(np.zeros(77, np.uint8)), (fit.frequency_hz, fit.dt_s)
    for name, function, arguments in (
        ("search", scores, (band,)),
        ("examine", detection.examine, (*place, band, np.False_, np.False_)),
        ("track", wandering.track, (tones, *place)),
        ("subtract", subtraction.refit, (tones, fit)),
        ("put back", subtraction.put_back, (fit,)),
    ):
        with jax.default_matmul_precision("highest"):
            lowered = function.lower(*_placed((spectrum, *arguments), alone=True))
        yield name, lowered


def _training() -> Traced:
    """The paper's recipe on ByT5-small."""
    recipe, model = plan.FINE_TUNING, plan.unfilled_denoiser(T5Config())
    parts: Any = nnx.split(model, recipe.trains, ...)
    graph, weights, frozen = parts
    state = step.TrainState(weights, jax.eval_shape(step.make_optimizer(recipe).init, weights))
    widths = model.config.context_bytes, batches.BLOCK_BYTES, batches.BLOCK_BYTES
    rows = recipe.batch_size // devices.mesh().size
    context, noisy, target = _rows(rows, *(((width,), np.int32) for width in widths))
    arguments = _placed(state), _placed(frozen), batches.Batch((context, noisy), target), _placed(0)
    yield "ByT5-small", loop.update_program(graph, recipe).lower(*arguments)


_DECODERS: dict[str, Callable[[Any], Decoder]] = {
    "bm": BM,
    "osd": lambda code: OSD(code, 3),
    "bm_first": lambda code: BMFirst(OSD(code, 2)),
    "semosd": SemOSD,
    "map": MAP,
    "adaptive": Adaptive,
    "fields": lambda code: FieldMAP(code, _Uniform()),
}
PROGRAMS: dict[str, Callable[[], Traced]] = {
    **{name: functools.partial(_decoder, make) for name, make in _DECODERS.items()},
    "stream": _stream,
    "ft8": _ft8,
    "sweep": _sweep,
    "training": _training,
}
