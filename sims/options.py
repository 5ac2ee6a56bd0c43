"""The flags that commands share, each defined once, and the parsers of their values."""

import math
from typing import Any

from semosd_jax.channels.bpsk import EBN0_RANGE_DB
from semosd_jax.errors import InputError
from sims.cli import Flag

MAX_POINTS = 1000

_SHARED = {
    "code": Flag(str, "rs16_8", "rsN_K (bytes), bchN_K, ebchN_K, golay24_12, or a matrix file."),
    "matrix": Flag(str, None, "What a .npy or text matrix is: generator or parity_check."),
    "channel": Flag(str, "awgn", "awgn, or ge (Gilbert-Elliott bursts)."),
    "bad_fraction": Flag(float, 0.1, "ge: the share of bits sent in the bad state."),
    "burst_bits": Flag(float, 16.0, "ge: the mean length of a burst."),
    "variance_ratio": Flag(float, 100.0, "ge: the bad state's noise variance over the good one's."),
    "receiver": Flag(
        str, "average", "average (the paper's), hmm (infers the state) or genie (knows it)."
    ),
    "decoders": Flag(
        str,
        None,
        "Comma list of bm, osd, semosd_bytes, semosd_bits, semosd and map. "
        "Default: those of bm, osd, semosd and (except in sims.bler) map that the code allows.",
    ),
    "ebn0": Flag(str, None, "Eb/N0 in dB: 0,1,2 or 0:3:0.5 (both ends included)."),
    "order": Flag(int, None, "The paper's m. Default: the paper's for the code and channel."),
    "alpha": Flag(
        float,
        None,
        "Sem-OSD's weight on the channel. Default: 0.1 on ge with the average receiver, else 0.5.",
    ),
    "omega": Flag(int, 2, "The most bytes that a byte pattern replaces."),
    "top_t": Flag(int, 16, "The paper's T: alternatives for each byte."),
    "search": Flag(str, "exact", "exact (the exhaustive result) or pb (PB-OSD's stopping rules)."),
    "bm_first": Flag(bool, False, "Run Berlekamp-Massey, and search only where it fails."),
    "effort": Flag(int, 2, "map: 0 (quickest) to 3 (fewest errors)."),
    "prior": Flag(str, None, "Folder of a trained denoiser. Default: the bundled one."),
    "lm": Flag(str, None, "Folder of a trained causal model. Default: the bundled one."),
    "corpus": Flag(
        str, "demo", "demo (bundled), snli (downloaded), a file, or in a simulation random (bits)."
    ),
    "sentence_bytes": Flag(str, "60:64", "Keep sentences of LOW:HIGH bytes, or all."),
    "encoding": Flag(str, None, "Code page of a corpus that is not UTF-8 or UTF-16, as cp1252."),
    "context": Flag(str, "clean", "clean (the paper's) or decoded (the decoder's own output)."),
    "min_errors": Flag(
        int, None, "Stop a decoder at a point after this many errors. Default: 100."
    ),
    "max_blocks": Flag(int, None, "Stop it after exactly this many blocks. Default: a billion."),
    "max_seconds": Flag(
        float,
        None,
        "Stop it after this much decoding time; 0 means no limit. "
        "Default: 4, but 600 if --min_errors is given and 0 if --max_blocks is.",
    ),
    "sbert": Flag(bool, False, "Report the SBERT similarity of sent and decoded text."),
    "sbert_model": Flag(str, "sentence-transformers/all-MiniLM-L6-v2", "A hub id or a folder."),
    "seed": Flag(int, 0, "Decides everything random."),
    "out": Flag(str, None, "The folder to write."),
    "coordinator": Flag(str, None, "Several hosts: HOST:PORT of process 0, or auto on a cluster."),
    "num_processes": Flag(int, None, "Several hosts: how many."),
    "process_id": Flag(int, None, "Several hosts: this one's number, from 0."),
}

CODE = ("code", "matrix")
CHANNEL = ("channel", "bad_fraction", "burst_bits", "variance_ratio", "receiver")
DECODER = ("order", "alpha", "omega", "top_t", "search", "bm_first", "effort", "prior", "lm")
CORPUS = ("corpus", "sentence_bytes", "encoding")
HOSTS = ("coordinator", "num_processes", "process_id")


def shared(*names: str, **defaults: Any) -> dict[str, Flag]:
    """The named flags, and those whose default this command sets."""
    table = {name: _SHARED[name] for name in names}
    return table | {name: _SHARED[name]._replace(default=new) for name, new in defaults.items()}


def parse_sentence_bytes(text: str) -> tuple[int, int] | None:
    """`60:64`, `64` or `all`."""
    if text == "all":
        return None
    low, colon, high = text.partition(":")
    high = high if colon else low
    if not (low.isdecimal() and high.isdecimal() and int(low) <= int(high)):
        raise InputError(f"--sentence_bytes={text} is neither LOW:HIGH, such as 60:64, nor all")
    return int(low), int(high)


def parse_ebn0(text: str) -> list[float]:
    """Distinct points in rising order, from a comma list of values and START:STOP:STEP ranges."""
    points: set[float] = set()
    low, high = EBN0_RANGE_DB
    for part in text.split(","):
        try:
            numbers = [float(number) for number in part.split(":")]
            start, stop, step = numbers if len(numbers) > 1 else (numbers[0], numbers[0], 1.0)
        except ValueError:
            raise InputError(f"--ebn0={text} is not of the form 0,1,2 or 0:3:0.5") from None
        if not (low <= start <= stop <= high and 1e-4 <= step < math.inf):
            raise InputError(f"--ebn0={text} must rise, by 0.0001 or more, from {low} to {high} dB")
        count = math.floor((stop - start) / step + 1e-9) + 1
        if len(points) + count > MAX_POINTS:
            raise InputError(f"--ebn0={text} has more than the limit of {MAX_POINTS} points")
        points.update(round(start + index * step, 4) + 0.0 for index in range(count))
    return sorted(points)
