"""The flags that commands share, each defined once, and the parsers of their values."""

import math
from types import SimpleNamespace
from typing import Any

from semosd_jax.channels.bpsk import EBN0_RANGE_DB, Channel
from semosd_jax.channels.names import MODULATIONS, bits_per_symbol
from semosd_jax.cli.decoders import DECODERS
from semosd_jax.cli.flags import Flag
from semosd_jax.codes.names import NAMES
from semosd_jax.errors import InputError
from semosd_jax.io.files import note
from semosd_jax.montecarlo.metrics.sbert import SBERT_MODEL

MAX_POINTS = 1000

_SHARED = {
    "code": Flag(str, "rs16_8", f"{NAMES}, or a matrix file."),
    "generators": Flag(str, None, "Those of convK or tbccK, in octal. Default: 133,171."),
    "matrix": Flag(str, None, "What a matrix file holds: generator, parity_check or parity_part."),
    "systematic": Flag(
        bool, None, "Encode with the systematic form of a generator, and not with it as it is."
    ),
    "first_root": Flag(int, 0, "The exponent of an RS code's first root. MATLAB's is 1."),
    "message_at": Flag(
        str, "first", "Where the encoder of a parity-check matrix puts the message: first or last."
    ),
    "crc": Flag(
        str,
        None,
        "An outer CRC: a catalogue name as CRC-32, or a bare polynomial as crc16 or 0x107.",
    ),
    "shorten": Flag(int, 0, "Message bits that are fixed at 0 and not sent."),
    "puncture": Flag(str, None, "Bits that are not sent: the last COUNT, or as 0:15,127."),
    "channel": Flag(
        str,
        "awgn",
        "awgn, ge (Gilbert-Elliott bursts), rayleigh, block_fading, bsc, or yours as module:name.",
    ),
    "modulation": Flag(str, "bpsk", f"{', '.join(MODULATIONS)}: on awgn, or under fading."),
    "coherence": Flag(int, None, "block_fading: the symbols that share a gain. Default: a block."),
    "bad_fraction": Flag(float, 0.1, "ge: the share of bits sent in the bad state."),
    "burst_bits": Flag(float, 16.0, "ge: the mean length of a burst."),
    "variance_ratio": Flag(float, 100.0, "ge: the bad state's noise variance over the good one's."),
    "receiver": Flag(
        str, "average", "average (the paper's), hmm (infers the state) or genie (knows it)."
    ),
    "decoders": Flag(
        str,
        None,
        f"Comma list of {', '.join(DECODERS)}, and your own as module:name. Default: those that "
        "the code allows of bm, osd, semosd, and map (sims.speed) or adaptive (sims.send); "
        "for a stream, osd and adaptive.",
    ),
    "ebn0": Flag(str, None, "Eb/N0 in dB: 0,1,2 or 0:3:0.5 (both ends included)."),
    "esn0": Flag(str, None, "The points as Es/N0. With no value, those of --ebn0 are read so."),
    "order": Flag(
        int, None, "The paper's m. Default: 3, or 2 if k > 64; the paper's on ge and bch127_64."
    ),
    "alpha": Flag(
        float,
        None,
        "Sem-OSD's weight on the channel. Default: 0.1 on ge with the average receiver, else 0.5.",
    ),
    "omega": Flag(int, 2, "The most bytes that a byte pattern replaces."),
    "top_t": Flag(int, 16, "The paper's T: alternatives for each byte."),
    "search": Flag(str, "exact", "exact (the exhaustive result) or pb (PB-OSD's stopping rules)."),
    "bm_first": Flag(bool, False, "Run Berlekamp-Massey, and search only where it fails."),
    "effort": Flag(int, 2, "map and adaptive: 0 (quickest) to 3 (fewest errors)."),
    "iterations": Flag(int, 20, "bp: its iterations."),
    "list_size": Flag(int, 8, "scl: the paths that it keeps."),
    "prior": Flag(str, None, "A denoiser: quick (default), paper, or a folder."),
    "lm": Flag(
        str,
        None,
        "A causal model: snli, general, a folder, or a hub id as HuggingFaceTB/SmolLM2-135M. "
        "Default: snli for map, general for adaptive.",
    ),
    "sample": Flag(str, None, "adaptive: a file of earlier messages that its memory starts from."),
    "lookahead": Flag(bool, True, "adaptive waits a block when unsure. Off: --nolookahead."),
    "corpus": Flag(
        str,
        "demo",
        "demo (bundled), snli (downloaded), a file; in a simulation also buoy (generated machine "
        "traffic) or random (bits).",
    ),
    "sentence_bytes": Flag(
        str, None, "Keep sentences of LOW:HIGH bytes, or all. Default: 60:64, but all for a stream."
    ),
    "encoding": Flag(str, None, "Code page of a text that is not UTF-8 or UTF-16, as cp1252."),
    "column": Flag(
        str,
        None,
        "The column, field or tag with the text: a name, a number, or line for whole lines. "
        "Default: a known name such as text, but whole lines in a .txt.",
    ),
    "context": Flag(
        str,
        "clean",
        "clean (the paper's), decoded (the decoder's own output), or stream (the same, with the "
        "corpus as one link's traffic).",
    ),
    "min_errors": Flag(
        int,
        None,
        "Stop a point at this many errors. Default: 100, 1,000 with --metrics, none in a stream.",
    ),
    "max_blocks": Flag(int, None, "Stop it after exactly this many blocks. Default: a billion."),
    "max_seconds": Flag(
        float,
        None,
        "Stop it after this much decoding time; 0 means no limit. "
        "Default: 4, but 600 for importance or if --min_errors is given, "
        "and 0 if --max_blocks is, or for a stream.",
    ),
    "method": Flag(str, "plain", "plain counts errors; importance estimates far lower rates."),
    "precision": Flag(
        float, 0.2, "importance stops when the 95% interval is within this share of the estimate."
    ),
    "offset": Flag(int, 0, "The values before the first block, or before its sync word."),
    "sync_word": Flag(str, None, "In hexadecimal, the bits that stand before each frame."),
    "frame_blocks": Flag(int, 1, "The blocks in a frame."),
    "lsb_first": Flag(bool, False, "Each byte of a codeword is sent low bit first."),
    "scrambler": Flag(
        str, None, "ccsds, or in hexadecimal a mask that repeats, and restarts with each frame."
    ),
    "framing": Flag(
        str, "spaces", "What ends a message that the file does not mark: spaces, lines or none."
    ),
    "sbert": Flag(bool, False, "Report the SBERT similarity of single blocks, as the paper does."),
    "sbert_model": Flag(str, SBERT_MODEL, "A hub id or a folder."),
    "seed": Flag(int, 0, "Decides everything random."),
    "out": Flag(str, None, "The folder to write."),
    "cores": Flag(int, None, "Use at most this many of a CPU's cores. Default: all."),
    "coordinator": Flag(str, None, "Several hosts: HOST:PORT of process 0, or auto on a cluster."),
    "num_processes": Flag(int, None, "Several hosts: how many."),
    "process_id": Flag(int, None, "Several hosts: this one's number, from 0."),
}

CODE = (
    *("code", "matrix", "systematic", "first_root", "generators"),
    *("message_at", "crc", "shorten", "puncture"),
)
BURSTS = ("bad_fraction", "burst_bits", "variance_ratio", "receiver")
CHANNEL = ("channel", "modulation", "coherence", *BURSTS)
POINTS = ("ebn0", "esn0")
DECODER = (
    *("order", "alpha", "omega", "top_t", "search", "bm_first", "effort"),
    *("iterations", "list_size", "prior", "lm"),
)
ADAPTIVE = ("sample", "lookahead", "encoding", "column")
CORPUS = ("corpus", "sentence_bytes", "encoding", "column")
LAYOUT = ("sync_word", "frame_blocks", "lsb_first", "scrambler")
HARDWARE = ("cores", "coordinator", "num_processes", "process_id")


def shared(*names: str, **defaults: Any) -> dict[str, Flag]:
    """A table of the named flags, and of those given as keywords with another default."""
    table = {name: _SHARED[name] for name in names}
    return table | {name: _SHARED[name]._replace(default=new) for name, new in defaults.items()}


def parse_sentence_bytes(text: str) -> tuple[int, int] | None:
    """The least and most bytes in `60:64` or `64`, or None for `all`."""
    if text == "all":
        return None
    low, colon, high = text.partition(":")
    high = high if colon else low
    if not (low.isdecimal() and high.isdecimal() and int(low) <= int(high)):
        raise InputError(f"--sentence_bytes={text} is neither LOW:HIGH, such as 60:64, nor all")
    return int(low), int(high)


def parse_points(text: str, flag: str = "--ebn0") -> list[float]:
    """Distinct points in rising order, from a comma list of values and START:STOP:STEP ranges."""
    points: set[float] = set()
    low, high = EBN0_RANGE_DB
    for part in text.split(","):
        try:
            numbers = [float(number) for number in part.split(":")]
            start, stop, step = numbers if len(numbers) > 1 else (numbers[0], numbers[0], 1.0)
        except ValueError:
            raise InputError(f"{flag}={text} is not of the form 0,1,2 or 0:3:0.5") from None
        if not (low <= start <= stop <= high and 1e-4 <= step < math.inf):
            raise InputError(f"{flag}={text} must rise, by 0.0001 or more, from {low} to {high} dB")
        count = math.floor((stop - start) / step + 1e-9) + 1
        if len(points) + count > MAX_POINTS:
            raise InputError(f"{flag}={text} has more than the limit of {MAX_POINTS} points")
        points.update(round(start + index * step, 4) + 0.0 for index in range(count))
    return sorted(points)


def points(args: SimpleNamespace, rate: float, channel: Channel, default: str) -> list[float]:
    """The Eb/N0 values in dB that `--ebn0` or `--esn0` gives, or else those of `default`."""
    if args.esn0 and args.ebn0 is not None:
        raise InputError("give the points as --ebn0 or as --esn0, not both")
    ebn0 = default if args.ebn0 is None else args.ebn0
    given = parse_points(args.esn0, "--esn0") if args.esn0 else parse_points(ebn0)
    if (bits := bits_per_symbol(channel)) is None and args.esn0 is not None:
        note("the channel has no attribute bits_per_symbol, so --esn0 takes it for BPSK")
    shift = 0 if args.esn0 is None else -10 * math.log10(rate * (bits or 1))
    return [round(point + shift, 4) + 0.0 for point in given]


def check_audio_or_demo(args: SimpleNamespace, *not_in_demo: str) -> None:
    """Raises unless a mode's command has paths, or else `--demo` and none of these flags."""
    others = [*args.paths, *(f"--{name}" for name in not_in_demo if getattr(args, name))]
    if args.demo and others:
        raise InputError(
            f"--demo makes its own audio and stations: leave out either it or {others[0]}"
        )
    if not args.demo and not args.paths:
        raise InputError("give audio files, folders or -, or try --demo (--help shows how)")
