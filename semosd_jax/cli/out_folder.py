"""`--out` of a command that cannot resume: its results are replaced only by the same work."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path

from semosd_jax.errors import InputError
from semosd_jax.io import files


@contextlib.contextmanager
def claimed(folder: Path, names: Sequence[str], may_replace: bool) -> Iterator[bool]:
    """Keeps other runs out of a folder, and yields whether it holds results.

    Args:
      folder: It is made if need be.
      names: The files that the command writes. An empty one, or a bare header, is no result.
      may_replace: If not, a folder that holds results is refused.
    """
    if folder.is_file():
        raise InputError(f"{folder} is a file: --out names a folder")
    with files.locked(folder):
        held = [name for name in names if _has_results(folder / name)]
        if held and not may_replace:
            raise InputError(
                f"{folder} already holds {held[0]} from other input: choose another --out, or "
                "move the results away"
            )
        yield bool(held)


def _has_results(path: Path) -> bool:
    """Whether a file exists and holds more than a table's header."""
    if not path.exists():
        return False
    with path.open("rb") as stream:
        if path.suffix == ".csv":
            stream.readline()
        return bool(stream.read(1))
