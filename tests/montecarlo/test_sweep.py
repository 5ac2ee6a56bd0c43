import json
import time

import numpy as np
import pytest
from scipy import stats
from support import counts, kill_when, run, run_on_two_hosts, start, two_hosts_until_sigterm

import semosd_jax as so
from semosd_jax.montecarlo.results import statistics
from semosd_jax.montecarlo.results.point_files import PointFiles
from semosd_jax.montecarlo.trials import Trials
from semosd_jax.text.corpus import load_corpus
from sims import bler

pytestmark = pytest.mark.costly

CODE = so.get_code("rs16_8")
FLAGS = ["--decoders=bm,osd", "--order=1", "--max_seconds=0"]


def sweep(out, *flags):
    bler.main([*FLAGS, "--ebn0=2", f"--out={out}", *flags])
    return counts(out)


def test_intervals_and_crossings():
    for wrong, total in ((0, 50), (3, 1000), (100, 100)):
        expected = stats.binomtest(wrong, total).proportion_ci()
        assert statistics.clopper_pearson(wrong, total) == pytest.approx(tuple(expected), abs=1e-9)
    curve = [(db, rate, rate, rate) for db, rate in enumerate((1e-1, 1e-3, float("nan")))]
    assert statistics.crossing(curve, 1e-2) == pytest.approx((0.5, 0))
    assert statistics.crossing(curve, 1e-4) is None


@pytest.mark.parametrize("corpus", [load_corpus(), None])
def test_a_block_depends_only_on_seed_point_and_index(corpus):
    def draw(first, size, seed=0, ebn0_db=1.0):
        trials = Trials(CODE, so.GilbertElliott(), corpus, seed=seed)
        texts = trials.texts(ebn0_db, first, size)
        sent = trials.send(ebn0_db, first, 0, trials.message(texts, 0))
        return np.hstack([*sent, trials.prefix(texts)])

    whole = draw(0, 1024)
    np.testing.assert_allclose(draw(1000, 24), whole[1000:], rtol=1e-6, atol=1e-5)
    for other in (draw(0, 1024, seed=1), draw(0, 1024, ebn0_db=1.5)):
        assert (other[:, :64] != whole[:, :64]).any(1).mean() > 0.95
    assert set((whole[:, 256:] >= 0).sum(1)) == set(range(8, 57, 8))


def test_counts_are_those_of_decoding_by_hand(tmp_path):
    row = sweep(tmp_path, "--min_errors=150")[1]
    trials = Trials(CODE, so.AWGN(), load_corpus())
    message = trials.message(trials.texts(2.0, 0, int(row["blocks"])), 0)
    llr = np.asarray(trials.send(2.0, 0, 0, message)[1])
    wrong = np.asarray(so.OSD(CODE, 1)(llr).message != message)
    assert wrong.any(1).sum() == 150 and wrong[-1].any() and wrong.sum() == int(row["bit_errors"])
    failures = PointFiles(tmp_path, "osd", 2.0).read_failures()
    assert failures.block.tolist() == np.flatnonzero(wrong.any(1))[:100].tolist()
    np.testing.assert_allclose(failures.llr, llr[failures.block], rtol=1e-6, atol=1e-5)
    assert (np.unpackbits(failures.sent ^ failures.decoded, axis=1) == wrong[failures.block]).all()


@pytest.mark.parametrize("context", ["clean", pytest.param("decoded", marks=pytest.mark.slow)])
def test_raising_limits_and_adding_points_extends_a_run(tmp_path, context):
    mode, final = f"--context={context}", ["--ebn0=2,3", "--min_errors=300", "--max_blocks=6001"]
    sweep(tmp_path / "steps", mode, "--min_errors=7", "--max_blocks=2000")
    sweep(tmp_path / "steps", mode, "--min_errors=300", "--max_blocks=1301")
    expected = sweep(tmp_path / "once", mode, *final)
    assert sweep(tmp_path / "steps", mode, *final) == expected
    assert (expected[-1]["blocks"], expected[-1]["stop_reason"]) == ("6001", "max_blocks")
    saved = [PointFiles(tmp_path / name, "osd", 2.0).read_failures() for name in ("steps", "once")]
    assert all(map(np.array_equal, *saved))
    if context == "decoded":
        assert int(expected[-1]["sentences"]) == 6001 // 8
        assert 0 < int(expected[-1]["sentence_errors"]) < int(expected[-1]["block_errors"])


def test_a_decoded_context_holds_the_decoders_own_mistakes(tmp_path):
    sweep(tmp_path, "--context=decoded", "--decoders=bm", "--ebn0=-5", "--min_errors=16")
    failures = PointFiles(tmp_path, "bm", -5.0).read_failures()
    assert (failures.context[[0, 8]] == -1).all()
    assert failures.context[7, 8:].tolist() == failures.decoded[:7].ravel().tolist()


@pytest.mark.slow
def test_a_killed_sweep_ends_with_the_counts_of_an_unbroken_one(tmp_path):
    flags = [*FLAGS, "--code=rs6_3", "--ebn0=-1:1.5:0.25", "--min_errors=300"]
    run("sims.bler", *flags, f"--out={tmp_path / 'once'}")
    out = tmp_path / "killed"
    for moment in ("run.json", "failures/osd_-0.75dB.npz"):
        kill_when(start("sims.bler", *flags, f"--out={out}"), (out / moment).exists)
    assert "Continuing" in run("sims.bler", *flags, f"--out={out}")
    assert counts(out) == counts(tmp_path / "once")


@pytest.mark.slow
def test_counts_do_not_depend_on_devices_or_hosts(tmp_path):
    flags = ["--code=rs4_2", "--decoders=osd,semosd,map", "--bm_first", "--order=1", "--effort=0"]
    flags += ["--channel=ge", "--receiver=hmm", "--ebn0=4", "--min_errors=300", "--max_blocks=4200"]
    run("sims.bler", *flags, f"--out={tmp_path / 'one'}")
    assert "4 cpu device" in run("sims.bler", *flags, f"--out={tmp_path / 'four'}", devices=4)
    assert counts(tmp_path / "one") == counts(tmp_path / "four")
    flags.append("--decoders=osd,semosd")  # Each host would compile map again.
    leader, follower = run_on_two_hosts("sims.bler", *flags, f"--out={tmp_path / 'two'}")
    assert "Wrote" in leader and "Wrote" not in follower
    assert counts(tmp_path / "one")[:2] == counts(tmp_path / "two")
    for row in counts(tmp_path / "one"):  # Each device takes 1,024 blocks at a time.
        assert int(row["blocks"]) > 3072 and int(row["block_errors"]) > 10


@pytest.mark.slow
def test_sigterm_on_one_of_two_hosts_saves_and_ends_both(tmp_path):
    flags = ["--code=bch15_7", "--decoders=bm", "--ebn0=20", "--max_seconds=0", f"--out={tmp_path}"]
    with two_hosts_until_sigterm(tmp_path / "results.csv", "sims.bler", *flags):
        before = int(counts(tmp_path)[0]["blocks"])
        time.sleep(0.5)
    assert int(counts(tmp_path)[0]["blocks"]) > before


def test_no_errors_is_a_bound(tmp_path, capsys):
    row = sweep(tmp_path, "--ebn0=20", "--max_seconds=0.05")[0]
    assert (row["bler"], row["stop_reason"]) == ("nan", "max_seconds")
    assert float(row["bler_high"]) == pytest.approx(1 - 0.025 ** (1 / int(row["blocks"])), rel=1e-4)
    assert f"< {float(row['bler_high']):.1e}" in capsys.readouterr().out


def test_a_folder_that_does_not_fit_is_refused_and_left_as_it_is(tmp_path):
    sweep(tmp_path)
    record, table = tmp_path / "run.json", tmp_path / "results.csv"
    good = {path: path.read_text() for path in (record, table)}
    contradictory = json.loads(good[record])
    contradictory["points"][0]["block_errors"] = 10**6
    for flags, path, content, message in (
        (["--order=2"], record, good[record], "order=1, not 2"),
        (["--corpus=random"], record, good[record], "corpus"),
        ([], record, good[record][:200], "cut short"),
        ([], record, json.dumps(contradictory), "inconsistent"),
        ([], record, good[record].replace('"version": 3', '"version": 9'), "version 9"),
        ([], table, good[table][:-30], "cut short"),
        ([], table, good[table].replace(",100,", ",99,"), "contradicts"),
    ):
        path.write_text(content)
        with pytest.raises(so.InputError, match=message):
            sweep(tmp_path, *flags)
        assert path.read_text() == content
        path.write_text(good[path])
    record.unlink()
    with pytest.raises(so.InputError, match="no run"):
        sweep(tmp_path)


def test_another_encoder_of_the_same_codewords_is_refused(tmp_path):
    (tmp_path / "g.txt").write_text("1 1 1 1\n1 1 0 1\n")
    flags = [f"--code={tmp_path / 'g.txt'}", "--matrix=generator", "--decoders=osd"]
    before = sweep(tmp_path / "out", *flags, "--systematic")
    with pytest.raises(so.InputError, match=r"another code or encoder.*--systematic"):
        sweep(tmp_path / "out", *flags, "--min_errors=200")
    assert counts(tmp_path / "out") == before


def test_a_users_text_stays_text(tmp_path):
    name = "=1+1 $\\nope$.txt"
    (tmp_path / name).write_text("1 0 1 1\n0 1 1 0\n")
    flags = [f"--code={tmp_path / name}", "--matrix=generator", "--decoders=osd"]
    (row,) = sweep(tmp_path / "out", *flags)
    assert (row["code"], row["corpus"]) == ("'" + name, "random")
    assert (tmp_path / "out/bler.png").read_bytes().startswith(b"\x89PNG")
