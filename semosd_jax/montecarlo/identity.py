"""All that decides a count, recorded so that a folder never adds up counts of unlike runs.

Our own decoders are described by their settings. A user's decoder or channel gets a digest of its
source and attributes, which shows an edit that changes few blocks, and of its output on fixed
blocks, which shows an edit to what it only refers to: a helper, a global, another library's model.

An edit is missed if it leaves those blocks' counts alone, or if the decoder's output is random. A
new Python, library or machine can change a digest too, which `folder.py` tells from an edit.
"""

import ast
import contextlib
import dataclasses
import functools
import hashlib
import inspect
import textwrap
from collections import deque
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from semosd_jax.channels import names
from semosd_jax.channels.gilbert_elliott import GilbertElliott
from semosd_jax.channels.qam import BlockFading
from semosd_jax.decoders.base import Decoder
from semosd_jax.link.memory import Memory
from semosd_jax.montecarlo.results import run_file
from semosd_jax.montecarlo.results.tally import MAX_BLOCKS, Limits, Tally
from semosd_jax.montecarlo.runners import counting
from semosd_jax.montecarlo.trials import Trials, send_program
from semosd_jax.priors import weights
from semosd_jax.priors.pretrained.transformer import Transformer
from semosd_jax.priors.pretrained.vocabulary import Vocabulary
from semosd_jax.priors.trigram import Trigram

# The flags that a command gives all its decoders alike. In a program each decoder has its own.
DECODER_FLAGS = ("order", "alpha", "omega", "top_t", "search", "bm_first", "effort")
# The settings that are left out while they have these values.
UNRECORDED = {"method": "plain", "modulation": "bpsk", "bits_per_symbol": 1} | dict.fromkeys(
    ("coherence", "harq", "nack", "min_confidence", "metrics")
)
# Raise it when unedited code gets another digest, as when `Decoder` or `Code` changes members.
DIGEST_VERSION = "digest-5"
_FOREIGN = "<your own>"
_PROBE_DB = (-2.0, 4.0)
_PROBE_BLOCKS = {"clean": 256, "decoded": 128, "stream": 128}  # At each point, by context.
# Where a closure's cell, a method, a property and a partial keep their parts.
_PARTS = ("cell_contents", "__func__", "__self__", "fget", "func", "args", "keywords")


def run_settings(trials: Trials) -> dict[str, Any]:
    """`Results.settings` for these trials. A command's default folder is named by their `repr`."""
    code, corpus, channel = trials.code, trials.corpus, trials.channel
    known, modulation = names.name_of(channel), names.modulation_of(channel)
    settings = {
        "code": code.name,
        "code_digest": code.digest,
        "n": code.n,
        "k": code.k,
        "corpus": Path(corpus.name).name if corpus else "random",
        "corpus_digest": corpus.digest if corpus else "random",
        "channel": known or getattr(channel, "__name__", type(channel).__name__),
        **dataclasses.asdict(channel if isinstance(channel, GilbertElliott) else GilbertElliott()),
        **dict.fromkeys(DECODER_FLAGS),
        "context": trials.context,
        "seed": int(trials.seed),
        "sentence_bytes": None,
        "sbert": None,
    }
    if not known:
        settings["channel_digest"] = _channel_digest(trials)
    more = {"modulation": modulation or "bpsk", "bits_per_symbol": names.bits_per_symbol(channel)}
    if isinstance(channel, BlockFading):
        more["coherence"] = channel.coherence and int(channel.coherence)
    more |= trials.harq.settings if trials.harq else {}
    return settings | {name: value for name, value in more.items() if value != UNRECORDED[name]}


def stored_entry(
    decoder: Decoder, trials: Trials, runner_at: Callable[[float], counting.Runner]
) -> dict[str, str]:
    """What a folder records of a decoder: its revision, its settings and the versions that ran it.

    `runner_at` gives the sweep's own runner for an Eb/N0, so that nothing more is compiled.
    """
    now, revision, settings = run_file.environment(), str(decoder.revision), describe(decoder)
    if _FOREIGN in settings:
        revision += f"-{_decoder_digest(decoder, trials, runner_at)}"
    made_with = " ".join([*now["versions"].values(), now["devices"]["kind"], DIGEST_VERSION])
    return {"revision": revision, "made_with": made_with, "settings": settings}


def describe(value: Any) -> str:
    """One of our decoders or models as text, with digests for weights and memory."""
    if value is None or isinstance(value, bool | int | float | str | np.number):
        return str(value)
    if isinstance(value, weights.CausalModel | weights.Denoiser | Transformer):
        return weights.digest(value)
    if isinstance(value, Trigram):
        return digest(*jax.tree.leaves(value))
    if isinstance(value, Vocabulary):
        return digest(value.starts_with, value.token, value.separator)
    if isinstance(value, Memory):  # Its whole numbers, which no hardware rounds differently.
        return digest(value.latest, value.learnt, value.state.counts.rows[:, -2:])
    if not (type(value).__module__.startswith("semosd_jax.") and dataclasses.is_dataclass(value)):
        return _FOREIGN
    shown = (field.name for field in dataclasses.fields(value) if field.compare)
    parts = (f"{name}={describe(getattr(value, name))}" for name in shown if name != "code")
    return f"{type(value).__name__}({', '.join(parts)})"


def digest(*parts: Any) -> str:
    """A short hash of strings and arrays."""
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part.encode() if isinstance(part, str) else np.asarray(part).tobytes())
    return hashed.hexdigest()[:8]


def _decoder_digest(
    decoder: Decoder, trials: Trials, runner_at: Callable[[float], counting.Runner]
) -> str:
    """A hash of a user's decoder and of its counts on fixed blocks."""

    def counts(ebn0_db: float) -> tuple[float, ...]:
        limits = Limits(MAX_BLOCKS, _PROBE_BLOCKS[trials.context], 0)
        (tally, *_) = deque(counting.run(runner_at(ebn0_db), trials, Tally(), limits), 1)[0]
        return tally.block_errors, tally.bit_errors, round(tally.expected_errors, 2)

    parts = list(_contents(decoder, {}))
    with contextlib.suppress(Exception):  # The sweep raises it, if it happens at its own points.
        found = [counts(ebn0_db) for ebn0_db in _PROBE_DB]
        if counts(_PROBE_DB[0]) == found[0]:  # A random output would tell nothing.
            parts.append(repr(found))
    return digest(*parts)


def _channel_digest(trials: Trials) -> str:
    """A hash of a user's channel and of its LLRs' signs and mean size, which survive rounding."""
    parts = list(_contents(trials.channel, {}))
    # A program that was compiled earlier may hold a global's old value.
    send_program.clear_cache()  # type: ignore[attr-defined]
    with contextlib.suppress(Exception):
        for ebn0_db in _PROBE_DB:
            llr = trials.blocks(ebn0_db, 0, _PROBE_BLOCKS["clean"])[1].astype(float)
            parts += [digest(llr < 0), f"{np.arctan(np.abs(llr)).mean():.4f}"]
    return digest(*parts)


def _contents(value: Any, seen: dict[int, Any], is_nested: bool = False) -> Iterator[str]:
    """The source, numbers, text and arrays that `value` holds. What cannot be read is left out.

    Of a plain object inside another only a pytree's leaves count, so no library is entered.
    """
    with contextlib.suppress(Exception):
        package, inner = type(value).__module__.partition(".")[0], list[Any]()
        if _FOREIGN not in (text := describe(value)):
            yield f"{text};"
        elif isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
            yield digest(str(value.shape), value)
        elif id(value) in seen:
            return
        elif inspect.isfunction(bare := inspect.unwrap(value)):
            if not str(bare.__module__).startswith("semosd_jax."):
                inner = [_source(bare), bare.__defaults__, bare.__kwdefaults__, bare.__closure__]
        elif isinstance(value, dict | list | tuple | bytes):
            inner = list(value.items() if isinstance(value, dict) else value)
        elif package in ("builtins", "functools"):
            inner = [getattr(value, name, None) for name in _PARTS]
        elif (
            package == "semosd_jax" or isinstance(value, Decoder) or dataclasses.is_dataclass(value)
        ):
            inner = list(_members(value))
        else:
            inner, is_nested = jax.tree.leaves(value) if is_nested else list(_members(value)), True
        seen[id(value)] = value
        for part in inner:
            yield from _contents(part, seen, is_nested)


def _members(value: Any) -> Iterator[Any]:
    """An object's attributes and methods, but for those that Python adds or caches."""
    for name, member in inspect.getmembers_static(value):
        is_cached = isinstance(getattr(type(value), name, None), functools.cached_property)
        if inspect.isfunction(member) or not (name.startswith("__") or is_cached):
            yield getattr(value, name, None) if inspect.ismemberdescriptor(member) else member


def _source(function: Any) -> str:
    """A function's source without comments and docstrings, or else its names and literals."""
    with contextlib.suppress(OSError, SyntaxError):
        if function.__name__ != "<lambda>":  # Its source would be all of the line that it is on.
            tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
            for node in ast.walk(tree):
                if isinstance(node, ast.FunctionDef) and ast.get_docstring(node):
                    del node.body[0]
            return ast.unparse(tree)
    return " ".join(map(describe, function.__code__.co_names + function.__code__.co_consts))
