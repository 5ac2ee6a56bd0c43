"""Another demodulator's symbols, from files or a pipe, as a station's pieces."""

import os
import secrets
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from semosd_jax.errors import InputError, check_integer
from semosd_jax.io import files
from semosd_jax.io.soft_values.captures import read_capture
from semosd_jax.modes.packet.protocol import SYMBOLS
from semosd_jax.station.audio import Audio, fingerprint

_LEAST, _KNOWN_BY = 128, 4096  # In symbols. A pipe whose first read gives fewer is live.


class SymbolSource:
    """In place of an `AudioSource`: files in any format of a capture, or `-` for standard input."""

    watched = None

    def __init__(
        self,
        given: Any,
        sample_rate: int = SYMBOLS.baud,
        sample_format: str | None = None,
        **others: Any,
    ) -> None:
        if others:
            raise InputError(f"{next(iter(others))} is for audio, and not for symbols")
        check_integer("sample_rate", sample_rate, *SYMBOLS.rates)
        self._paths = [given] if isinstance(given, str | os.PathLike) else list(given)
        if not all(isinstance(path, str | os.PathLike) for path in self._paths):
            raise InputError("a Station reads symbols from files: give an array to decode")
        self._paths = [path if path == "-" else files.existing_file(path) for path in self._paths]
        self._rate, self._format, self.pipe = sample_rate, sample_format, "-" in self._paths

    def pieces(
        self, _catalogue: Any, _is_done: Any, on_error: Callable[..., Any]
    ) -> Iterator[Audio]:
        """See `AudioSource`."""
        for path in self._paths:
            name, source = "" if path == "-" else Path(path).name, ""
            try:
                for chunk in read_capture(
                    path, _LEAST, sample_format=self._format, row=1, bits=True
                ):
                    if not source:
                        is_live = path == "-" and len(chunk.values) < _KNOWN_BY
                        own = os.fsencode(name) + chunk.values[:_KNOWN_BY].tobytes()
                        source = secrets.token_hex(8) if is_live else fingerprint(own)
                    yield Audio(chunk.values, self._rate, source=source, live=is_live, name=name)
            except InputError as error:
                on_error(error)

    def drain(self) -> bool:
        """See `AudioSource`. Nothing is read ahead."""
        return False
