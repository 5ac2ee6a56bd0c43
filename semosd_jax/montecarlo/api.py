"""Error rates in one call: a point, or a sweep."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from semosd_jax.channels.bpsk import AWGN, EBN0_RANGE_DB, Channel
from semosd_jax.decoders.base import Decoder
from semosd_jax.errors import InputError, check_range
from semosd_jax.io import files, paths
from semosd_jax.montecarlo.harq import MIN_CONFIDENCE, Harq
from semosd_jax.montecarlo.metrics.sbert import SBERT_MODEL
from semosd_jax.montecarlo.metrics.sentences import Metrics
from semosd_jax.montecarlo.results import plots
from semosd_jax.montecarlo.results.collection import Results
from semosd_jax.montecarlo.results.tally import MAX_BLOCKS, Limits, Tally
from semosd_jax.montecarlo.sweep import Progress, Sweep
from semosd_jax.montecarlo.trials import Trials, context_for_metrics, open_corpus
from semosd_jax.runtime import devices


def sweep(
    decoders: Mapping[str, Decoder],
    ebn0_db: Iterable[float] | float,
    *,
    channel: Channel = AWGN(),
    corpus: files.PathLike | Iterable[str | bytes] = "demo",
    sentence_bytes: tuple[int, int] | str | None = "auto",
    encoding: str | None = None,
    column: str | int | None = None,
    context: str = "clean",
    min_errors: int | None = None,
    max_blocks: int = MAX_BLOCKS,
    max_seconds: float | None = None,
    seed: int = 0,
    method: str = "plain",
    precision: float = 0.2,
    harq: int | None = None,
    nack: str | None = None,
    min_confidence: float = MIN_CONFIDENCE,
    metrics: Iterable[str] | str = (),
    sbert_model: str = SBERT_MODEL,
    out: files.PathLike | None = None,
    progress: Progress | None = None,
) -> Results:
    """Counts the errors of every decoder at every point, on the same blocks as `sims.bler`.

    Args:
      decoders: By name, all of one code.
      ebn0_db: The points, to 0.0001 dB.
      channel: Any `Channel`.
      corpus: `demo`, `buoy`, `snli`, `random`, a file, or a list of messages.
      sentence_bytes: Keeps sentences of `(low, high)` bytes, or with None all. `auto` is the
        paper's `(60, 64)`, but all for a stream or a list.
      encoding: The code page of a corpus file.
      column: Which column of a corpus file holds the text, or `line` for whole lines.
      context: `clean`, `decoded` or `stream`.
      min_errors: A point stops at this many errors. Default: 100, or 1,000 with `metrics`. A stream
        runs to its end.
      max_blocks: Or at this many blocks.
      max_seconds: Or after this much decoding; 0 is no limit. Default: 60, but 600 for
        `importance` and none for a stream.
      seed: Decides all text and noise.
      method: `plain` counts errors. `importance` estimates far lower rates, on AWGN with a clean
        context, and says in `Tally.unreliable` if it cannot be trusted.
      precision: `importance` stops when its 95% interval is within this share of the estimate, and
        not at `min_errors`.
      harq: Sends a block up to so many times, with Chase combining. Eb/N0 is that of each.
      nack: What asks for a repeat: a failed `crc` or a low `confidence`. Default: the confidence
        of a decoder that gives one, and else the code's CRC.
      min_confidence: The least that HARQ accepts.
      metrics: Any of `wer`, `bleu`, `rouge` and `sbert`, for `Tally.metrics`. They need the extra
        `metrics`, and turn a `clean` context into `decoded`.
      sbert_model: A hub id or a folder.
      out: A folder to keep the results in. The same call resumes it, and higher limits, more
        points or more decoders extend it.
      progress: Called with a decoder's name, the point and its `Tally` after each batch.
    """
    if not isinstance(decoders, Mapping) or not decoders:
        raise InputError('decoders is a dict of one or more, such as {"osd": so.OSD(code)}')
    for name, decoder in decoders.items():
        if not (isinstance(name, str) and name.strip() and name.isprintable()):
            raise InputError(f"a decoder's name is a line of text, not {name!r}")
        if not isinstance(decoder, Decoder):
            kind = type(decoder).__name__
            raise InputError(f"{name} is a {kind}, not a Decoder: wrap a function with as_decoder")
    code, *others = dict.fromkeys(decoder.code for decoder in decoders.values())
    if others:
        raise InputError(f"a sweep has one code, not {code} and {others[0]}: make one for each")
    is_one = not isinstance(ebn0_db, Iterable) or getattr(ebn0_db, "ndim", 1) == 0
    points = [np.asarray(point).tolist() for point in ([ebn0_db] if is_one else ebn0_db)]  # type: ignore[union-attr]
    for point in points or [None]:
        check_range("ebn0_db", point, *EBN0_RANGE_DB)
    scorer = Metrics(metrics, sbert_model) if metrics else None
    context = context_for_metrics(context) if scorer else context
    stream = context == "stream"
    if max_seconds is None:
        max_seconds = 0 if stream else 60 if method == "plain" else 600
    stops = precision, min_errors, max_blocks, max_seconds
    limits = Limits.for_method(method, *stops, stream, bool(scorer))
    text = open_corpus(corpus, context, sentence_bytes, encoding, column)
    trials = Trials(code, channel, text, context, seed, Harq.of(harq, nack, min_confidence))
    folder = None if out is None else paths.local(out)
    points = sorted({round(point, 4) + 0.0 for point in points})
    with Sweep(decoders, points, trials, limits, folder, metrics=scorer) as running:
        running.run(progress or (lambda *_: None))
        if folder is not None and devices.is_leader():
            plots.save_all(running.results, folder)
    return running.results


def simulate(decoder: Decoder, ebn0_db: float, **options: Any) -> Tally:
    """Counts the errors of one decoder at one Eb/N0. It takes the keywords of `sweep`."""
    check_range("ebn0_db", ebn0_db, *EBN0_RANGE_DB)
    return sweep({"decoder": decoder}, [ebn0_db], **options)["decoder", round(float(ebn0_db), 4)]
