"""A digest of a user's decoder or channel: what it is made of, and what it does on fixed blocks.

Its source and settings show an edit that changes few blocks. Its output shows an edit to anything
that it only refers to, such as a helper, a global or a model in another library.
"""

import ast
import contextlib
import functools
import inspect
import textwrap
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from typing import Any

import jax
import numpy as np

from semosd_jax.decoders.base import Decoder
from semosd_jax.montecarlo import identity
from semosd_jax.montecarlo.results.tally import MAX_BLOCKS, Limits, Tally
from semosd_jax.montecarlo.runners import protocol
from semosd_jax.montecarlo.trials import Trials, send_program

VERSION = "digest-2"  # Digests of two versions cannot be compared.
_POINTS_DB = (-2.0, 4.0)
_BLOCKS = {"clean": 256, "decoded": 128, "stream": 128}  # At each point, by context.
_TEXTS = (b"A man is playing a guitar.", b"T=21.5;id=07 {OK}", b"Stra\xc3\x9fe \x01\xff")
# Where a closure's cell, a method, a property and a partial keep their parts.
_PARTS = ("cell_contents", "__func__", "__self__", "fget", "func", "args", "keywords")


def of_decoder(
    decoder: Decoder, trials: Trials, runner_at: Callable[[float], protocol.Runner]
) -> str:
    """`runner_at` gives the sweep's own runner for an Eb/N0, so nothing more is compiled."""

    def counts(ebn0_db: float) -> tuple[float, ...]:
        limits = Limits(MAX_BLOCKS, _BLOCKS[trials.context], 0)
        *_, (tally, _) = protocol.run(runner_at(ebn0_db), trials, Tally(), limits)
        return tally.block_errors, tally.bit_errors, round(tally.expected_errors, 2)

    parts = list(_contents(decoder, {}))
    with contextlib.suppress(Exception):  # The sweep raises it, if it happens at its own points.
        found = [counts(ebn0_db) for ebn0_db in _POINTS_DB]
        if counts(_POINTS_DB[0]) == found[0]:  # A random output would tell nothing.
            parts.append(repr(found))
        if rescore := getattr(decoder, "rescore", None):  # Too few blocks reach it to show an edit.
            parts.append(f"{np.sum(rescore(list(_TEXTS), False)):.2f}")
    return identity.digest(*parts)


def of_channel(trials: Trials) -> str:
    """LLRs enter by their signs and their mean size, which rounding errors leave alone."""
    parts = list(_contents(trials.channel, {}))
    # Or the sweep might send with a global's earlier value.
    send_program.clear_cache()  # type: ignore[attr-defined]
    with contextlib.suppress(Exception):
        for ebn0_db in _POINTS_DB:
            llr = trials.blocks(ebn0_db, 0, _BLOCKS["clean"])[1].astype(float)
            parts += [identity.digest(llr < 0), f"{np.arctan(np.abs(llr)).mean():.4f}"]
    return identity.digest(*parts)


def _contents(value: Any, seen: dict[int, Any], is_nested: bool = False) -> Iterator[str]:
    """The source, numbers, text and arrays that `value` holds. What cannot be read is left out.

    Of a plain object inside another only a pytree's leaves count, so no library is entered.
    """
    with contextlib.suppress(Exception):
        package, inner = type(value).__module__.partition(".")[0], list[Any]()
        if identity.FOREIGN not in (text := identity.describe(value)):
            yield f"{text};"
        elif isinstance(value, np.ndarray | jax.Array) and value.dtype != object:
            yield identity.digest(str(value.shape), value)
        elif id(value) in seen:
            return
        elif inspect.isfunction(own := inspect.unwrap(value)):
            if not str(own.__module__).startswith("semosd_jax."):
                inner = [_source(own), own.__defaults__, own.__kwdefaults__, own.__closure__]
        elif isinstance(value, dict | list | tuple | bytes):
            inner = list(value.items() if isinstance(value, dict) else value)
        elif package in ("builtins", "functools"):
            inner = [getattr(value, name, None) for name in _PARTS]
        elif package == "semosd_jax" or isinstance(value, Decoder) or is_dataclass(value):
            inner = list(_members(value))
        else:
            inner, is_nested = jax.tree.leaves(value) if is_nested else list(_members(value)), True
        seen[id(value)] = value
        for part in inner:
            yield from _contents(part, seen, is_nested)


def _members(value: Any) -> Iterator[Any]:
    """Its attributes and methods, less those that Python adds or caches."""
    for name, member in inspect.getmembers_static(value):
        is_cached = isinstance(getattr(type(value), name, None), functools.cached_property)
        if inspect.isfunction(member) or not (name.startswith("__") or is_cached):
            yield getattr(value, name, None) if inspect.ismemberdescriptor(member) else member


def _source(function: Any) -> str:
    """Without comments and docstrings. Of a lambda, or with no source, its names and literals."""
    with contextlib.suppress(OSError, SyntaxError):
        if function.__name__ != "<lambda>":  # Its source would be all of the line that it is on.
            tree = ast.parse(textwrap.dedent(inspect.getsource(function)))
            for node in ast.walk(tree):
                if isinstance(node, ast.FunctionDef) and ast.get_docstring(node):
                    del node.body[0]
            return ast.unparse(tree)
    return " ".join(
        map(identity.describe, function.__code__.co_names + function.__code__.co_consts)
    )
