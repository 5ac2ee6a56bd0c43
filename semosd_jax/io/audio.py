"""Audio files: their samples, the time in their names, and the order in which to take them."""

import os
import re
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np
import soundfile
from jaxtyping import Float

from semosd_jax.errors import InputError
from semosd_jax.io import files

SUFFIXES = (".wav", ".flac", ".ogg", ".opus", ".mp3", ".aif", ".aiff", ".au", ".caf", ".w64")

_STAMP = re.compile(r"(?<![0-9])([0-9]{6}|[0-9]{8})[_T-]([0-9]{6})(?![0-9])")
# libsndfile reads what there is of a file that is cut short, and says so only in its log.
_PROMISED = re.compile(r"^\s*(?:data|SSND|Data Size)\s*: (\d+) \(should be (\d+)\)", re.M)
# A program that writes to a pipe cannot go back to its header, and puts about 2**31 or more there.
_SIZE_UNKNOWN = 0x7F00_0000


class Audio(NamedTuple):
    """One channel, with a full scale of 1."""

    samples: Float[np.ndarray, " samples"]
    sample_rate: int


def read_audio(path: files.PathLike, shortest_s: float, longest_s: float) -> Audio:
    """The first channel of a file in any format that libsndfile reads, at its own rate.

    Raises InputError if the file is damaged, or lasts less or longer than the limits.
    """
    file = files.existing_file(path)
    if not file.is_file():
        raise InputError(f"{path} is a pipe or a device, not an audio file")
    if not file.stat().st_size:
        raise InputError(f"{path} is empty")
    # By name, since through a Python stream a bad offset in a header prints a traceback.
    name = str(file.absolute()) if os.name == "nt" else os.fsencode(file.absolute())
    try:
        file.open("rb").close()  # libsndfile would not say why it cannot be opened.
        with soundfile.SoundFile(name) as sound:
            if sound.format == "RAW":  # A guess from the name, for want of a header.
                raise InputError(f"{path} is damaged or is not audio: it has no header")
            rate, sizes = sound.samplerate, _PROMISED.search(sound.extra_info)
            if sound.frames > longest_s * rate:
                raise InputError(
                    f"{path} lasts {sound.frames / rate:,.1f} s, more than {longest_s:g} s: "
                    "split it into a file for each slot"
                )
            channels = sound.read(sound.frames, "float32", always_2d=True)
    except soundfile.LibsndfileError as error:
        raise InputError(f"{path} is damaged or is not audio: {error.error_string}") from None
    except TypeError:  # soundfile goes by the name here, and wants to be told the rate.
        raise InputError(f"{path} is named as raw audio, with no header: save it as .wav") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    samples, seconds = np.ascontiguousarray(channels[:, 0]), len(channels) / rate
    if sizes and int(sizes[2]) < int(sizes[1]) < _SIZE_UNKNOWN:
        raise InputError(f"{path} is cut short: it ends after {seconds:.1f} s, before it should")
    if seconds < shortest_s:
        raise InputError(f"{path} lasts {seconds:.1f} s, less than the {shortest_s:g} s needed")
    if not np.isfinite(samples).all():
        raise InputError(f"{path} is damaged: it holds samples that are NaN or infinite")
    if not samples.any():
        other = " in its first channel, which is the one that is read" * bool(channels.any())
        files.note(f"{path} is silent{other}")
    return Audio(samples, rate)


def time_in_name(path: files.PathLike) -> float | None:
    """The UTC in a name such as `200101_120015.wav` or `20200101T120015Z.wav`, in POSIX seconds."""
    if (stamp := _STAMP.search(Path(path).name)) is None:
        return None
    layout = "%y%m%d%H%M%S" if len(stamp[1]) == 6 else "%Y%m%d%H%M%S"
    try:
        return datetime.strptime(stamp[1] + stamp[2], layout).replace(tzinfo=UTC).timestamp()
    except ValueError:
        return None


def in_time_order(paths: Iterable[files.PathLike]) -> list[Path]:
    """The named files and the audio files in the named folders, each once.

    Those with no time in their names come last, in the order given, and by name within a folder.
    """
    found: dict[Path, Path] = {}
    for path in paths:
        named = Path(path).expanduser()
        for file in _audio_in(named) if path and named.is_dir() else [files.existing_file(path)]:
            found.setdefault(file.resolve(), file)
    times = {file: time_in_name(file) for file in found.values()}
    return sorted(times, key=lambda file: (times[file] is None, times[file] or 0))


def _audio_in(folder: Path) -> list[Path]:
    visible = (file for file in folder.iterdir() if not file.name.startswith("."))
    found = sorted(file for file in visible if file.suffix.lower() in SUFFIXES)
    if not found:
        raise InputError(f"{folder} holds no audio file, such as .wav (subfolders are not read)")
    return found
