"""Audio files of any length, read piece by piece, with what their names and headers say."""

import contextlib
import hashlib
import os
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from jaxtyping import Float

from semosd_jax.errors import InputError, check_integer
from semosd_jax.io import files
from semosd_jax.modes.ft8.interop.logs import SLOT_S
from semosd_jax.station.audio_catalogue import Catalogue, Entry
from semosd_jax.station.audio_names import read_name, time_order

SUFFIXES = (
    ".wav",
    ".flac",
    ".ogg",
    ".opus",
    ".mp3",
    ".aif",
    ".aiff",
    ".au",
    ".caf",
    ".w64",
    ".rf64",
)
LOWEST_RATE, HIGHEST_RATE = 2000, 1_000_000
SHORTEST_S = 5.0  # Less cannot hold the 26 symbols that carry 77 bits, and a Costas array.
ONE_SLOT_S = 20.0  # A file up to this long is one slot, since a recorder may run over a little.

_VALUES_A_READ = 2**22  # Over all channels, so that their number does not decide the memory used.
_KNOWN_BY_S = 4  # Less than can be decoded, so a file is known before any line comes from it.
# WSJT-X and JTDX put "Mode=FT8; Freq=14.074000; ..." in the comment of the files that they save.
_COMMENT = re.compile(r"Mode=([^,;]+)[,;].*?Freq=(\d{1,6}[.,]\d+)")
# libsndfile reads what there is of a file that is cut short, and says so only in its log.
_PROMISED = re.compile(r"^\s*(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", re.M)
# A program that writes to a pipe cannot go back to its header, and puts about 2**31 or more there.
_SIZE_UNKNOWN = 0x7F00_0000


class Audio(NamedTuple):
    """A piece of one channel, of any length.

    Attributes:
      samples: With a full scale of 1.
      sample_rate: In Hz.
      time: The UTC of the first sample in POSIX seconds. Without it, the piece follows the last.
      dial_mhz: The receiver's frequency, or 0 if it is not known.
      source: Only pieces with the same source are joined.
      live: It is being received now, so its lines should not wait.
      gapless: It follows the last piece even if `time` says otherwise, as on a pipe.
    """

    samples: Float[np.ndarray, " samples"]
    sample_rate: float
    time: float | None = None
    dial_mhz: float = 0.0
    source: str = ""
    live: bool = False
    gapless: bool = False


IsDone = Callable[[str, float, float], bool]  # Of a source, from one time to another.


class Channel:
    """Picks one channel: that `number`, from 1, or the first within 20 dB of the loudest."""

    def __init__(self, number: int | None, count: int, name: files.PathLike) -> None:
        if number is not None:
            check_integer(f"the audio channel of {name}", number, 1, count)
        self._index, self._name = None if number is None else number - 1, name

    def of(self, frames: Float[np.ndarray, "samples channels"]) -> Float[np.ndarray, " samples"]:
        """The choice is made at the first sound, and kept."""
        if not np.isfinite(frames).all():
            raise InputError(f"{self._name} is damaged: it holds samples that are NaN or infinite")
        if self._index is None and len(frames) and (level := frames.std(0, float)).any():
            self._index = int(np.argmax(level >= level.max() / 10))
            if self._index:
                files.note(f"audio channel {self._index + 1} is read, as those before it are quiet")
        return np.ascontiguousarray(frames[:, self._index or 0])


def fingerprint(data: bytes) -> str:
    """A short name for some audio, by which a later run knows it again."""
    return hashlib.sha256(data).hexdigest()[:16]


def read_audio(
    paths: files.PathLike | Iterable[files.PathLike], channel: int | None = None
) -> Iterator[Audio]:
    """The audio of files and folders in time order, in pieces, for `Monitor.follow`.

    Args:
      paths: WAV, FLAC or whatever else libsndfile reads. A name such as `200101_120015.wav` gives
        the UTC of the first sample, and one with `14074000Hz` the dial frequency. Files that
        overlap in time get different sources.
      channel: From 1. By default the first that is within 20 dB of the loudest.

    Raises:
      InputError: At a damaged file, after the part of it that could be read.
    """
    catalogue = Catalogue()
    for file in in_time_order([paths] if isinstance(paths, str | os.PathLike) else paths):
        yield from read_file(file, catalogue, channel)


def read_file(
    path: Path, catalogue: Catalogue, channel: int | None = None, is_done: IsDone | None = None
) -> Iterator[Audio]:
    """The pieces of one file, or none if it `is_done`.

    If it is the one that was read last of its source, only what it has gained since is given.
    """
    with _opened(path) as sound:
        rate, header = sound.samplerate, _COMMENT.search(sound.comment)
        if header and header[1] != "FT8":
            files.note(f"files that were saved in the mode {header[1]} are passed over")
            return
        name, length_s = read_name(path), sound.frames / rate
        if name.has_unread_time:
            files.note(
                f"cannot read a time in names such as {re.sub('[0-9]', '#', path.name)}, so their "
                "lines have no UTC: name them as yymmdd_hhmmss"
            )
        dial_mhz = float(header[2].replace(",", ".")) if header else name.dial_mhz
        time = None if name.time is None else _start(name.time, length_s)
        picked, position, is_silent = Channel(channel, sound.channels, path), 0, True
        if length_s >= SHORTEST_S:
            (own, is_final), begin = _first_sound(path, channel), time or 0.0
            series = _contents_fingerprint(path) if time is None else name.series
            entry = Entry(series, begin, begin + length_s, own)
            entry = catalogue.enter(entry, path.parent, keep=is_final or time is None)
            if time is not None and is_done and is_done(entry.source, time, time + length_s):
                return
            if position := catalogue.first_unread(entry, sound.frames, has_time=time is not None):
                sound.seek(position)
                is_silent = False
            count = min(round(SLOT_S * rate), _VALUES_A_READ // sound.channels)
            while len(samples := picked.of(sound.read(count, "float32", always_2d=True))):
                start = None if time is None else time + position / rate
                position, is_silent = position + len(samples), is_silent and not np.ptp(samples)
                catalogue.note_read(entry, position)
                yield Audio(samples, rate, start, dial_mhz, entry.source)
        if not sound.frames and path.stat().st_size > 2**16:  # Its recorder was killed.
            raise InputError(f"{path} has a header that says it is empty: pipe it in, with -")
        seconds = (position or sound.frames) / rate
        if _is_cut_short(sound):
            raise InputError(
                f"{path} is cut short: it ends after {seconds:.1f} s, before it should"
            )
    if seconds < SHORTEST_S:
        raise InputError(f"{path} lasts {seconds:.1f} s, less than the {SHORTEST_S:g} s needed")
    if is_silent:
        files.note(f"{path} is silent")


def whole_seconds(path: Path) -> float:
    """How long a file is, or 0 if it lacks some of what its header promises."""
    with contextlib.suppress(InputError), _opened(path) as sound:
        if sound.frames and not _is_cut_short(sound):
            sound.seek(sound.frames - 1)
            return len(sound.read(1)) * sound.frames / sound.samplerate
    return 0.0


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[soundfile.SoundFile]:
    """A file to read. A failure, then or later, raises `InputError`."""
    file = files.existing_file(path)
    if not file.is_file():
        raise InputError(f"{path} is a pipe or a device, not an audio file: give a pipe as -")
    if file.suffix.lower() == ".raw":
        raise InputError(f"{path} is named as raw audio, with no header: pipe it in, with -")
    # By name, since through a Python stream a bad offset in a header prints a traceback.
    name = str(file.absolute()) if os.name == "nt" else os.fsencode(file.absolute())
    try:
        if not file.stat().st_size:
            raise InputError(f"{path} is empty")
        file.open("rb").close()  # libsndfile would not say why it cannot be opened.
        with soundfile.SoundFile(name) as sound:
            if sound.format == "RAW":  # A guess from the name, for want of a header.
                raise InputError(f"{path} is damaged or is not audio: it has no header")
            check_integer(f"the sample rate of {path}", sound.samplerate, LOWEST_RATE, HIGHEST_RATE)
            yield sound
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path} is damaged or is not audio: {error.error_string}") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _is_cut_short(sound: soundfile.SoundFile) -> bool:
    sizes = _PROMISED.search(sound.extra_info)
    return bool(sizes and int(sizes[2]) < int(sizes[1]) < _SIZE_UNKNOWN)


def _contents_fingerprint(path: Path) -> str:
    with path.open("rb") as stream:
        stream.seek(4096)  # Past the header, which changes while a file grows.
        return fingerprint(os.fsencode(path.name) + stream.read(2**16))


def _first_sound(path: Path, channel: int | None) -> tuple[str, bool]:
    """A fingerprint of a file's name and first seconds of sound, and if a longer copy shares it."""
    with _opened(path) as sound:
        picked = Channel(channel, sound.channels, path)
        count = min(_KNOWN_BY_S * sound.samplerate, _VALUES_A_READ // sound.channels)
        while len(samples := picked.of(sound.read(count, "float32", always_2d=True))):
            if np.ptp(samples):
                break
    return fingerprint(os.fsencode(path.stem) + samples.tobytes()), len(samples) == count


def _start(named: float, seconds: float) -> float:
    """A file of one slot may be named a second early or late."""
    slot = round(named / SLOT_S) * SLOT_S
    return slot if seconds <= ONE_SLOT_S and abs(named - slot) <= 1 else named


def time_in_name(path: files.PathLike) -> float | None:
    """The UTC in a name such as `200101_120015` or `2020-01-01T12_00_15Z`, in POSIX seconds."""
    return read_name(path).time


def in_time_order(paths: Iterable[files.PathLike]) -> list[Path]:
    """The named files and the audio files in the named folders, each once.

    Those with no time in their names come last, in the order given, and by name within a folder.
    """
    found: dict[Path, Path] = {}
    for path in paths:
        named = Path(path).expanduser()
        inside = audio_in(named) if path and named.is_dir() else [files.existing_file(path)]
        if not inside:
            raise InputError(f"{path} holds no audio file, such as .wav (subfolders are not read)")
        for file in sorted(inside, key=time_order):
            found.setdefault(Path(os.path.realpath(file)), file)
    return sorted(found.values(), key=lambda file: time_order(file)[:2])


def audio_in(folder: Path) -> list[Path]:
    """The files in a folder that are named as audio, in any order."""
    names = (name for name in os.listdir(folder) if not name.startswith("."))
    return [folder / name for name in names if name.lower().endswith(SUFFIXES)]
