"""Audio on a pipe. A thread reads it, so that the program that writes never has to wait."""

import collections
import io
import os
import secrets
import threading
import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import soundfile

from semosd_jax.errors import InputError, check_choice, check_integer
from semosd_jax.io import files
from semosd_jax.station import audio
from semosd_jax.station.audio import Audio, AudioRules

FORMATS = {"uint8": "PCM_U8", "int8": "PCM_S8", "int16": "PCM_16", "int24": "PCM_24"}
FORMATS |= {"int32": "PCM_32", "float32": "FLOAT", "float64": "DOUBLE"}
MAX_WAITING_BYTES = 64 * 2**20  # Then the writer waits. It is 47 minutes of 16 bits at 12 kHz.

_NAME = "the pipe"
_POLL_S = 0.05
_HEADER_BYTES = 4096
_PACKED = {b"fLaC": "FLAC", b"OggS": "Ogg", b"ID3\x03": "MP3", b"ID3\x04": "MP3"}
_RECORDING_AHEAD_S = 30.0  # Audio this far ahead of the clock is a recording.
_MOST_DRIFT = 0.002  # Of a sound card. Audio that gains more on the clock is timed by its samples.


class RawFormat(NamedTuple):
    """The format of little-endian samples with no header."""

    sample_rate: int
    sample_format: str = "int16"
    channels: int = 1

    def check(self, piece_s: float) -> None:
        """Raises unless pieces of so many seconds can be read in this format."""
        check_integer("the sample rate", self.sample_rate, audio.LOWEST_RATE, audio.HIGHEST_RATE)
        check_choice("sample format", self.sample_format, tuple(FORMATS))
        check_integer("the number of channels", self.channels, 1, 64)
        size = round(piece_s * self.sample_rate) * self.frame_bytes
        files.check_limit(f"{piece_s:g} s of {_NAME}", size, MAX_WAITING_BYTES)

    @property
    def frame_bytes(self) -> int:
        """The bytes of one sample of every channel."""
        return self.channels * int(self.sample_format.lstrip("uintfloa")) // 8

    def frames(self, data: bytes) -> np.ndarray:
        """Raw bytes as a row for each sample and a column for each channel, at full scale 1."""
        form = {"format": "RAW", "subtype": FORMATS[self.sample_format], "endian": "LITTLE"}
        form |= {"samplerate": self.sample_rate, "channels": self.channels}  # type: ignore[dict-item]
        return soundfile.read(io.BytesIO(data), dtype="float32", always_2d=True, **form)[0]


class Pipe:
    """Starts to read a file descriptor at once. A WAV header takes the place of `layout`.

    Attributes:
      is_live: The audio comes at its own pace. That is known from the first piece on.
    """

    def __init__(
        self, descriptor: int, layout: RawFormat, rules: AudioRules, channel: int | None = None
    ) -> None:
        layout.check(rules.piece_s)
        self._layout, self._rules, self._channel = layout, rules, channel
        self._data, self._changed, self._ended = bytearray(), threading.Condition(), False
        self._received, self._began, self.is_live = 0, 0.0, False
        # The bytes received in all and the system's time, at each recent read.
        self._reads = collections.deque[tuple[int, float]](maxlen=4096)
        threading.Thread(target=self._read, args=(descriptor,), daemon=True).start()

    def _read(self, descriptor: int) -> None:
        while not self._ended:
            try:
                data = os.read(descriptor, 2**16)
            except BlockingIOError:
                time.sleep(_POLL_S)
                continue
            except OSError:
                data = b""
            with self._changed:
                self._data += data
                self._received, self._ended = self._received + len(data), self._ended or not data
                if data:
                    self._reads.append((self._received, time.time()))
                    self._began = self._began or time.time()
                self._changed.notify_all()
                self._changed.wait_for(lambda: len(self._data) < MAX_WAITING_BYTES or self._ended)

    def close(self) -> None:
        """Takes in no more. The pieces end after what has come."""
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def pieces(self) -> Iterator[Audio | None]:
        """The audio, and None while it waits for more. Only live audio gets the system's time."""
        yield from self._until(_HEADER_BYTES)
        layout = self._read_header()
        rate, second = layout.sample_rate, layout.sample_rate * layout.frame_bytes
        most = round(self._rules.piece_s * rate) * layout.frame_bytes
        picker = audio.ChannelPicker(self._channel, layout.channels, _NAME)
        yield from self._until(most)
        if (seconds := len(self._data) / second) < self._rules.shortest_s:
            raise InputError(f"{_NAME} ended after {seconds:.1f} s of audio at {rate:,} Hz")
        with self._changed:
            taken = self._received - len(self._data)  # The header.
        is_live = self.is_live = self._is_live(second)
        first = bytes(self._data[:most])
        is_unique = not is_live and np.ptp(layout.frames(first), 0).any()  # Silence is not.
        source = audio.fingerprint(first) if is_unique else secrets.token_hex(8)
        began = self._origin(second)
        while True:
            yield from self._until(second // 10)
            with self._changed:
                count = min(len(self._data), most)
                data = bytes(self._data[: count - count % layout.frame_bytes])
                del self._data[: len(data)]
                self._changed.notify_all()
            if not data:
                return
            start, counted_s = None, taken / second
            if is_live:
                start = max(began - _MOST_DRIFT * counted_s, self._origin(second)) + counted_s
            yield Audio(picker.pick(layout.frames(data)), rate, start, 0.0, source, is_live, True)
            taken += len(data)

    def _until(self, count: int) -> Iterator[None]:
        """Yields None until so many bytes are waiting, or the pipe has ended."""

        def is_there() -> bool:
            return self._ended or len(self._data) >= count

        while not is_there():
            yield None
            with self._changed:
                self._changed.wait_for(is_there, _POLL_S)

    def _origin(self, second: int) -> float:
        """When the stream began, by the least delayed recent read. Lost audio makes it later."""
        with self._changed:
            reads = list(self._reads)
        recent = reads[-1][1] - self._rules.piece_s
        return min(at - count / second for count, at in reads if at > recent)

    def _is_live(self, second: int) -> bool:
        """Whether audio of so many bytes a second comes no faster than the clock runs."""
        buffered_s = self._rules.piece_s / 3  # A live source is ahead by what its buffers held.

        def ahead_s() -> float:
            return self._received / second - (self._reads[-1][1] - self._began)

        def is_recording() -> bool:
            has_all = self._ended or len(self._data) >= MAX_WAITING_BYTES
            return ahead_s() > (buffered_s if has_all else _RECORDING_AHEAD_S)

        with self._changed:
            return not self._changed.wait_for(is_recording, 0.5 * (ahead_s() > buffered_s))

    def _read_header(self) -> RawFormat:
        """Takes a WAV header off the data, if there is one, and returns the samples' format."""
        head = bytes(self._data[:_HEADER_BYTES])
        if kind := _PACKED.get(head[:4]):
            raise InputError(f"{_NAME} holds {kind}: pipe raw samples or WAV, or name the file")
        if head[:4] not in (b"RIFF", b"RF64"):
            return self._layout
        try:
            with soundfile.SoundFile(stream := io.BytesIO(head)) as sound:
                name = {subtype: name for name, subtype in FORMATS.items()}.get(sound.subtype)
                layout = RawFormat(sound.samplerate, name or sound.subtype, sound.channels)
                start = stream.tell()
        except soundfile.LibsndfileError as error:
            raise InputError(f"{_NAME} has a damaged WAV header: {error.error_string}") from None
        layout.check(self._rules.piece_s)
        with self._changed:
            del self._data[:start]
        return layout
