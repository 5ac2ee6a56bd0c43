"""Where the blocks of a capture are, as it arrives.

One track is followed at a time. It is weighed against its aliases always, and against all others
wherever its evidence falls short. A round is decided once some later ones have been heard.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from semosd_jax.codes.linear import Code
from semosd_jax.modes.capture.sync import search, ties, trellis
from semosd_jax.modes.capture.sync.evidence import Evidence, neighbours, weigh
from semosd_jax.modes.capture.sync.stream import Stream, Track, Windows

_LONGEST_SPAN = 1024  # Rounds that are weighed at once.
_MOST_FOUND = 24  # Tracks.
_SURE = 1e-4  # With less doubt, a live capture's round does not wait for later ones.
_TURN_ABOVE = 1e3  # The odds that turn the sign where the parity cannot tell.
_TELLING = 60.0  # A run of blocks that should show this many nats is judged as a whole.


class Slots(NamedTuple):
    """Consecutive windows of one track, whether or not they hold blocks.

    Attributes:
      track: The track.
      start: Their places in the capture.
      values: In the order of the code, with the track's sign applied.
      evidence: Of each.
      present: The probability that its round holds a block.
      odds: The log odds of a block on this track against none, with no use of its own values.
      placed: The probability that a block in its round is at this offset.
      signed: And that it then has this sign.
      fitting: The evidence from the next blocks that the stream is of this code and no other.
      by_parity: Its own such evidence.
      by_law_alone: What its bytes say with no use of the parity.
    """

    track: Track
    start: Int[np.ndarray, " slots"]
    values: Float[np.ndarray, "slots n"]
    evidence: Evidence
    present: Float[np.ndarray, " slots"]
    odds: Float[np.ndarray, " slots"]
    placed: Float[np.ndarray, " slots"]
    signed: Float[np.ndarray, " slots"]
    fitting: Float[np.ndarray, " slots"]
    by_parity: Float[np.ndarray, " slots"]
    by_law_alone: Float[np.ndarray, " slots"]


class _Span(NamedTuple):
    """Rounds from the first that is undecided. The followed track is column 0."""

    tracks: list[Track]
    windows: Windows
    evidence: Evidence
    posterior: trellis.Posterior


class Aligner:
    """Turns a stream into `Slots`.

    Args:
      code: The code.
      stream: Which the caller extends.
      offset: Where the first frame is expected.
      signs: Those allowed, the expected one first.

    Attributes:
      vouched: The decoder finds blocks on this track that the evidence here is too weak to show,
        so no other is searched for.
    """

    def __init__(self, code: Code, stream: Stream, offset: int, signs: tuple[int, ...]) -> None:
        self._code, self._stream, self._signs, self.vouched = code, stream, signs, False
        self._search, self._reach = search.Search(code, stream, signs), neighbours(code.n)
        self._track = Track(offset % stream.layout.period, signs[0])
        self._cursor = offset + len(stream.layout.sync)  # Where its next window starts.
        self._state: trellis.State | None = None
        self._found: dict[Track, int] = {}
        self._searched = -code.n  # The rounds that start before this place were searched.
        self._joined = self._cursor  # Where this track was taken up.
        self._usual = np.zeros(2)  # The latest blocks' mean `total` and `by_parity`.
        self._longest, self._turns = 8 * self._reach, 0

    def slots(self, ended: bool, live: bool) -> Iterator[Slots]:
        """All that can be decided now. If `live`, a round that is sure does not wait."""
        while True:
            starts = self._starts()
            # At the end another track may have a whole window where this one has half.
            whole = self._code.n // 2 if ended else self._code.n
            count = int((starts + whole <= self._stream.end).sum())
            if not count or not (ended or live or count == len(starts)):
                return
            is_last = count < len(starts)
            span = self._weighed(count, ended and is_last)
            rounds, chosen = len(span.posterior.on), self._chosen(span)
            ready = (
                rounds if ended and is_last and rounds == count else max(rounds - self._reach, 0)
            )
            if live and is_last and rounds == count:
                ready += int(np.argmin([*self._is_sure(span, chosen)[ready:], False]))
            if not ready:
                return
            chosen[0] *= self._turns < 3  # Near ties must not send it to and fro for ever.
            kept = int(np.argmax([*(chosen[:ready] > 0), True]))
            decided = self._decide(span, kept, chosen[kept] if kept < ready else 0)
            if kept:
                yield decided

    def _starts(self) -> Int[np.ndarray, " rounds"]:
        phase, rounds = np.array([self._track.phase]), np.arange(self._longest)
        return self._stream.layout.blocks(phase, self._cursor, rounds)[0][:, 0]

    def _weighed(self, count: int, is_end: bool) -> _Span:
        """As many of `count` rounds as were searched wherever that is needed."""
        span, reach = self._span(count), self._reach
        for _ in range(3):
            weak, doubted = self._suspects(span, is_end and len(span.posterior.on) == count)
            starts = span.windows.start[:, 0]
            due = np.flatnonzero((weak | doubted) & (starts >= self._searched))
            if not len(due) or due[0] > 2 * reach:
                break
            rounds = np.arange(due[0], due[due < due[0] + 2 * reach][-1] + 1)
            wide = bool(weak[rounds].any())
            # The cost of trying every offset grows as n^4, so a long code tries fewer rounds.
            tried = rounds[-max(int(16 * (256 / self._code.n) ** 3), 1) :] if wide else rounds
            self._found |= self._search(self._track, self._cursor, tried, wide)
            self._searched = int(starts[rounds[-1]]) + self._code.n // 2
            if self._tracks() != span.tracks:
                span = self._span(min(len(starts), 6 * reach))
        weak, doubted = self._suspects(span, is_end and len(span.posterior.on) == count)
        due = np.flatnonzero((weak | doubted) & (span.windows.start[:, 0] >= self._searched))
        stop = max(due[0], reach + 1) if len(due) else None
        return span._replace(posterior=jax.tree.map(lambda x: x[:stop], span.posterior))

    def _tracks(self) -> list[Track]:
        layout, (phase, sign) = self._stream.layout, self._track
        moves = search.aliases(self._code, layout)
        close = [Track((phase + shift) % layout.period, sign * turn) for shift, turn in moves]
        found = sorted(self._found, key=self._found.__getitem__)[:_MOST_FOUND]
        likely = [track for track, own in (self._state or {}).items() if own.sum() > 1e-3]
        every = [self._track, *close, *likely, *found]
        if (0, -1) in moves:  # A slip that only one sign could explain would speak for that sign.
            every += [Track(track.phase, -track.sign) for track in every]
        return [track for track in dict.fromkeys(every) if track.sign in self._signs]

    def _span(self, count: int) -> _Span:
        code, tracks, reach = self._code, self._tracks(), self._reach
        windows = self._stream.windows(tracks, self._cursor, np.arange(-reach, count))
        own, layout, checks = weigh(code, windows), self._stream.layout, code.n - code.k
        has_ties = any(turn > 0 or len(self._signs) > 1 for _, turn in search.aliases(code, layout))
        is_text = functools.partial(ties.is_text, code, windows, own) if has_ties else None
        windows, own = jax.tree.map(lambda x: x[reach - 1 :], (windows, own))
        posterior = trellis.follow(layout, checks, tracks, windows, own, self._state, is_text)
        windows, own = jax.tree.map(lambda x: x[1:], (windows, own))
        return _Span(tracks, windows, own, posterior)

    def _suspects(self, span: _Span, is_end: bool) -> tuple[np.ndarray, np.ndarray]:
        """The rounds where blocks may be anywhere else, and where they may be a little way off."""
        own = span.posterior
        rounds, on = np.arange(len(own.total)), span.posterior.on
        weak, runs = span.posterior.empty > 0.5, []
        weak &= np.convolve(weak, np.ones(3), "full")[1:-1] > (len(weak) > 1)
        for mean, values in zip(self._usual, (own.total, own.by_parity), strict=True):
            usual = max(mean, np.median(values[: 2 * self._reach]))
            runs.append(int(np.clip(_TELLING / max(usual, 1), 2, 4 * self._reach)))
            if usual * runs[-1] > _TELLING / 2:
                weak |= _falls_short(np.maximum(values, -usual / 4), usual / 4, runs[-1])
        elsewhere = np.array([track.phase != self._track.phase for track in span.tracks])
        # An alias may have hidden the slip for a while, and after the last round nothing can tell.
        edges = (on[:, elsewhere].sum(1) > 0.01) | weak | (is_end & (rounds == rounds[-1]))
        edges |= span.windows.start[:, 0] == self._joined
        doubted = np.convolve(edges, np.ones(2 * runs[0] + 1), "full")[runs[0] : -runs[0]] > 0
        wanted = ~span.evidence.is_blank[:, 0] & (not self.vouched)
        return weak & wanted, doubted & wanted

    def _twins(self, span: _Span) -> Bool[np.ndarray, "tracks tracks"]:
        """Which tracks differ at most by a sign that the parity cannot tell."""
        phase = np.array([track.phase for track in span.tracks])
        is_blind = (0, -1) in search.aliases(self._code, self._stream.layout)
        return phase[None] == phase[:, None] if is_blind else np.eye(len(phase), dtype=bool)

    def _chosen(self, span: _Span) -> Int[np.ndarray, " rounds"]:
        """The track of each round. In a gap it is the one that is followed."""
        on, twins = span.posterior.on, self._twins(span)
        keeps_sign = np.array([track.sign == self._track.sign for track in span.tracks])
        favoured = on * np.where(keeps_sign, _TURN_ABOVE, 1)
        best = (favoured * twins[(on @ twins).argmax(1)]).argmax(1)
        return np.where(span.posterior.empty < 0.5, best, 0)

    def _is_sure(self, span: _Span, chosen: np.ndarray) -> Bool[np.ndarray, " rounds"]:
        share = (span.posterior.on @ self._twins(span))[np.arange(len(chosen)), chosen]
        return (share > 1 - _SURE) | span.evidence.is_blank[: len(chosen), 0]

    def _decide(self, span: _Span, count: int, then: int) -> Slots:
        """Gives out `count` rounds, and follows the track in column `then` from there."""
        n, posterior = self._code.n, jax.tree.map(lambda x: x[:count], span.posterior)
        windows, own = jax.tree.map(lambda x: x[:count, 0], (span.windows, span.evidence))
        is_here = np.array([track.phase == self._track.phase for track in span.tracks])
        on = posterior.on + np.eye(len(is_here))[0] * 1e-300
        here, is_block = on[:, is_here].sum(1), posterior.empty < 0.5
        odds = np.logaddexp.reduce(posterior.odds[:, self._twins(span)[0]], 1)
        # Where the round looks empty a decoder may yet find a block, and `on` is too small to say.
        placed = np.where(is_block, here / on.sum(1), posterior.empty - posterior.torn + here)
        weight = np.where(is_block[:, None], on, posterior.held + on)
        signed = weight[:, 0] / weight[:, is_here].sum(1)
        shares = 1 - posterior.empty, odds, np.clip(placed, 0, 1), signed
        by_parity = span.posterior.by_parity * span.posterior.on[:, 0]
        later = np.convolve(by_parity, np.ones(self._reach), "full")[self._reach :]
        fits = np.append(later, 0)[:count], posterior.by_parity, posterior.by_law_alone
        decided = Slots(self._track, windows.start, windows.values, own, *shares, *fits)

        if is_block.any():
            latest = np.stack([posterior.total, posterior.by_parity], 1)
            latest = latest[is_block][-4 * self._reach :]
            step = len(latest) / (len(latest) + self._reach * self._usual.any())
            self._usual += step * (latest.mean(0) - self._usual)
        if count:
            last = posterior.filtered[-1]
            self._state = dict(zip(span.tracks, last / last.sum(), strict=True))
        if then:
            self._cursor = int(span.windows.start[count, then])
            self._found[self._track] = max(self._found.get(self._track, 0), self._cursor)
            self._track, self._joined = span.tracks[then], self._cursor
        else:
            phase, after = np.array([self._track.phase]), np.array([count])
            self._cursor = int(self._stream.layout.blocks(phase, self._cursor, after)[0][0, 0])
        self._turns = 0 if count else self._turns + 1
        self._found = {track: at for track, at in self._found.items() if at > self._cursor - n}
        is_steady = not then and is_block.all() and count + 2 * self._reach >= self._longest
        self._longest = min(4 * self._longest, _LONGEST_SPAN) if is_steady else 8 * self._reach
        layout = self._stream.layout
        self._stream.forget(
            self._cursor - (self._reach + 2) * (n + len(layout.sync)) - layout.period
        )
        return decided


def _falls_short(values: np.ndarray, least: float, run: int) -> Bool[np.ndarray, " rounds"]:
    """The rounds of every run whose mean is below `least`. The last runs are cut short."""
    short = np.convolve(values - least, np.ones(run), "full")[run - 1 :] < 0
    short[max(len(values) - run // 2 + (run == 2), 0) :] &= run == 2
    return np.convolve(short, np.ones(run), "full")[: len(values)] > 0
