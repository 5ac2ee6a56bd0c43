"""Arrays from NumPy, SciPy, MATLAB, Octave and Matrix Market files. Nothing in them is run."""

import io
import math
import re
import subprocess
import sys
import tokenize
from collections.abc import Callable
from pathlib import Path

import numpy as np

from semosd_jax.errors import InputError
from semosd_jax.io import files, octave

_CONVERTER_SECONDS = 60
# A MAT-file of version 4 starts with a type code: to 52 if little-endian, from 1000 if big-endian.
_VERSION_4 = rb"[\x00-\x34]\0\0\0|\0\0[\x03\x04]."
_UNREAD = {
    rb"MATLAB 7\.3": "a MATLAB 7.3 (HDF5) file: save it with -v7",
    rb"\x89HDF\r\n": "an HDF5 file: save it as .npy, or with -v7",
    rb"Octave-1-": "in Octave's binary format: save it with -text or -v7",
    rb"\xd0\xcf\x11\xe0\xa1\xb1": "a spreadsheet: save it as .csv",
    rb"\x80[\x04\x05]\x95....\0{4}|\x80[\x02\x03]c(numpy|torch)": (
        "a pickle, which is not text and is never opened: save it as .npy"
    ),
    rb"RIFF....WAVE": "audio, not a matrix",
}


def kind_of(head: bytes, path: files.PathLike, suffix: str) -> str | None:
    """Which of these formats a file's header and `suffix` name. None for all other files."""
    for mark, what in _UNREAD.items():
        if re.match(mark, head, re.DOTALL):
            raise InputError(f"{path} is {what}")
    if head.startswith(b"\x93NUMPY"):
        return ".npy"
    if head.startswith(b"MATLAB ") and b"MAT-file" in head[:32]:
        return ".mat"
    if head.startswith(b"PK\x03\x04"):
        return ".npz"
    text = head[:4096].decode(files.marked_encoding(head) or "latin-1", "replace")
    if re.search(r"^\ufeff?[ \t]*%%?MatrixMarket", text.replace("\r", "\n"), re.I | re.M):
        return "Matrix Market"
    if re.search(r"[#%] (Created by Octave|name: \S+\s+[#%] type: )", text):
        return "Octave text"
    if suffix == ".mat" and re.match(_VERSION_4, head, re.DOTALL):
        return ".mat"
    if suffix in (".npy", ".npz", ".xlsx", ".xls", ".pkl"):
        raise InputError(f"{path} is not a .npy, a MATLAB -v7 .mat or a text file: save it as one")
    return None


def choose(
    arrays: dict[str, np.ndarray],
    path: files.PathLike,
    kind: str,
    fits: Callable[[np.ndarray], bool],
    named: str,
    dtypes: str = "biufc",
) -> tuple[np.ndarray, str]:
    """The array of numbers that is meant, and a few words on where it came from.

    Args:
      arrays: From `read_arrays`.
      path: For messages.
      kind: From `kind_of`.
      fits: Among several arrays, tells those that could be meant.
      named: Among several that fit, matches the name of the one that is meant.
      dtypes: The values of `dtype.kind` that it may have.
    """
    names = [name for name in arrays if arrays[name].size > 1 or len(arrays) == 1]
    if len(names) > 1:
        names = [name for name in names if fits(arrays[name])] or names
        names = [name for name in names if "." not in name] or names  # Before a struct's fields.
        names = [name for name in names if re.match(named, name.split(".")[-1], re.I)] or names
    if len(names) != 1:
        listed = ", ".join(repr(name)[1:-1] for name in names)[:200] or "none"
        raise InputError(f"cannot read {path}: it must hold one matrix, and has {listed}")
    values = arrays[names[0]]
    if values.dtype.kind not in dtypes:
        raise InputError(f"{path} holds {values.dtype} of shape {values.shape}, not a real matrix")
    return values, f"{kind}, variable {names[0][:64]!r}" if names[0] else kind


def read_arrays(data: bytes, path: files.PathLike, kind: str) -> dict[str, np.ndarray]:
    """The arrays of a whole file of that `kind_of`, by name. A struct's field is `struct.field`."""
    if kind == ".npy":
        first, rest = _first_of_npy(data, path)
        if not rest:
            return {"": first}
        second = from_npy(rest, path)  # `np.save` can append one, whose fields have names.
        if not second.dtype.names:
            raise InputError(f"{path} holds several arrays, one after another: save one")
        return {"": first} | {name: second[name] for name in second.dtype.names}
    if kind == ".npz":
        found = from_npz(data, path, files.MAX_FILE_BYTES)
        if {"format", "shape", "data"} <= found.keys():  # From `scipy.sparse.save_npz`.
            return _read_in_child(data, path, "sparse")
        return {name: own for name, own in found.items() if own.size and own.dtype.kind in "biufc"}
    if kind == ".mat":
        return _read_in_child(data, path, "mat")
    lines = files.decode_lines(data, path, errors="replace")
    if kind == "Octave text":
        return octave.variables(lines, path)
    text = "".join(" ".join(line.split()) + "\n" for _, line in lines)
    banner = re.search(r"%MatrixMarket", text, re.I)
    body = text[banner.end() :] if banner else ""
    return _read_in_child(f"%%MatrixMarket{body}".encode(), path, "mtx")


def from_npy(data: bytes, path: files.PathLike) -> np.ndarray:
    """Views the bytes in place, so a header cannot make us allocate or unpickle."""
    array, rest = _first_of_npy(data, path)
    if rest:
        raise InputError(f"{path} is not a whole .npy of numbers: bytes follow its array")
    return array


def _first_of_npy(data: bytes, path: files.PathLike) -> tuple[np.ndarray, bytes]:
    stream, layout = io.BytesIO(data), np.lib.format
    faults = ValueError, TypeError, SyntaxError, OverflowError, tokenize.TokenError
    with files.refusing(f"{path} is not a whole .npy of numbers", *faults):
        old = layout.read_magic(stream) == (1, 0)
        header = layout.read_array_header_1_0 if old else layout.read_array_header_2_0
        shape, fortran, dtype = header(stream)
        if dtype.hasobject:
            raise ValueError("it holds pickled objects, which are never opened")
        flat = np.frombuffer(data, dtype, math.prod(shape), stream.tell())
        end = stream.tell() + flat.nbytes
        return flat.reshape(shape, order="F" if fortran else "C"), data[end:]


def from_npz(data: bytes, path: files.PathLike, limit: int) -> dict[str, np.ndarray]:
    """Every array by name, as `from_npy` reads it, of at most `limit` bytes in all."""
    found = {}
    with files.open_zip(data, path) as archive:
        files.check_limit(path, sum(member.file_size for member in archive.infolist()), limit)
        if not all(name.endswith(".npy") for name in archive.namelist()):
            raise InputError(
                f"{path} is a zip or a spreadsheet, not a .npz: save it as .npy or .csv"
            )
        for name in archive.namelist():
            content = files.read_stream(archive.open(name), path, limit)
            found[name.removesuffix(".npy")] = from_npy(content, path)
    return found


def _read_in_child(data: bytes, path: files.PathLike, kind: str) -> dict[str, np.ndarray]:
    """Through `to_npz.py`, so that a crash in SciPy is one more refusal."""
    converter = Path(__file__).with_name("to_npz.py")
    command = [sys.executable, "-P", str(converter), kind, str(files.MAX_FILE_BYTES)]
    try:
        done = subprocess.run(
            command, input=data, capture_output=True, check=False, timeout=_CONVERTER_SECONDS
        )
    except subprocess.TimeoutExpired:
        raise InputError(f"cannot read {path} within the limit of {_CONVERTER_SECONDS} s") from None
    if done.returncode:
        cause = re.search(r"^cause: (.{1,200})", done.stderr.decode(errors="replace"), re.M)
        raise InputError(
            f"cannot read {path}: {cause[1].strip() if cause else 'it is cut short or damaged'}"
        )
    return from_npz(done.stdout, path, files.MAX_FILE_BYTES)
