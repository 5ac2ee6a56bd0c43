"""Fits the FT8 receiver's prior to logs of WSJT-X, JTDX or PyFT8, each from one receiver.

python -m training.ft8_prior ALL.TXT --out=runs/ft8_prior.safetensors
python -m training.ft8_prior first/ALL.TXT second/ALL.TXT --hold_out=0 --test=third/ALL.TXT
"""

from collections.abc import Sequence

from semosd_jax.cli import flags, process, terminal
from semosd_jax.cli.flags import Flag
from semosd_jax.errors import InputError
from semosd_jax.modes.ft8.fitting.evaluation import Scores, score_prior
from semosd_jax.modes.ft8.fitting.fit import fit_prior
from semosd_jax.modes.ft8.interop.logs import read_log
from semosd_jax.modes.ft8.prior.weights import save_weights

FLAGS = {
    "out": Flag(str, "runs/ft8_prior.safetensors", "The file to write the weights to."),
    "hold_out": Flag(float, 0.15, "Share of the first log, at its end, kept for validation."),
    "test": Flag(str, None, "Another log to score, starting from an empty memory."),
    "seed": Flag(int, 0, "Seed of the sampling of slots and stations."),
}


def _show(name: str, scores: Scores) -> None:
    """Prints the scores of a log."""
    terminal.say(
        f"{name}: {scores.messages:,} messages\n"
        f"  Bits a message: {scores.bits_empty:.1f} with an empty memory, "
        f"{scores.bits_history:.1f} with history, {scores.bits_sender:.1f} given the sender\n"
        f"  Listed whole: {scores.listed:.1%} of {scores.known:,} from known senders"
    )
    sorts = "Known senders on their last frequency", "Known senders elsewhere", "Other senders"
    for sort, mean, seen in zip(sorts, scores.expected, scores.observed, strict=True):
        terminal.say(f"  {sort}: {seen:,.0f} observed, {mean:,.0f} expected")


@process.command
def main(argv: Sequence[str]) -> None:
    """Runs the command."""
    args = flags.parse(argv, __doc__, FLAGS, "logs", many=True)
    if not args.logs:
        raise InputError("give a log, such as ALL.TXT, as the first argument (--help shows how)")
    if not 0 <= args.hold_out < 1 or args.seed < 0:
        raise InputError("--hold_out must be at least 0 and below 1, and --seed at least 0")
    first, *others = map(read_log, args.logs)
    test = read_log(args.test) if args.test else []
    cut = len(first) - round(args.hold_out * len(first))
    terminal.say(f"Fitting {cut + sum(map(len, others)):,} lines")
    weights = fit_prior([first[:cut], *others], args.seed)
    save_weights(weights, args.out)
    terminal.say(f"Saved {args.out}")
    if first[cut:]:
        _show("Validation", score_prior(first[cut:], weights, first[:cut]))
    if test:
        _show("Test", score_prior(test, weights))


if __name__ == "__main__":
    process.run(main)
