"""Where the decoder should look: a beam search over the fields, by prior times evidence.

The evidence for some bits b is log prod_i 2 P(b_i | llr_i), their likelihood over that of random
bits. The search keeps `SENDERS` senders, then `PAIRS` pairs with an addressee, then `WHOLE`
messages. Those of type 4 have a small beam of their own.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, UInt8

from semosd_jax.modes.ft8.history import parts
from semosd_jax.modes.ft8.history.parts import CQ_DX, FULL_ADDRESSEE, FULL_SENDER, PLAIN_CQ
from semosd_jax.modes.ft8.messages import exchanges
from semosd_jax.modes.ft8.messages.calls import FIRST_STANDARD
from semosd_jax.modes.ft8.messages.formats import Kind
from semosd_jax.modes.ft8.prior import endings, spelling
from semosd_jax.modes.ft8.prior.features import CQ, STATIONS, UNKNOWN, UNKNOWN_COMPOUND
from semosd_jax.modes.ft8.prior.forecast import Forecast

SENDERS, PAIRS, WHOLE = 12, 40, 400
FULL_SENDERS, FULL_PAIRS = 4, 10

STANDARD_IN_FULL = -6.0  # Roughly the log odds of a standard call in full, against a compound one.

_WORD_SHIFTS = np.r_[28:-1:-1, 28:-1:-1, 18:-1:-1].astype(np.int32)  # Of each bit, in its word.
# The endings that are listed for every pair: reports of -30 to +25 dB, and acknowledgements.
_REPORTS = exchanges.FIRST_REPORT + np.r_[0:56, exchanges.ROGER : exchanges.ROGER + 56]
_WORDS = np.r_[exchanges.BLANK : exchanges.RR73 + 1, exchanges.RR73_GRID, exchanges.SEVENTY_THREE]


class WholeMessages(NamedTuple):
    """Whole messages with their prior probability, and their sender, addressee and form."""

    words: Int[Array, "count 3"]  # The 77 bits, in words of 29, 29 and 19.
    prob: Float[Array, " count"]
    sender: Int[Array, " count"]
    addressee: Int[Array, " count"]
    form: Int[Array, " count"]


class Pairs(NamedTuple):
    """The best pairs of sender and addressee in types 1 and 2, best first."""

    sender: Int[Array, " pairs"]
    addressee: Int[Array, " pairs"]
    first: Int[Array, " pairs"]  # The `parts.call_field` of the addressee.
    second: Int[Array, " pairs"]  # That of the sender.
    prob: Float[Array, " pairs"]
    evidence: Float[Array, " pairs"]


class Survivors(NamedTuple):
    """What the search found: whole messages, and the parts that `families` builds on."""

    listed: WholeMessages
    pairs: Pairs
    senders: Int[Array, " 2"]  # The rows of the best two.
    addressees: Int[Array, " 2"]
    in_full: Int[Array, ""]  # The row of the best call in the 58 bits of type 4.


def bits_of(values: Int[Array, "*batch"], width: int) -> UInt8[Array, "*batch width"]:
    """The bits of each value, most significant first."""
    shifts = np.arange(width - 1, -1, -1, dtype=np.int32).reshape((1,) * values.ndim + (width,))
    return (values[..., None] >> shifts & 1).astype(jnp.uint8)


def message_bits(words: Int[Array, "count 3"]) -> UInt8[Array, "count 77"]:
    """The bits of `WholeMessages.words`."""
    # The barrier keeps XLA from working out a word anew for each of its bits.
    words, place = lax.optimization_barrier(words), np.arange(77)[None]
    word = jnp.where(place < 29, words[:, :1], jnp.where(place < 58, words[:, 1:2], words[:, 2:]))
    return (word >> _WORD_SHIFTS[None] & 1).astype(jnp.uint8)


def call_word(fields: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
    """The 29 bits of a `parts.call_field` in a message: the call, and a flag for /R or /P."""
    return 2 * (fields >> 2) + (fields & 3 > 0)


def message_type(first: Int[Array, "*batch"], second: Int[Array, "*batch"]) -> Int[Array, "*batch"]:
    """The type of a message between two `parts.call_field`s: 2 if either has /P, and else 1."""
    return 1 + ((first & 3 == 2) | (second & 3 == 2))


def _evidence(values: Int[Array, "*batch"], llr: Float[Array, "2 width"]) -> Float[Array, "*batch"]:
    """The evidence for fields, from each bit's evidence for a 0 and its LLR."""
    return llr[0].sum() - bits_of(values, llr.shape[1]).astype(jnp.float32) @ llr[1]


def _rough_log(prob: Array) -> Array:
    """The logarithm to within 0.06, read off a float's bits. It is enough to rank by, and quick."""
    log_2 = lax.bitcast_convert_type(prob, jnp.int32).astype(jnp.float32) * 2.0**-23 - 127
    return jnp.where(prob > 0, float(np.log(2)) * log_2, -jnp.inf)


def _best(scores: Float[Array, "rows columns"], count: int) -> tuple[Array, Array]:
    """The rows and columns of the highest scores."""
    index = lax.top_k(scores.ravel(), count)[1]
    return lax.div(index, scores.shape[1]), lax.rem(index, scores.shape[1])


def search(
    forecast: Forecast, senders: Float[Array, " rows"], llr: Float[Array, " 77"]
) -> Survivors:
    """Searches a signal's LLRs, given the log probability of each row as its sender."""
    llr = jnp.stack([jax.nn.log_sigmoid(llr) + float(np.log(2)), llr])
    directory, addressees = forecast.directory, forecast.addressees
    calls, (high, low) = call_word(directory.field), directory.full.T
    named = jnp.where(directory.field >= 0, 0, -jnp.inf)
    as_first = named + _evidence(calls, llr[:, :29])
    as_second = named + _evidence(calls, llr[:, 29:58])
    as_short = named + _evidence(directory.short, llr[:, :12])
    as_full = _evidence(high, llr[:, 12:41]) + _evidence(low, llr[:, 41:70])
    as_full = jnp.where(high >= 0, as_full, -jnp.inf)
    weights = senders + jnp.log(forecast.kinds[:, Kind.STANDARD])

    rows = lax.top_k((weights + as_second)[:STATIONS], SENDERS)[1]
    pairs, scores = _pairs(forecast, weights, rows, as_first, as_second, llr)
    to_unknown = _rough_log(addressees[:, UNKNOWN] + addressees[:, UNKNOWN_COMPOUND])
    by_sender = jnp.maximum(scores.max(1), (weights + as_second + to_unknown)[rows])
    from_unknown = weights[UNKNOWN] + _rough_log(addressees[UNKNOWN]) + as_first
    by_addressee = jnp.maximum(scores.max(0), from_unknown)[:STATIONS]

    # In type 4 a sender is in full, or else hashed beside some addressee in full.
    sends_full = weights + _rough_log(forecast.sends[:, FULL_SENDER]) + as_full
    compound = jnp.where(directory.field < 4 * FIRST_STANDARD, 0.0, STANDARD_IN_FULL)
    named_full = _rough_log(jnp.exp(senders) @ addressees) + compound + as_full
    sends_short = weights + _rough_log(forecast.sends[:, FULL_ADDRESSEE]) + as_short
    by_type_4 = jnp.maximum(sends_full, sends_short + jnp.max(as_full + compound, initial=0))
    full_rows = lax.top_k(by_type_4[:STATIONS], FULL_SENDERS)[1]

    lists = (
        _standard(forecast, pairs, llr),
        _type_4(forecast, weights, full_rows, as_short, as_full),
    )
    return Survivors(
        WholeMessages(*map(jnp.concatenate, zip(*lists, strict=True))),
        pairs,
        rows[lax.top_k(by_sender, 2)[1]],
        lax.top_k(by_addressee, 2)[1],
        jnp.argmax(jnp.maximum(sends_full, named_full)[:STATIONS]),
    )


def _pairs(
    forecast: Forecast, weights: Array, rows: Array, as_first: Array, as_second: Array, llr: Array
) -> tuple[Pairs, Float[Array, "senders columns"]]:
    """The best pairs, and the scores of all. Columns are the known calls, then tokens of CQ."""
    fields, own = forecast.directory.field, forecast.cq[rows]
    tokens = jnp.stack([own, jnp.full_like(own, PLAIN_CQ), jnp.full_like(own, CQ_DX)], axis=1)
    distinct = (own >= 0) & (own != PLAIN_CQ) & (own != CQ_DX)
    token_prob = endings.token_prob(forecast, rows[:, None], tokens)
    token_prob *= distinct[:, None] | (np.arange(3) > 0)[None]

    def columns(known: Array, cq: Array) -> Array:
        return jnp.concatenate([jnp.tile(known[None, :STATIONS], (SENDERS, 1)), cq], axis=1)

    to = forecast.addressees[rows]
    spelt = spelling.own_field_prob(fields)
    prob = jnp.hstack([to[:, :STATIONS] * spelt[None, :STATIONS], to[:, CQ:] * token_prob])
    prob *= (jnp.exp(weights) * spelt)[rows, None]
    both = columns(as_first, _evidence(2 * tokens, llr[:, :29])) + as_second[rows, None]
    scores = _rough_log(prob) + both
    best = which, column = _best(scores, PAIRS)
    sender, addressee = rows[which], jnp.where(column < STATIONS, column, CQ)
    first = columns(fields, 4 * tokens)[best]
    return Pairs(sender, addressee, first, fields[sender], prob[best], both[best]), scores


def _standard(forecast: Forecast, pairs: Pairs, llr: Array) -> WholeMessages:
    """The best messages of the pairs. A sender with no known grid gets the one in the LLRs."""
    guess = jnp.where(llr[1, 59:74] < 0, 1 << np.arange(14, -1, -1, dtype=np.int32), 0).sum()
    grid = forecast.grid[pairs.sender]
    own = jnp.where(grid >= 0, grid, jnp.where(guess == exchanges.RR73_GRID, 0, guess))
    own = jnp.minimum(own, exchanges.GRIDS - 1)[:, None]
    context = forecast.contexts[pairs.sender, pairs.addressee]
    words = jnp.hstack([own, np.tile(_WORDS, (PAIRS, 1))])
    word_prob = endings.ending_prob(
        forecast, pairs.sender[:, None], pairs.second[:, None], context[:, None], words
    )
    # Reports are most of the endings, and whole rows of their tables are quicker to read.
    report_prob = forecast.weights.reports[forecast.last_report[context], : len(_REPORTS) // 2]
    forms = forecast.forms[context, parts.REPORT_FORM : parts.ROGER_REPORT_FORM + 1]
    report_prob = (forms[:, :, None] * report_prob[:, None, :]).reshape(PAIRS, -1)
    prob = pairs.prob[:, None] * jnp.hstack([word_prob, report_prob])

    said = _evidence(jnp.concatenate([own[:, 0], _WORDS, _REPORTS]), llr[:, 58:74])
    said = jnp.hstack([said[:PAIRS, None], jnp.tile(said[None, PAIRS:], (PAIRS, 1))])
    prob, both = lax.optimization_barrier((prob, said + pairs.evidence[:, None]))
    pair, column = _best(_rough_log(prob) + both, WHOLE)
    ending = jnp.where(column == 0, own[pair, 0], jnp.asarray(np.r_[0, _WORDS, _REPORTS])[column])
    first, second = pairs.first[pair], pairs.second[pair]
    last = 8 * ending + message_type(first, second)
    words = jnp.stack([call_word(first), call_word(second), last], axis=1)
    form = jnp.asarray(parts.ENDING_FORMS)[ending]
    return WholeMessages(words, prob[pair, column], pairs.sender[pair], pairs.addressee[pair], form)


def _type_4(
    forecast: Forecast, weights: Array, rows: Array, as_short: Array, as_full: Array
) -> WholeMessages:
    """Type 4 from these senders: the best addressees, with all endings. A CQ hashes its sender."""
    contexts = forecast.contexts[rows]
    prob = jnp.exp(weights[rows, None]) * forecast.addressees[rows]
    short = jnp.where(np.arange(len(as_short))[None] == CQ, as_short[rows, None], as_short[None])
    both = jnp.stack([as_full[rows, None] + short, as_short[rows, None] + as_full[None]], axis=2)
    scores = _rough_log(prob[:, :, None] * forecast.groups[contexts, FULL_SENDER:]) + both
    which, column = (jnp.repeat(at, 4) for at in _best(scores.reshape(len(rows), -1), FULL_PAIRS))
    sender, addressee, flipped = rows[which], column >> 1, column & 1
    form, cq = 4 * flipped + np.tile(np.arange(4, dtype=np.int32), FULL_PAIRS), addressee == CQ
    hashed = forecast.directory.short[jnp.where((flipped == 1) | cq, sender, addressee)]
    high, low = forecast.directory.full[jnp.where(flipped == 1, addressee, sender)].T
    last = (low & 4095) << 7 | 16 * form + 8 * cq + 4
    words = jnp.stack([hashed << 17 | high >> 12, (high & 4095) << 17 | low >> 12, last], axis=1)
    form_prob = forecast.forms[contexts[which, addressee], parts.SENDER_IN_FULL + form]
    prob = prob[which, addressee] * form_prob
    prob *= jnp.where(cq, endings.OWN_HASH * (form == 0), 1.0) * ((hashed >= 0) & (high >= 0))
    return WholeMessages(words, prob, sender, addressee, parts.SENDER_IN_FULL + form)
