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
from semosd_jax.station.audio_catalogue import Catalogue, Recording
from semosd_jax.station.audio_names import read_name, time_order

_SUFFIX = re.compile(r"\.(wav|flac|ogg|opus|mp3|aiff?|au|caf|w64|rf64)\Z", re.IGNORECASE)
LOWEST_RATE, HIGHEST_RATE = 2000, 1_000_000

_VALUES_A_READ = 2**22  # Over all channels, so that their number does not decide the memory used.
# libsndfile reads what there is of a file that is cut short, and says so only in its log.
_PROMISED = re.compile(r"^\s*(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", re.M)
# A program that writes to a pipe cannot go back to its header, and puts about 2**31 or more there.
_SIZE_UNKNOWN = 0x7F00_0000


class Audio(NamedTuple):
    """A piece of one channel of audio, of any length.

    Attributes:
      samples: With a full scale of 1.
      sample_rate: In Hz.
      time: The UTC of the first sample in POSIX seconds. Without it, the piece follows the last.
      dial_mhz: The receiver's frequency, or 0 if it is not known.
      source: Only pieces with the same source are joined.
      live: It is being received now, so its lines should not wait.
      gapless: It follows the last piece even if `time` says otherwise, as on a pipe.
      name: Of the file that it is from, if any.
    """

    samples: Float[np.ndarray, " samples"]
    sample_rate: float
    time: float | None = None
    dial_mhz: float = 0.0
    source: str = ""
    live: bool = False
    gapless: bool = False
    name: str = ""


class AudioRules(NamedTuple):
    """What a mode needs of its audio.

    Attributes:
      piece_s: The longest piece. A pipe gives none until so much has come, which shows whether it
        is live.
      shortest_s: A file or pipe with less is refused.
      complete_s: A watched file with less is waited for, in case it is still being written.
      raw_rate: The sample rate of a pipe, in Hz, unless its header or the user gives another.
      dial_mhz: Gives the dial frequency in the comment of a file's header, 0 if there is none, or
        None if the file is to be passed over.
      start: Gives the time of a file's first sample, from the time in its name and its seconds.
      known_by_s: A file is known again by a fingerprint of so much sound, or by default of 0.8 of
        `shortest_s`. Changing it makes old catalogues useless.
    """

    piece_s: float
    shortest_s: float
    complete_s: float
    raw_rate: int
    dial_mhz: Callable[[str], float | None] = lambda comment: 0.0
    start: Callable[[float, float], float] = lambda named, length_s: named
    known_by_s: float | None = None


# Whether a source's audio from one time to another, in POSIX seconds, has been decoded.
IsDone = Callable[[str, float, float], bool]


class ChannelPicker:
    """Picks one of `count` channels: `number`, from 1, or the first within 20 dB of the loudest."""

    def __init__(self, number: int | None, count: int, name: files.PathLike) -> None:
        if number is not None:
            check_integer(f"the audio channel of {name}", number, 1, count)
        self._index, self._name = None if number is None else number - 1, name

    def pick(self, frames: Float[np.ndarray, "samples channels"]) -> Float[np.ndarray, " samples"]:
        """The channel's samples. It is chosen in the first frames that have any sound."""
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


def read_file(
    path: Path,
    rules: AudioRules,
    catalogue: Catalogue,
    channel: int | None = None,
    is_done: IsDone | None = None,
) -> Iterator[Audio]:
    """The pieces of one file, or none if it `is_done`. The `catalogue` says whose source it is.

    If it is the one that was read last of its source, only what it has gained since is given.

    Raises:
      InputError: If it is damaged or too short, after the part of it that could be read.
    """
    with _opened(path) as sound:
        if (dial_mhz := rules.dial_mhz(sound.comment)) is None:
            return
        name, rate, length_s = read_name(path), sound.samplerate, sound.frames / sound.samplerate
        if name.has_unread_time:
            files.note(
                f"cannot read a time in names such as {re.sub('[0-9]', '#', path.name)}, so their "
                "lines have no UTC: name them as yymmdd_hhmmss"
            )
        time = None if name.time is None else rules.start(name.time, length_s)
        position, is_silent = 0, True
        if length_s >= rules.shortest_s:
            # By default of less than can be decoded, so a file is known before it gives any line.
            known_by_s = rules.known_by_s or 0.8 * rules.shortest_s
            own, is_final = _sound_fingerprint(path, channel, known_by_s)
            series = _bytes_fingerprint(path) if time is None else name.series
            file = Recording(series, time or 0.0, (time or 0.0) + length_s, own)
            file = catalogue.enter(file, path.parent, keep=is_final or time is None)
            if time is not None and is_done and is_done(file.source, time, time + length_s):
                return
            if position := catalogue.first_unread(file, sound.frames, has_time=time is not None):
                sound.seek(position)
                is_silent = False
            picker, count = (
                ChannelPicker(channel, sound.channels, path),
                _count(sound, rules.piece_s),
            )
            while len(samples := picker.pick(sound.read(count, "float32", always_2d=True))):
                start = None if time is None else time + position / rate
                position, is_silent = position + len(samples), is_silent and not np.ptp(samples)
                catalogue.note_read(file, position)
                dial_mhz = dial_mhz or name.dial_mhz
                yield Audio(samples, rate, start, dial_mhz, file.source, name=path.name)
        if not sound.frames and path.stat().st_size > 2**16:  # Its recorder was killed.
            raise InputError(f"{path} has a header that says it is empty: pipe it in, with -")
        seconds = (position or sound.frames) / rate
        if _is_cut_short(sound):
            raise InputError(
                f"{path} is cut short: it ends after {seconds:.1f} s, before it should"
            )
    if seconds < (least := rules.shortest_s):
        raise InputError(f"{path} lasts {seconds:.1f} s, less than the {least:g} s needed")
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
    """Opens an audio file. A failure, then or later, raises `InputError`."""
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


def _count(sound: soundfile.SoundFile, seconds: float) -> int:
    """How many samples of each channel to read at once, for at most so many seconds."""
    return min(round(seconds * sound.samplerate), _VALUES_A_READ // sound.channels)


def _bytes_fingerprint(path: Path) -> str:
    """A fingerprint of a file's name and early bytes, which is its source if it has no time."""
    with path.open("rb") as stream:
        stream.seek(4096)  # Past the header, which changes while a file grows.
        return fingerprint(os.fsencode(path.name) + stream.read(2**16))


def _sound_fingerprint(path: Path, channel: int | None, seconds: float) -> tuple[str, bool]:
    """A fingerprint of a file's name and first seconds of sound, and if a longer copy shares it."""
    with _opened(path) as sound:  # Anew, since some encodings, such as GSM, cannot be rewound.
        picker, count = ChannelPicker(channel, sound.channels, path), _count(sound, seconds)
        while len(samples := picker.pick(sound.read(count, "float32", always_2d=True))):
            if np.ptp(samples):
                break
    return fingerprint(os.fsencode(path.stem) + samples.tobytes()), len(samples) == count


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
    return [folder / name for name in names if _SUFFIX.search(name)]
