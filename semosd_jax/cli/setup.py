"""From flags to the library's objects."""

import contextlib
import dataclasses
import warnings
from pathlib import Path
from types import SimpleNamespace

from semosd_jax.channels.bpsk import Channel
from semosd_jax.channels.gilbert_elliott import GilbertElliott
from semosd_jax.channels.names import CHANNELS, MODULATIONS
from semosd_jax.channels.qam import BlockFading
from semosd_jax.cli import options, plugins
from semosd_jax.cli.decoders import DECODERS, FOR_TEXT
from semosd_jax.codes.linear import Code
from semosd_jax.codes.names import get_code
from semosd_jax.decoders.base import Decoder
from semosd_jax.decoders.bm import BMFirst
from semosd_jax.decoders.map.cascade import MAX_EFFORT
from semosd_jax.decoders.osd import order_for
from semosd_jax.decoders.search.bit_flips import check_search
from semosd_jax.errors import InputError, check_choice, check_integer, check_range
from semosd_jax.io.files import note
from semosd_jax.io.soft_values.captures import read_capture
from semosd_jax.link.learning import Learning
from semosd_jax.link.memory import Memory
from semosd_jax.montecarlo.harq import Harq
from semosd_jax.montecarlo.trials import Trials, open_corpus
from semosd_jax.priors import weights
from semosd_jax.priors.pretrained.model import load_causal
from semosd_jax.text.traffic import load_traffic


def decoder_names(args: SimpleNamespace) -> list[str]:
    """The names in `--decoders`, checked and without repeats."""
    given = [] if args.decoders is None else args.decoders.split(",")
    names = list(dict.fromkeys(name.strip() for name in given))
    for name in names:
        if ":" not in name:
            check_choice("decoder", name, (*DECODERS, "module:name"))
    return names


def _names_text_decoder(args: SimpleNamespace) -> bool:
    """Whether `--decoders` names a decoder that needs whole bytes."""
    return any(name in FOR_TEXT for name in decoder_names(args))


def sends_text(args: SimpleNamespace) -> bool:
    """Whether a simulation asks for text. If not, a code without whole bytes sends random bits."""
    whole_messages = getattr(args, "context", "clean") != "clean"
    return args.corpus not in ("demo", "random") or whole_messages or _names_text_decoder(args)


def make_code(args: SimpleNamespace, for_text: bool) -> Code:
    """The code that `--code` and its companions name, shortened to whole bytes `for_text`."""
    changes = {name: getattr(args, name) for name in options.CODE[1:]}
    code = get_code(args.code, **{name: x for name, x in changes.items() if x is not None})
    if for_text and code.k % 8:
        code, whole = code.for_text(), code
        note(
            f"{whole.name} has k = {whole.k} bits, so it is shortened by {whole.k - code.k} to "
            "carry whole bytes of text"
        )
    return code


def make_capture_code(args: SimpleNamespace) -> Code:
    """A capture's code, shortened if a text decoder is named or only that fits the file's rows."""

    def fits(code: Code) -> bool:
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(InputError):
            return bool(next(read_capture(args.file, code.n, sample_format=args.sample_format)))
        return False

    code = make_code(args, _names_text_decoder(args))
    is_file = code.k % 8 and code.k > 8 and Path(args.file).expanduser().is_file()
    return make_code(args, True) if is_file and not fits(code) and fits(code.for_text()) else code


def introduce(code: Code) -> str:
    """A line with the name, size and origin of a code, which every command starts with."""
    origin = code.origin or "not systematic" * (not code.is_systematic)
    return f"Code: {code.name}, (n, k) = ({code.n}, {code.k})" + f"; {origin}" * bool(origin)


def make_channel(args: SimpleNamespace, code: Code) -> Channel:
    """The channel that the flags name. Without bursts, `--receiver` changes nothing."""
    bursts = GilbertElliott(args.bad_fraction, args.burst_bits, args.variance_ratio, args.receiver)
    check_choice("--modulation", args.modulation, tuple(MODULATIONS))
    modulation, is_bpsk = MODULATIONS[args.modulation], args.modulation == "bpsk"
    if args.coherence is not None and args.channel != "block_fading":
        raise InputError("--coherence needs --channel=block_fading")
    if not is_bpsk and args.channel not in ("awgn", "rayleigh", "block_fading"):
        raise InputError(
            f"--modulation={args.modulation} needs --channel=awgn, rayleigh or block_fading: a "
            "channel of your own maps its bits itself, and says so in its bits_per_symbol"
        )
    if args.channel == "ge":
        return bursts
    if dataclasses.replace(bursts, receiver="average") != GilbertElliott():
        raise InputError("--bad_fraction, --burst_bits and --variance_ratio need --channel=ge")
    if ":" in args.channel:
        return plugins.load_channel(args.channel, code)
    check_choice("--channel", args.channel, (*CHANNELS, "module:name"))
    if args.channel == "block_fading" or (args.channel == "rayleigh" and not is_bpsk):
        return BlockFading(1 if args.channel == "rayleigh" else args.coherence, modulation)
    return CHANNELS[args.channel]() if is_bpsk else modulation


def make_trials(args: SimpleNamespace, code: Code, harq: Harq | None = None) -> Trials:
    """The corpus, channel, context and seed that the flags name."""
    context, corpus = getattr(args, "context", "clean"), None
    lengths = (
        "auto" if args.sentence_bytes is None else options.parse_sentence_bytes(args.sentence_bytes)
    )
    if not (args.corpus == "demo" and code.k % 8):
        corpus = open_corpus(args.corpus, context, lengths, args.encoding, args.column)
    return Trials(code, make_channel(args, code), corpus, context, args.seed, harq)


def _is_blind_to_bursts(channel: Channel | None) -> bool:
    """Whether LLRs from a burst look as sure as any others."""
    return isinstance(channel, GilbertElliott) and channel.receiver == "average"


def _resolve(args: SimpleNamespace, code: Code, channel: Channel | None) -> None:
    """Fills in the defaults that depend on code and channel, and checks even unused settings."""
    if args.order is None:  # The paper's on bursts and for its BCH code, or else the library's.
        is_bursty, is_bch = isinstance(channel, GilbertElliott), code.name == "bch127_64"
        args.order = order_for(code, min(2, code.k) if is_bursty else 4 if is_bch else None)
    if args.alpha is None:  # The paper's two values. Where LLRs discount a burst, 0.5 suits.
        args.alpha = 0.1 if _is_blind_to_bursts(channel) else 0.5
    check_search(code, args.order, args.search)
    check_range("--alpha", args.alpha, 0, 1)
    check_integer("--omega", args.omega, 0)
    check_integer("--top_t", args.top_t, 1, 255)
    check_integer("--effort", args.effort, 0, MAX_EFFORT)


def _with_files(args: SimpleNamespace, memory: Memory | None) -> SimpleNamespace:
    """The flags with each file loaded in place of its name, even if unused, so mistakes show."""
    sample: tuple[bytes, ...] = ()
    if args.sample is not None:
        reading = {"encoding": args.encoding, "column": args.column}
        sample = load_traffic(args.sample, split="train", **reading).sentences
    if sample and memory is not None:
        note("the saved memory has had its start, so --sample is not read into it again")
    loaded = {
        "prior": None if args.prior is None else weights.load_denoiser(args.prior),
        "lm": None if args.lm is None else load_causal(args.lm),
        "sample": sample if memory is None else (),
        "memory": memory,
    }
    return SimpleNamespace(**vars(args) | loaded)


def make_decoders(
    args: SimpleNamespace,
    code: Code,
    channel: Channel | None,
    default: str,
    memory: Memory | None = None,
) -> dict[str, Decoder]:
    """The decoders of `--decoders` by name, or else those of `default` that the code allows."""
    _resolve(args, code, channel)
    if args.decoders is None:
        fits = [n for n in default.split(",") if not (n in FOR_TEXT and code.k % 8)]
        args.decoders = ",".join(n for n in fits if n != "bm" or code.algebra is not None)
    names = decoder_names(args)
    for flag in ("sample", "memory"):
        if getattr(args, flag, None) is not None and "adaptive" not in names:
            raise InputError(f"--{flag} applies to adaptive, which is not among --decoders")
    settings = _with_files(args, memory)

    def make(name: str) -> Decoder:
        build = DECODERS.get(name)
        decoder = build(code, settings) if build else plugins.load_decoder(name, code)
        if args.bm_first and isinstance(decoder, Learning):
            note(f"--bm_first does not apply to {name}, which must hear every block")
            return decoder
        return BMFirst(decoder) if args.bm_first else decoder

    if args.search == "pb" and _is_blind_to_bursts(channel):
        note(
            "--search=pb takes the LLRs as true, which on bursts the average receiver's are not: "
            "expect more errors, or use --receiver=hmm"
        )
    return {name: make(name) for name in names}
