"""`--out` of `sims.decode`: its files, and a record of the capture that they came from."""

import contextlib
import hashlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from semosd_jax.cli import options, out_folder, terminal
from semosd_jax.errors import InputError
from semosd_jax.io import files, paths
from semosd_jax.io.soft_values.captures import read_capture
from semosd_jax.modes.capture.layout import FrameLayout

DECODED_VERSION = 1
_RECORD, _RESULTS = "decoded.json", ("blocks.csv", "decoded.bin", "messages.txt")
_LIVE = "live"  # In place of a digest.


class CaptureFolder(NamedTuple):
    """A folder that this run may write.

    Attributes:
      path: The folder.
      capture: What identifies the capture.
      is_rerun: It holds results of the same capture.
    """

    path: Path
    capture: str
    is_rerun: bool

    def write(
        self,
        header: Sequence[str],
        rows: Sequence[Sequence[Any]],
        data: bytes,
        text: bytes | None,
        is_whole: bool,
    ) -> bool:
        """Writes the files, unless a run that broke off or found nothing would replace results."""
        if self.is_rerun and not (rows and is_whole):
            terminal.note(f"{self.path} keeps the results of the earlier run")
            return False
        if rows or is_whole:
            record = {"capture": self.capture}
            files.write_versioned(self.path / _RECORD, "decoded", DECODED_VERSION, record)
            files.write_bytes(self.path / "decoded.bin", data)
            files.write_csv(self.path / "blocks.csv", header, rows)
            if text is None:
                (self.path / "messages.txt").unlink(missing_ok=True)
            else:
                files.write_bytes(self.path / "messages.txt", text)
        return True


@contextlib.contextmanager
def claimed(args: SimpleNamespace, n: int) -> Iterator[CaptureFolder | None]:
    """`--out`, if it is given. It may hold results of this capture, and of no other."""
    if not args.out:
        yield None
        return
    path, stored = paths.local(args.out), None
    capture = _identify(args, n)
    if (path / _RECORD).exists():
        stored = files.read_versioned(path / _RECORD, "decoded", DECODED_VERSION).get("capture")
    with out_folder.claimed(path, _RESULTS, stored == capture != _LIVE) as holds_results:
        yield CaptureFolder(path, capture, holds_results)


def _identify(args: SimpleNamespace, n: int) -> str:
    """A digest of the values, since a file such as SigMF's metadata only points to them."""
    if args.file == "-" or not files.existing_file(args.file).is_file():
        return _LIVE
    layout = FrameLayout.of(n, *(getattr(args, name) for name in options.LAYOUT))
    row, digest, count = layout.period if len(layout.sync) else n, hashlib.sha256(), 0
    try:
        for chunk in read_capture(args.file, n, sample_format=args.sample_format, row=row):
            digest.update(np.asarray(chunk.values, "<f8").tobytes())
            count += 1
    except InputError:
        if not count:  # Otherwise what comes before the damage is still decoded.
            raise
    return digest.hexdigest()
