"""A user's own decoder or channel, named as `module:name`."""

import contextlib
import functools
import importlib
import inspect
import os
import re
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from semosd_jax.channels.bpsk import Channel
from semosd_jax.codes.linear import Code
from semosd_jax.decoders.base import Decoder, decode_flat
from semosd_jax.errors import InputError, summary
from semosd_jax.link.learning import Learning
from semosd_jax.text.blocks import CONTEXT_BYTES


@contextlib.contextmanager
def _blamed(spec: str) -> Iterator[None]:
    """Turns whatever the user's code raises into one line, with the place in their file."""
    try:
        yield
    except Exception as error:
        module = spec.partition(":")[0].removesuffix(".py").rpartition(".")[2]
        frames = traceback.extract_tb(error.__traceback__)
        own = [
            f"{Path(f.filename).name}, line {f.lineno}: "
            for f in frames
            if Path(f.filename).stem == module
        ]
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        raise InputError(f"{spec}: {''.join(own[-1:])}{kind}{summary(error)}") from None


def _find(spec: str) -> Any:
    """Imports the function, class or decoder that `module:name` names."""
    if not (match := re.fullmatch(r"(\w+(?:\.\w+)*?)(?:\.py)?:(\w+(?:\.\w+)*)", spec)):
        raise InputError("write module:name, for a module in the working folder or installed")
    if os.getcwd() not in sys.path:  # `python -m` puts it there, and the `semosd` command does not.
        sys.path.insert(0, os.getcwd())
    importlib.invalidate_caches()
    found = functools.reduce(getattr, match[2].split("."), importlib.import_module(match[1]))
    if not callable(found):
        raise InputError(f"it is a {type(found).__name__}, which cannot be called")
    return found


def load_decoder(spec: str, code: Code) -> Decoder:
    """The decoder that `module:name` is or makes of the code, tried once so mistakes show now."""
    with _blamed(spec):
        found = _find(spec)
        decoder = found if isinstance(found, Decoder) else found(code)
        if not isinstance(decoder, Decoder):
            raise InputError(
                f"called with the code it returned a {type(decoder).__name__}, not a Decoder: "
                "return so.as_decoder(code, function)"
            )
        if decoder.code != code:
            raise InputError(f"it decodes {decoder.code}, not {code}")
        block = np.zeros((1, code.n), np.float32), np.zeros((1, CONTEXT_BYTES), np.int32)
        if isinstance(decoder, Learning):
            decoder.decode_message(block[0] + 9)
        else:
            jax.eval_shape(decode_flat, decoder, *block)
        return decoder


def load_channel(spec: str, code: Code) -> Channel:
    """The channel that `module:name` is, or makes if it is a class, with its shape checked."""
    with _blamed(spec):
        found = _find(spec)
        channel: Any = found() if inspect.isclass(found) else found
        inputs = jax.random.key(0), np.zeros(code.n, np.uint8), np.float32(1)
        llr = jax.eval_shape(lambda *x: channel(*x), *inputs)
        if getattr(llr, "shape", None) != (code.n,):
            raise InputError(
                "a channel takes (key, bits, variance) and returns an LLR for each bit"
            )
        return channel
