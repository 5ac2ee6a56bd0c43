import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp

from semosd_jax.modes.ft8.history.memory import Heard, Memory, remember
from semosd_jax.modes.ft8.history.parts import FULL_SENDER, SHORT_CALLS, TAILS
from semosd_jax.modes.ft8.messages.calls import FIRST_HASH, FIRST_STANDARD, TOKENS_END
from semosd_jax.modes.ft8.messages.formats import Kind
from semosd_jax.modes.ft8.messages.packing import pack, unpack
from semosd_jax.modes.ft8.prior import edits, endings, spelling
from semosd_jax.modes.ft8.prior.families import ROW_NAMES
from semosd_jax.modes.ft8.prior.features import CQ, STATIONS
from semosd_jax.modes.ft8.prior.forecast import forecast
from semosd_jax.modes.ft8.prior.prior import SignalPrior

NOON, BATCH = 1767268800, 2**13
SLOTS = [
    {"CQ K1ABC FN42": 1000, "CQ DX G4ABC/P IO91": 1200, "CQ PJ4/KA1ABC": 1400},
    {"K1ABC W9XYZ EN37": 1500, "<PJ4/KA1ABC> PA9XYZ JO22": 1700},
    {"W9XYZ K1ABC -11": 1000, "PA9XYZ <PJ4/KA1ABC> -03": 1400, "TNX BOB 73 GL": 600},
    {"K1ABC W9XYZ R-09": 1500, "<PJ4/KA1ABC> PA9XYZ R-15": 1700},
]
SLOTS[2]["G3AAA KA0DEF 559 MO"] = 800

_log_prob, _propose = jax.jit(SignalPrior.log_prob), jax.jit(SignalPrior.propose)


def tables_after(slots, ahead=0):
    memory = Memory.empty()
    for index, slot in enumerate(slots):
        heard = [Heard(pack(text), hz, 0.2, -10) for text, hz in slot.items()]
        memory = remember(memory, NOON + 15 * index, heard)
    return forecast(memory, NOON + 15 * (len(slots) + ahead)), memory.calls


def at(tables, hz):
    """The prior of the station at a frequency, or of a newcomer if there is none."""
    senders = np.append(tables.placed & (tables.frequency_hz == hz), False)
    senders[-1] = not senders.any()
    return SignalPrior(tables, np.where(senders, 0, -np.inf).astype(np.float32))


def log_prob(prior, messages):
    if isinstance(messages[0], str):
        messages = [pack(text) for text in messages]
    messages = np.asarray(messages, np.uint8)
    padded = np.resize(messages, (-(-len(messages) // BATCH), BATCH, 77))
    return np.concatenate([_log_prob(prior, batch) for batch in padded])[: len(messages)]


def with_all(text, start, width):
    """A message with every value of one field."""
    messages = np.tile(pack(text), (2**width, 1))
    messages[:, start : start + width] = np.arange(2**width)[:, None] >> np.arange(width)[::-1] & 1
    return messages


def row(tables, hz):
    return int(np.flatnonzero(tables.frequency_hz == hz)[0])


@pytest.fixture(scope="module")
def band():
    return tables_after(SLOTS)


def test_all_endings_of_a_pair_add_up_to_its_probability(band):
    tables, _ = band
    sender, addressee = row(tables, 1000), row(tables, 1500)
    total = np.exp(logsumexp(log_prob(at(tables, 1000), with_all("W9XYZ K1ABC", 58, 16))))
    share = tables.groups[tables.contexts[sender, addressee], SHORT_CALLS]
    pair = tables.kinds[sender, 0] * tables.addressees[sender, addressee] * share
    expected = pair * (1 - spelling.HASHED_STANDARD) ** 2
    expected += tables.edits[sender] * (1 - edits._CALL.changes)
    assert total == pytest.approx(expected, rel=2e-4) and total < 1


def test_each_factor_sums_to_one(band):
    tables, weights = band[0], band[0].weights
    for table in (tables.addressees, weights.grid_fields, weights.grid_squares, weights.reports):
        np.testing.assert_allclose(table.sum(1), 1, rtol=1e-5)
    np.testing.assert_allclose(tables.forms[tables.contexts].sum(2), 1, rtol=1e-5)
    np.testing.assert_allclose(tables.kinds.sum(1) + tables.edits, 1, rtol=1e-5)
    assert tables.kinds.min() > 0 and tables.weights.heads.sum() == pytest.approx(1, rel=1e-4)

    @jax.jit
    def sums(tables):
        head = 4321
        calls = 4 * (FIRST_STANDARD + head * TAILS + jnp.arange(TAILS))
        calls = (calls[:, None] + jnp.arange(3)[None]).ravel()
        tokens = endings.token_prob(tables, row(band[0], 1200), jnp.arange(TOKENS_END + 9))
        return (
            spelling.field_prob(tables.weights, calls).sum() / tables.weights.heads[head],
            spelling.field_prob(tables.weights, jnp.int32(4 * FIRST_HASH)) * 2**22,
            tokens.sum(),
        )

    np.testing.assert_allclose(sums(tables), 1, rtol=2e-3)


def test_all_of_a_compound_call_in_type_4_adds_up_to_its_probability(band):
    tables, sender = band[0], row(band[0], 1400)
    messages = np.repeat(with_all("CQ PJ4/KA1ABC", 0, 12), 8, axis=0)
    messages[:, 71:74] = np.tile(with_all("CQ PJ4/KA1ABC", 71, 3)[:, 71:74], (2**12, 1))
    total = np.exp(logsumexp(log_prob(at(tables, 1400), messages)))
    expected = tables.kinds[sender, 0] * tables.sends[sender, FULL_SENDER]
    assert 0.97 * expected < total <= expected


def test_all_exchanges_of_a_contest_add_up_to_their_probability(band):
    tables, sender, addressee = band[0], row(band[0], 1000), row(band[0], 1500)
    messages = [with_all(f"W9XYZ K1ABC {entry} WI", 56, 15) for entry in ("6A", "17A")]
    total = np.exp(logsumexp(log_prob(at(tables, 1000), np.concatenate(messages))))
    expected = tables.kinds[sender, Kind.FIELD_DAY] * tables.addressees[sender, addressee]
    assert total == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("hz", "text"),
    [
        (1000, "W9XYZ K1ABC RR73"),
        (1200, "CQ DX G4ABC/P IO91"),
        (1400, "<PA9XYZ> PJ4/KA1ABC RR73"),
        (600, "TNX BOB 73 GL"),
        (800, "G3AAA KA0DEF 559 MO"),
    ],
)
def test_the_next_message_of_a_contact_is_listed_and_likeliest(band, hz, text):
    tables, calls = band
    messages = np.asarray(_propose(at(tables, hz), np.zeros(77, np.float32)).messages)
    assert unpack(messages[np.argmax(log_prob(at(tables, hz), messages))], calls) == text


EDITS = [
    ("G3AAA KA0DEF 559 0041", ["N2BB KA0DEF 559 0042", "G3AAA KA0DEF R 579 0041"]),
    ("G3AAA KA0DEF 2A WI", ["N2BB KA0DEF 2A WI", "G3AAA KA0DEF R 2A WI"]),
    ("<G3AAA> <KA0DEF> 570041 EN37AA", ["<N2BB> <KA0DEF> 570042 EN37AA"]),
    ("N1AA RR73; G3AAA <KA0DEF> -08", ["N1AA RR73; G3AAA <KA0DEF> -10"]),
    ("<G3AAA> PJ4/KA0DEF RR73", ["<N2BB> PJ4/KA0DEF RR73"]),
    ("TNX BOB 73 GL", ["TNX BOB 73 GB"]),
    ("123456789ABCDEF012", ["123456789ABCDEF013", "123457789ABCDEF012"]),
    ("G3AAA KA0DEF -11", ["N2BB KA0DEF -11"]),
]


@pytest.mark.parametrize(("last", "changed"), EDITS)
def test_a_changed_field_of_any_type_has_a_family_that_competes_with_the_repeat(last, changed):
    prior = at(tables_after([{last: 800}], ahead=1)[0], 800)
    for text in changed:
        sent = pack(text)
        proposals = _propose(prior, 4 - 8 * sent.astype(np.float32))
        rows, weights = proposals.llr[-edits.FAMILIES :], proposals.log_weight[-edits.FAMILIES :]
        in_families = logsumexp(weights + jax.nn.log_sigmoid(rows * (1.0 - 2 * sent[None])).sum(1))
        assert in_families > -26  # A new call alone costs 28 bits, which is 19.4.
        assert log_prob(prior, [text])[0] >= in_families - 1e-3


def test_the_edits_of_a_message_sum_to_their_share():
    """Over all values of the exchange. Only the partner's change is left out of the sum."""
    tables, _ = tables_after([{"G3AAA KA0DEF 2A WI": 800}], ahead=1)
    messages = with_all("G3AAA KA0DEF 2A WI", 56, 15)
    total = np.exp(logsumexp(edits.log_prob(*at(tables, 800)._arrays(), messages)))
    share = tables.edits[row(tables, 800)]
    assert total == pytest.approx(share * (1 - edits._CALL.changes), rel=1e-3) and share > 0.3


def test_a_station_keeps_its_grid(band):
    own, other = log_prob(at(band[0], 1000), ["CQ K1ABC FN42", "CQ K1ABC FN43"])
    assert 8 < own - other < 25


def test_an_addressee_of_this_slot_is_likely_to_be_called_again():
    tables, _ = tables_after([{"K1ABC W9XYZ EN37": 1500}], ahead=-1)
    again, other = log_prob(at(tables, 0), ["K1ABC G4ABC IO91", "K1ABD G4ABC IO91"])
    assert again > other + 8


def test_any_valid_message_costs_little_more_than_flat_and_invalid_ones_are_impossible(band):
    prior = at(band[0], 0)
    usual = ["ZL9QQQ 5Z1AAA AA00", "CQ XYZW VK0AAA RR99", "<YW18FIFA> KH1/KH7Z RRR"]
    assert log_prob(prior, usual).min() > -77 * np.log(2) - 6
    rare = ["K1ABC RR73; W9XYZ <KH1/KH7Z> -08", "N1AA N2BB 6A WI", "123456789ABCDEF012", "HELLO"]
    assert log_prob(prior, [*rare, "N1AA/R N2BB/R R FN42"]).min() > -77 * np.log(2) - 12
    plain, rover = log_prob(prior, ["CQ N1AA FN42", "CQ N1AA/R FN42"])
    assert plain > rover + 7
    invalid = with_all("N1AA N2BB FN42", 74, 3)[6:]
    no_sender = pack("CQ N1AA FN42") * (np.arange(77) >= 57)
    assert (log_prob(prior, [*invalid, no_sender]) == -np.inf).all()


@pytest.mark.parametrize(("hz", "strength"), [(1000, 0), (1400, 0), (1200, 1), (0, 0), (0, 30)])
def test_the_list_and_the_rows_hold_all_the_mass(band, hz, strength):
    prior = at(band[0], hz)
    llr = strength * np.random.default_rng(1).normal(size=77).astype(np.float32)
    proposals = _propose(prior, llr)
    listed = log_prob(prior, np.unique(proposals.messages, axis=0))
    assert 0.99 < np.exp(listed).sum() + np.exp(proposals.log_weight).sum() < 1.3
    assert not np.isnan(proposals.llr).any() and not proposals.llr[0].any()


def test_evidence_finds_an_unlikely_message_and_its_part_right_families(band):
    tables, _ = band
    rates = np.append(tables.stays + tables.moves, tables.newcomers)
    prior = SignalPrior(tables, np.log(rates / rates.sum() + 1e-30))
    sent = pack("G4ABC/P W9XYZ EN37")
    proposals = _propose(prior, 2 - 4 * sent.astype(np.float32))
    assert (np.asarray(proposals.messages) == sent).all(1).any()
    fields = {"the best sender": slice(29, 58), "the best addressee": slice(29)}
    for name, field in {**fields, "the best pair": slice(58)}.items():
        index = ROW_NAMES.index(name)
        assert (proposals.llr[index, field] == np.where(sent[field], -np.inf, np.inf)).all()
        assert np.isfinite(proposals.llr[index, 58:74]).all()
    # The pair's row must weigh as much as the wrong grids that it stands for.
    others = log_prob(prior, with_all("G4ABC/P W9XYZ EN37", 59, 15)[:32373])
    assert proposals.log_weight[index] > logsumexp(np.sort(others)[:-1]) - 0.01


def test_an_empty_memory_has_only_the_rows_of_unknown_stations():
    tables = forecast(Memory.empty(), NOON)
    weights = np.exp(_propose(at(tables, 1), np.ones(77, np.float32)).log_weight)
    assert weights[:4].sum() == pytest.approx(1, abs=1e-3) and not weights[4:].any()
    assert tables.addressees[STATIONS, CQ] > 0.1
