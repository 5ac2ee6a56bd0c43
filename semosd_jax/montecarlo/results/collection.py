"""What a sweep measured."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

from semosd_jax.montecarlo.results.tally import Tally

Point = tuple[str, float]  # A decoder's name and Eb/N0.
Row = dict[str, Any]

SPECTRUM_NATS = 0.25  # The bin width of `surprise`, a decoder's histogram of its text's surprisal.
METRICS = ("wer", "bleu", "rouge", "sbert")


@dataclasses.dataclass(repr=False)
class Results(Mapping[Point, Tally]):
    """A mapping from `(decoder, ebn0_db)` to its `Tally`, with the settings beside it.

    Attributes:
      settings: The code, channel, corpus and all else that the decoders share.
      decoders: For each name, its `revision` and what else identifies it.
      tallies: The counts of those revisions.
      superseded: The counts of other revisions, by `(decoder, revision, ebn0_db)`.
      sentences_csv: The length and CRC-32 of as much of that file as the counts cover.
    """

    settings: dict[str, Any]
    decoders: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    tallies: dict[Point, Tally] = dataclasses.field(default_factory=dict)
    superseded: dict[tuple[str, str, float], Tally] = dataclasses.field(default_factory=dict)
    sentences_csv: tuple[int, int] = (0, 0)

    def __getitem__(self, point: Point) -> Tally:
        return self.tallies[point]

    def __iter__(self) -> Iterator[Point]:
        return iter(self.tallies)

    def __len__(self) -> int:
        return len(self.tallies)

    def __repr__(self) -> str:
        lines = [f"{self.settings['code']} on {self.settings['channel']}"]
        for (name, db), tally in self.items():
            counts = f"{tally.block_errors:,} errors in {tally.blocks:,} blocks"
            if tally.weighted:
                counts = f"{tally.bler:.2e} from {tally.effective_errors:.0f} effective errors"
                counts += " (unreliable)" * bool(tally.unreliable)
            lines.append(
                "{} at {:g} dB: {}, {:.1e} to {:.1e}".format(name, db, counts, *tally.interval)
            )
        return "\n".join(lines)

    def curve(self, decoder: str) -> dict[float, Tally]:
        """One decoder's tallies by Eb/N0."""
        return {db: tally for (name, db), tally in self.items() if name == decoder}

    @property
    def bits_per_use(self) -> float | None:
        """Message bits in a symbol, or None if a user's channel has no `bits_per_symbol`."""
        bits = self.settings.get("bits_per_symbol", 1)
        return bits and bits * self.settings["k"] / self.settings["n"]

    def rows(self, *, superseded: bool = False) -> list[Row]:
        """The lines of `results.csv` as dicts, which `pandas.DataFrame` takes. None: not measured.

        Args:
          superseded: Gives the lines of the decoders' other revisions instead.
        """
        if superseded:
            return [self._row(*key, tally) for key, tally in self.superseded.items()]
        return [
            self._row(name, self.decoders[name]["revision"], db, tally)
            for (name, db), tally in self.items()
        ]

    def stream_rows(self) -> list[Row]:
        """The lines of `stream.csv`: one for each decoder, point and message, counted from 1."""
        return [
            {"decoder": name, "ebn0_db": db, "message": at, "blocks": blocks, "block_errors": wrong}
            for (name, db), t in self.items()
            for at, (blocks, wrong) in enumerate(
                zip(t.message_blocks, t.message_errors, strict=True), 1
            )
        ]

    def _row(self, name: str, revision: str, ebn0_db: float, tally: Tally) -> Row:
        """A line of `results.csv`."""
        settings = self.settings | self.decoders[name].get("columns", {})
        blocks, whole = tally.blocks, settings["context"] != "clean"
        weighted, text = tally.weighted, tally.text_interval or (None, None)
        shown = ("receiver", "order", "search", "bm_first", "corpus")
        rate, right = self.bits_per_use, blocks - tally.block_errors
        is_harq, by_block = "harq" in settings, 1 - tally.dissimilarity / blocks
        return {
            "code": settings["code"],
            "channel": settings["channel"],
            "decoder": name,
            "ebn0_db": ebn0_db,
            "blocks": blocks,
            "block_errors": tally.block_errors,
            "bler": tally.bler,
            "bler_low": tally.interval[0],
            "bler_high": tally.interval[1],
            "ber": (weighted or tally).bit_errors / (blocks * settings["k"]) or math.nan,
            "seconds": tally.seconds,
            "stop_reason": tally.stop_reason,
            "bit_errors": tally.bit_errors,
            "mean_patterns": None if weighted else tally.patterns / blocks,
            "model_share": None if weighted else tally.model_blocks / blocks,
            "expected_errors": tally.expected_errors if tally.has_confidence else None,
            "sentences": tally.trials if whole else None,
            "sentence_errors": tally.trial_errors if whole else None,
            "sbert": by_block if settings["sbert"] else tally.metrics.get("sbert"),
            **{column: settings.get(column) for column in shown},
            "revision": revision,
            "esn0_db": rate and round(ebn0_db + 10 * math.log10(rate), 3) + 0.0,
            "method": "importance" if weighted else "plain",
            "effective_errors": tally.effective_errors,
            "unreliable": " ".join(tally.unreliable) or None,
            "text_low": text[0],
            "text_high": text[1],
            "lower_bound": tally.lower_bound,
            "pilot_blocks": weighted and weighted.pilot_blocks,
            "pilot_seconds": weighted and weighted.pilot_seconds,
            "mean_scored": tally.scored / blocks if tally.by_scored else None,
            "p99_scored": tally.scored_percentile(99),
            "modulation": settings.get(
                "modulation", None if "channel_digest" in settings else "bpsk"
            ),
            "coherence": settings.get("coherence"),
            "harq": settings.get("harq"),
            "nack": self.decoders[name].get("nack"),
            "mean_transmissions": tally.transmissions / blocks if is_harq else None,
            "throughput": rate and rate * right / tally.transmissions if is_harq else None,
            "undetected": tally.undetected if is_harq else None,
            **{metric: tally.metrics.get(metric) for metric in METRICS if metric != "sbert"},
        }
