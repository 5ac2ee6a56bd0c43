"""From flags to the library's objects."""

import dataclasses
import sys
from types import SimpleNamespace

from semosd_jax import AWGN, BM, MAP, OSD, BMFirst, Channel, Code, GilbertElliott, SemOSD, get_code
from semosd_jax.decoders.base import Decoder
from semosd_jax.decoders.map import MAX_EFFORT
from semosd_jax.decoders.search import check_search
from semosd_jax.errors import InputError, check_choice, check_integer, check_range
from semosd_jax.montecarlo.trials import Trials
from semosd_jax.priors import weights
from semosd_jax.text.corpus import load_corpus
from sims import options

DECODERS = ("bm", "osd", "semosd_bytes", "semosd_bits", "semosd", "map")

_FAMILIES = {"semosd": "both", "semosd_bits": "bits", "semosd_bytes": "bytes"}


def make_code(args: SimpleNamespace) -> Code:
    """`--code`."""
    return get_code(args.code, matrix=args.matrix)


def make_channel(args: SimpleNamespace) -> Channel:
    """`--channel` and `--receiver`. On AWGN the three receivers are the same one."""
    check_choice("--channel", args.channel, ("awgn", "ge"))
    bursts = GilbertElliott(args.bad_fraction, args.burst_bits, args.variance_ratio, args.receiver)
    if (
        args.channel == "awgn"
        and dataclasses.replace(bursts, receiver="average") != GilbertElliott()
    ):
        raise InputError("--bad_fraction, --burst_bits and --variance_ratio need --channel=ge")
    return bursts if args.channel == "ge" else AWGN()


def make_trials(args: SimpleNamespace, code: Code) -> Trials:
    """The source and channel. A code without whole bytes sends random bits by default."""
    lengths, corpus = options.parse_sentence_bytes(args.sentence_bytes), None
    if args.corpus != "random" and not (args.corpus == "demo" and code.k % 8):
        corpus = load_corpus(args.corpus, sentence_bytes=lengths, encoding=args.encoding)
    return Trials(code, make_channel(args), corpus, getattr(args, "context", "clean"), args.seed)


def is_blind_to_bursts(channel: Channel) -> bool:
    """Whether LLRs from a burst look as sure as any others."""
    return isinstance(channel, GilbertElliott) and channel.receiver == "average"


def default_order(code: Code, channel: Channel) -> int:
    """The paper's for its three settings, and one of like cost for others."""
    if isinstance(channel, GilbertElliott) or code.k > 64:
        return min(2, code.k)
    return 4 if code.name == "bch127_64" else min(3, code.k)


def default_alpha(channel: Channel) -> float:
    """The paper's two values. Where LLRs already discount a burst, its AWGN value suits."""
    return 0.1 if is_blind_to_bursts(channel) else 0.5


def _resolve(args: SimpleNamespace, code: Code, channel: Channel) -> None:
    """Fills in the defaults that depend on code and channel, and checks even unused settings."""
    if args.order is None:
        args.order = default_order(code, channel)
    if args.alpha is None:
        args.alpha = default_alpha(channel)
    check_search(code, args.order, args.search)
    check_range("--alpha", args.alpha, 0, 1)
    check_integer("--omega", args.omega, 0)
    check_integer("--top_t", args.top_t, 1, 255)
    check_integer("--effort", args.effort, 0, MAX_EFFORT)


def make_decoders(
    args: SimpleNamespace, code: Code, channel: Channel, default: str = "bm,osd,semosd,map"
) -> dict[str, Decoder]:
    """`--decoders` by name, or else those of `default` that the code allows."""
    _resolve(args, code, channel)
    if args.decoders is None:
        fits = {"bm": code.algebra is not None, "osd": True}
        args.decoders = ",".join(n for n in default.split(",") if fits.get(n, code.k % 8 == 0))
    names = list(dict.fromkeys(name.strip() for name in args.decoders.split(",")))
    for name in names:
        check_choice("decoder", name, DECODERS)
    # A folder that was named is opened even if unused, so that a mistake in it shows.
    wants_prior = args.prior is not None or _FAMILIES.keys() & names
    prior = weights.load_denoiser(args.prior) if wants_prior else None
    lm = weights.load_causal(args.lm) if args.lm is not None or "map" in names else None

    def make(name: str) -> Decoder:
        if name == "bm":
            return BM(code)
        decoder: Decoder
        if name == "osd":
            decoder = OSD(code, args.order, args.search)
        elif name == "map":
            decoder = MAP(code, args.effort, lm)
        else:
            settings = args.order, args.alpha, args.omega, args.top_t, _FAMILIES[name], args.search
            decoder = SemOSD(code, *settings, prior)
        return BMFirst(decoder) if args.bm_first else decoder

    decoders = {name: make(name) for name in names}
    if is_blind_to_bursts(channel):
        for asked, what in ((args.search == "pb", "--search=pb"), ("map" in names, "map")):
            if asked:
                print(
                    f"note: {what} takes the LLRs as true, which on bursts the average receiver's "
                    "are not: expect more errors, or use --receiver=hmm",
                    file=sys.stderr,
                )
    return decoders


def unwrapped(decoder: Decoder) -> Decoder:
    """The decoder behind any BM gate."""
    return decoder.decoder if isinstance(decoder, BMFirst) else decoder
