import itertools
import re
import string

import jax
import numpy as np
import pytest

from semosd_jax.errors import InputError
from semosd_jax.modes.ft8.history.memory import MAX_STATIONS, Heard, Memory, learn, remember, spell
from semosd_jax.modes.ft8.interop.logs import Line
from semosd_jax.modes.ft8.messages.calls import hash_call
from semosd_jax.modes.ft8.messages.packing import pack
from semosd_jax.modes.ft8.prior.forecast import forecast

NOON, DAY = 1767268800, 86400


def after(*slots, memory=None, start=NOON):
    """A memory of consecutive slots, each a mapping from a message to its frequency."""
    memory = memory or Memory.empty()
    for index, slot in enumerate(slots):
        heard = [Heard(pack(text), hz, 0.2, -10) for text, hz in slot.items()]
        memory = remember(memory, start + 15 * index, heard)
    return memory


def station(memory, call):
    (record,) = memory.stations[memory.stations["call"] == call]
    return record


def stays(memory, time, hz):
    tables = forecast(memory, time)
    return tables.stays[tables.frequency_hz == hz].sum()


def same(one, other):
    return all((getattr(one, n) == getattr(other, n)).all() for n in ("stations", "contacts"))


def test_remembering_and_forecasting_leave_a_memory_as_it_was():
    first = {"CQ K1ABC FN42": 1000}
    memory = after(first)
    later = after({"K1ABC W9XYZ EN37": 1500}, memory=memory, start=NOON + 15)
    forecast(memory, NOON - DAY)
    assert same(memory, after(first)) and memory.calls == ("K1ABC",)
    assert set(later.calls) == {"K1ABC", "W9XYZ"}
    assert same(after(first, memory=memory), memory)  # The same slot again adds nothing.
    with pytest.raises(ValueError, match="read-only"):
        memory.stations["grid"] = 0


def test_a_full_memory_forgets_the_oldest_and_keeps_its_shapes():
    calls = ["K1" + "".join(tail) for tail in itertools.product(string.ascii_uppercase, repeat=3)]
    slots = [{f"CQ {call} FN42": 500 for call in calls[i : i + 100]} for i in range(0, 1500, 100)]
    memory, empty = after(*slots), Memory.empty()
    assert len(memory.calls) == MAX_STATIONS and set(calls[500:1500]) <= set(memory.calls)
    assert memory.contacts.nbytes == empty.contacts.nbytes
    full, none = forecast(memory, NOON + 225), forecast(empty, NOON)
    layouts = [[(x.shape, x.dtype) for x in jax.tree.leaves(one)] for one in (full, none)]
    assert layouts[0] == layouts[1]
    assert full.moves.min() > 0 and none.moves.max() == none.stays.max() == 0 < none.newcomers


def test_rates_follow_the_clock_and_the_parity():
    memory = after({"CQ K1ABC FN42": 1000}, {}, {"CQ K1ABC FN42": 1000})
    now, odd, *rates = (stays(memory, NOON + 30 + s, 1000) for s in (0, 15, 30, 120, 600, 3600))
    assert rates == sorted(rates, reverse=True) and rates[0] > 0.4 and rates[1] > 0.03
    assert max(now, odd) < rates[0] / 10
    idle = after(*[{}] * 7, memory=memory, start=NOON + 45)
    assert stays(idle, NOON + 150, 1000) == rates[1]


def test_a_jump_of_the_clock_keeps_calls_and_drops_places():
    memory = after({"W9XYZ K1ABC FN42": 1000})
    for time in (NOON + 3 * DAY, NOON - 15, NOON - 2000 * DAY, 0):
        tables, moved = forecast(memory, time), remember(memory, time, [])
        assert not tables.placed.any() and 0 < tables.moves.max() < 0.02
        assert moved.calls == memory.calls and station(moved, "K1ABC")["grid"] >= 0
    assert remember(memory, NOON + 400 * DAY, []).calls == ()


def test_a_station_that_is_only_named_is_expected_in_the_next_slot():
    tables = forecast(after({"K1ABC W9XYZ R-10": 1500}), NOON + 15)
    named = (tables.moves > 0) & ~tables.placed
    assert named.sum() == 1 and tables.moves[named] > 0.02 and tables.stays[named] == 0


def spelt(memory, text, hz=2500):
    return spell(memory, Heard(pack(text), hz, 0.2, -10))


def test_a_hash_and_the_call_in_full_are_one_station():
    memory = after({"W9XYZ <PJ4/K1ABC> -11": 700})
    assert memory.calls == ("W9XYZ",)
    memory = after({"PJ4/K1ABC <W9XYZ> 73": 900}, memory=memory, start=NOON + 15)
    assert np.count_nonzero(memory.stations["key"] >= 0) == 2
    assert station(memory, "PJ4/K1ABC")["frequency_hz"] == 700
    assert station(memory, "W9XYZ")["frequency_hz"] == 900


@pytest.mark.parametrize(
    ("text", "hz", "is_spelt"),
    [
        ("<W9XYZ> PJ4/K1ABC RR73", 2500, True),  # Their contact is under way.
        ("PJ4/K1ABC <W9XYZ> 73", 2500, True),
        ("N1AA RR73; W9XYZ <PJ4/K1ABC> -08", 2500, True),
        ("EA8/N1AA <G4ABC> 73", 1200, True),  # The sender is where it was.
        ("N1AA <G4ABC> -11", 2500, True),  # 22 bits.
        ("EA8/N1AA <G4ABC> 73", 2500, False),
        ("<G4ABC> PJ4/K1ABC RR73", 1200, False),
        ("N1AA RR73; N2BB <G4ABC> -08", 2500, False),
    ],
)
def test_a_hash_is_spelt_out_where_its_call_is_probable(text, hz, is_spelt):
    slots = {"CQ PJ4/K1ABC": 700, "CQ G4ABC IO91": 1200}, {"<PJ4/K1ABC> W9XYZ R-10": 900}
    shown, probability = spelt(after(*slots), text, hz)
    assert shown == (text if is_spelt else re.sub("<.*>", "<...>", text))
    assert 0.999 <= probability < 1 if is_spelt else probability == 1


def test_a_stranger_with_a_known_stations_short_hash_is_never_taken_for_it():
    """Not even when the message comes again, as it would if the first had been misfiled."""
    calls = ["K1" + "".join(tail) for tail in itertools.product(string.ascii_uppercase, repeat=3)]
    known = {hash_call(call, 12) for call in calls[:200]}
    memory = after({f"CQ {call} FN42": 300 + 10 * i for i, call in enumerate(calls[:200])})
    twins = [call for call in calls[200:] if hash_call(call, 12) in known][:40]
    texts = [f"<{call}> PJ4/{call} 73" for call in twins[:20]]
    texts += [f"N1AA RR73; N2BB <{call}> -08" for call in twins[20:]]
    later = after(dict.fromkeys(texts, 2500), memory=memory, start=NOON + 15)
    assert len(texts) == 40
    assert all("<...>" in spelt(own, text)[0] for own in (memory, later) for text in texts)


def test_a_log_teaches_what_its_messages_would():
    slots = [{"CQ DX K1ABC FN42": 1000}, {"K1ABC W9XYZ/P EN37": 1500, "TNX 73 GL": 800}]
    lines = [
        Line(NOON + 15 * index, 14.074, -10, 0.2, hz, text)
        for index, slot in enumerate(slots)
        for text, hz in slot.items()
    ]
    junk = lines[0]._replace(message="THIS IS NO MESSAGE AT ALL")
    assert same(learn(Memory.empty(), [*lines[1:], junk, lines[0]]), after(*slots))


def test_a_log_gives_hashed_calls_or_hides_them_and_a_new_dial_drops_places():
    texts = ["W9XYZ <PJ4/K1ABC> -11", "<...> G4ABC IO91", "PA9XYZ <...> R-03"]
    lines = [Line(NOON, 14.074, -10, 0.2, 500 + 100 * i, text) for i, text in enumerate(texts)]
    memory = learn(Memory.empty(), lines)
    assert set(memory.calls) == {"W9XYZ", "PJ4/K1ABC", "G4ABC", "PA9XYZ"}
    assert station(memory, "G4ABC")["placed"] and not station(memory, "G4ABC")["exact"]
    memory = learn(memory, [Line(NOON + 15, 7.074, 0, 0, 2000, "CQ KA1ABC FN31")])
    tables = forecast(memory, NOON + 30)
    assert tables.frequency_hz[tables.placed].tolist() == [2000]


def test_a_hidden_call_that_a_dxpedition_finishes_with_is_no_station():
    line = Line(NOON, 14.074, -10, 0.2, 500, "<...> RR73; W9XYZ <KH1/KH7Z> -08")
    assert set(learn(Memory.empty(), [line]).calls) == {"W9XYZ", "KH1/KH7Z"}


@pytest.mark.parametrize(
    ("time", "bits", "hz", "cause"),
    [
        (np.nan, pack("CQ K1ABC"), 1.0, "finite"),
        (0, pack("CQ K1ABC"), np.nan, "finite"),
        (0, np.ones(76), 1.0, "77 bits"),
    ],
)
def test_bad_input_is_refused(time, bits, hz, cause):
    with pytest.raises(InputError, match=cause):
        remember(Memory.empty(), time, [Heard(bits, hz, 0, 0)])


def test_a_saved_memory_opens_whole_and_no_other_file_does(tmp_path):
    lines = [Line(15.0, 7.074, -9, 0.2, 700, text) for text in ("CQ PJ4/K1ABC", "K1AB W9XYZ EN37")]
    (memory := learn(Memory.empty(), lines)).save(path := tmp_path / "band")
    loaded = Memory.load(path)
    assert (loaded.stations == memory.stations).all() and (loaded.contacts == memory.contacts).all()
    assert (loaded.slot, loaded.since, loaded.dial_mhz) == (1, 1, 7.074)
    assert path.stat().st_mode & 0o077 == 0
    arrays = dict(np.load(path))
    for change, cause in [
        ({"version": 2}, "upgrade"),
        ({"format": "semosd-jax/memory"}, "not a semosd-jax FT8 memory"),
        ({"stations.dt_s": arrays["stations.dt_s"] * np.nan}, "damaged"),
        ({"contacts.slot": np.zeros(3, int)}, "damaged"),
    ]:
        np.savez(tmp_path / "other.npz", **arrays | change)
        with pytest.raises(InputError, match=cause):
            Memory.load(tmp_path / "other.npz")
