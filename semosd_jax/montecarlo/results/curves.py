"""Results as curves, with the label and colour that a decoder has everywhere."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from semosd_jax.montecarlo.results import paper
from semosd_jax.montecarlo.results.collection import Results
from semosd_jax.montecarlo.results.tally import Tally

# Label, colour and marker. The colours are Okabe and Ito's, which suit colour-blind readers.
STYLES = {
    "bm": ("BM", "#000000", "o"),
    "osd": ("OSD", "#0072B2", "s"),
    "bp": ("BP", "#777777", "v"),
    "scl": ("CA-SCL", "#777777", "v"),
    "viterbi": ("Viterbi", "#777777", "v"),
    "semosd_bytes": ("Sem-OSD, bytes only", "#CC79A7", "^"),
    "semosd_bits": ("Sem-OSD, bits only", "#E69F00", "P"),
    "semosd": ("Sem-OSD", "#D55E00", "D"),
    "map": ("MAP", "#009E73", "h"),
    "adaptive": ("Adaptive", "#56B4E9", "*"),
}
# For a user's decoders: from Tol's muted colours, which none of ours is.
OTHER_COLOURS = ("#332288", "#882255", "#999933", "#44AA99", "#AA4499", "#117733")
_OTHER_MARKERS = "vX<>pd"
_CHANNELS = {"awgn": "AWGN", "rayleigh": "Rayleigh fading", "bsc": "the binary symmetric channel"}


class Curve(NamedTuple):
    """One decoder's tallies and the paper's values, by dB. A `note` marks an unlike setting."""

    decoder: str
    tallies: Mapping[float, Tally]
    paper: Mapping[float, float]
    note: str = ""
    other: int = 0  # Its number among a user's decoders, which picks its colour.
    spectrum: str = ""  # The histogram of the text's surprisal, in bins of `SPECTRUM_NATS`.
    line: str = "-"  # In matplotlib's notation.

    @property
    def label(self) -> str:
        """The curve's name in a legend or table."""
        name = STYLES[self.decoder][0] if self.decoder in STYLES else self.decoder
        return name + (f", {self.note}" if self.note else "")

    @property
    def style(self) -> dict[str, Any]:
        """The curve's colour and marker, as arguments for matplotlib."""
        at = self.other % len(OTHER_COLOURS)
        _, color, marker = STYLES.get(self.decoder, ("", OTHER_COLOURS[at], _OTHER_MARKERS[at]))
        return {"color": color, "marker": marker, "markersize": 4.5}


def curves_of(results: Results, note: str = "") -> list[Curve]:
    """A curve for each decoder, with the paper's points where the setting is the paper's."""
    found, others = [], itertools.count()
    for name in dict.fromkeys(name for name, _ in results):
        by_flags = name in STYLES and "columns" not in results.decoders[name]
        published = paper.matching_bler(results.settings, name) if by_flags else {}
        other = 0 if name in STYLES else next(others)
        spectrum = results.decoders[name].get("surprise", "")
        found.append(Curve(name, results.curve(name), published, note, other, spectrum))
    return found


def unlike_the_paper(curves: Sequence[Curve]) -> str:
    """What to say where the paper's Sem-OSD stands beside ours. Its checkpoint is not public."""
    if not any(curve.paper and curve.decoder.startswith("semosd") for curve in curves):
        return ""
    return "The paper's Sem-OSD ran ByT5-small on SNLI. Ours has another prior, and the text above."


def models(results: Results, decoders: Iterable[str]) -> str:
    """Which flag chose the model of which of `decoders`. It is empty if all have their defaults."""
    users: dict[str, list[str]] = {}
    for name in dict.fromkeys(decoders):
        if model := results.decoders[name].get("model"):
            users.setdefault(str(model), []).append(name)
    return "; ".join(f"{model} for {', '.join(names)}" for model, names in users.items())


def title(results: Results) -> str:
    """A sweep's code, channel and other settings for a plot, and its `models` on a third line."""
    s = results.settings
    channel = _CHANNELS.get(s["channel"], s["channel"])
    if channel == "ge":
        channel = f"Gilbert-Elliott ({s['receiver']} receiver)"
    if channel == "block_fading":
        span = f"of {s['coherence']} symbols" if "coherence" in s else "of a whole block"
        channel = f"Rayleigh fades {span}" if s.get("coherence") != 1 else _CHANNELS["rayleigh"]
    channel += f", {s['modulation'].upper()}" if "modulation" in s else ""
    details = [f"HARQ of up to {s['harq']}"] if "harq" in s else []
    if s.get("order") is not None and not any("columns" in d for d in results.decoders.values()):
        details += [f"order {s['order']}", f"{s['search']} search", *["BM first"] * s["bm_first"]]
    details += {"decoded": ["decoded context"], "stream": ["one stream"]}.get(s["context"], [])
    details += ["importance sampling"] * ("method" in s)
    second = "; ".join(filter(None, [", ".join(details), f"corpus: {s['corpus']}"]))
    third = models(results, (name for name, _ in results))
    return f"{s['code']} on {channel}\n{second}\n{third}".rstrip()


def bound_size(results: Results) -> tuple[int, int] | None:
    """The code's (n, k) on AWGN, where the normal approximation holds, and otherwise None."""
    s = results.settings
    is_binary = s.get("modulation", "qpsk") == "qpsk" and not s.keys() & {"channel_digest", "harq"}
    return (s["n"], s["k"]) if s["channel"] == "awgn" and is_binary else None
