"""Arrays from NumPy, SciPy, MATLAB, Octave and Matrix Market files. Nothing in them is run."""

import io
import re
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np

from semosd_jax.errors import InputError
from semosd_jax.io import files, octave

Arrays = dict[str, np.ndarray]

_SCIPY_SECONDS = 60
# A MAT-file of version 4 starts with a type code: to 52 if little-endian, from 1000 if big-endian.
_VERSION_4 = rb"[\x00-\x34]\0\0\0|\0\0[\x03\x04]."
# The first bytes of files that are not read, and what to tell the user.
_REFUSED = {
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
    """The format of arrays that a file's first bytes and its `suffix` name, or None if none."""
    for mark, what in _REFUSED.items():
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


def read_arrays(data: bytes, path: files.PathLike, kind: str) -> Arrays:
    """The arrays in a file of that `kind_of`, by name. A struct's field is `struct.field`."""
    if kind == ".npy":
        first, *appended = _from_npy(data, path)
        if not appended:
            return {"": first}
        if len(appended) > 1 or not (names := appended[0].dtype.names):
            raise InputError(f"{path} holds several arrays, one after another: save one")
        return {"": first} | {name: appended[0][name] for name in names}
    if kind == ".npz":
        found = from_npz(data, path, files.MAX_FILE_BYTES)
        if not {"format", "shape", "data"} <= found.keys():  # As `scipy.sparse.save_npz` writes.
            return {name: a for name, a in found.items() if a.size and a.dtype.kind in "biufc"}
    elif kind != ".mat":
        lines = files.decode_lines(data, path, errors="replace")
        text = "".join(" ".join(line.split()) + "\n" for _, line in lines)
        if kind == "Octave text":
            return octave.read_matrices(text, path)
        # SciPy takes nothing before the banner, and only this spelling of it.
        data = re.sub(r"(?is)\A.*?%MatrixMarket", "%%MatrixMarket", text).encode()
    return _read_with_scipy(data, path, kind)


def choose(
    arrays: Arrays, path: files.PathLike, kind: str, fits: Callable[[np.ndarray], bool], named: str
) -> tuple[np.ndarray, str]:
    """The one array of numbers that is meant among a file's, and a few words on its origin.

    Of several, it prefers those that `fits` accepts, and then those whose name `named` matches.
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
    if values.dtype.kind not in "biufc":
        raise InputError(f"{path} holds {values.dtype} of shape {values.shape}, not a real matrix")
    return values, f"{kind}, variable {names[0][:64]!r}" if names[0] else kind


def from_npz(data: bytes, path: files.PathLike, limit: int) -> Arrays:
    """Every array of a `.npz` by name, if they unpack to at most `limit` bytes in all."""
    with files.open_zip(data, path) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
        files.check_limit(path, sum(sizes.values()), limit)
        if not all(name.endswith(".npy") for name in sizes):
            raise InputError(f"{path} is a zip or a spreadsheet, not a .npz: save it as .csv")
        return {
            name.removesuffix(".npy"): _from_npy(archive.open(name).read(size), path)[0]
            for name, size in sizes.items()
        }


def _from_npy(data: bytes, path: files.PathLike) -> list[np.ndarray]:
    """The arrays that `np.save` wrote to one file, one after another."""
    stream, found = io.BytesIO(data), []
    with files.refusing(f"{path} is not a whole .npy of numbers", Exception):  # Headers are Python.
        while stream.tell() < len(data):
            found.append(np.lib.format.read_array(stream, allow_pickle=False))
    return found


def _read_with_scipy(data: bytes, path: files.PathLike, kind: str) -> Arrays:
    """A file's arrays, read in a child process so that a crash in SciPy is one more refusal."""
    script, limit = Path(__file__).with_name("scipy_reader.py"), files.MAX_FILE_BYTES
    command = [sys.executable, "-P", str(script), kind, str(limit)]
    try:
        done = subprocess.run(command, input=data, capture_output=True, timeout=_SCIPY_SECONDS)
    except subprocess.TimeoutExpired:
        raise InputError(f"cannot read {path} within the limit of {_SCIPY_SECONDS} s") from None
    if done.returncode:
        cause = re.search(r"^cause: (.{1,200})", done.stderr.decode(errors="replace"), re.M)
        raise InputError(f"cannot read {path}: {cause[1].strip() if cause else 'it is damaged'}")
    return {name[1:]: values for name, values in from_npz(done.stdout, path, limit).items()}
