"""The sweep that `training.finetune` suggests, against the text that the run trained on."""

import json
import shlex

import pyarrow as pa
import pytest
from pyarrow import parquet
from support import counts

from semosd_jax.cli import setup
from semosd_jax.io import hub
from semosd_jax.priors import weights
from semosd_jax.training import run, run_folder
from sims import bler
from training import finetune

pytestmark = pytest.mark.costly

# None has the 60 to 64 bytes that a sweep keeps by default.
LINES = [f'Pump {n},\t"open"\nat {7 * n} bar ±1' for n in range(30)] + ["Ok"]


@pytest.fixture
def suggested(tmp_path, monkeypatch, capsys):
    """Runs the command with no steps. Gives the words it suggests, its plan and its output."""
    monkeypatch.chdir(tmp_path)
    for name, own in {"train": LINES[:25], "validation": LINES[20:], "test": LINES}.items():
        parquet.write_table(pa.table({"hypothesis": own}), f"{name}-00000-of-00001.parquet")
        with open(f"{name}.jsonl", "w") as stream:
            stream.writelines(json.dumps({"body": line}) + "\n" for line in own)
    monkeypatch.setattr(hub, "download", lambda _, names, *__: tmp_path / names[0].split("/")[1])
    plans = []

    def train(plan, *_):
        plans.append(plan)
        return plan.model, [run_folder.Metrics(0, 1.0, 1.0, 0.5, 0.0)]

    monkeypatch.setattr(run, "_optimise", train)

    def suggested(*flags):
        finetune.main(flags)
        out = capsys.readouterr().out
        words = shlex.split(out.split("Try it: ")[1].splitlines()[0])
        assert words[:3] == ["python", "-m", "sims.bler"]
        return words[3:], plans[-1], out

    return suggested


@pytest.mark.parametrize(
    ("flags", "trained", "tested"),
    [
        ([], 279, 31),
        (["--corpus=test.jsonl", "--column=body"], 27, 4),
        (["--corpus=train.jsonl", "--validation=validation.jsonl", "--column=body"], 20, 11),
        (["--corpus=snli"], 20, 11),
    ],
)
def test_it_sends_no_training_text(suggested, flags, trained, tested):
    words, plan, out = suggested("--init=quick", "--out=my runs/it's $HOME", *flags)
    args = bler.parse(words)
    sent = setup.make_trials(args, setup.make_code(args, True)).corpus.sentences
    assert (len(plan.corpus.sentences), len(sent)) == (trained, tested)
    assert sent == plan.validation.sentences and not set(sent) & set(plan.corpus.sentences)
    assert weights.is_model_folder(args.prior) and "quick may have seen them" in out


@pytest.mark.slow
def test_it_runs_as_printed_on_a_model_with_a_bundled_name(suggested, tmp_path):
    flags = "--model=causal --width=8 --corpus=test.jsonl --column=body --out=general"
    words, _, out = suggested(*flags.split())
    assert "--lm=./general" in words and "may have seen" not in out
    bler.main([*words, "--effort=0", "--ebn0=4", "--max_blocks=4", "--out=swept"])
    assert counts(tmp_path / "swept")[0]["blocks"] == "4"
