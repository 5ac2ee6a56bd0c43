"""The settings of a sweep: all that decides a count, and whether a folder's are the same."""

import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

from semosd_jax.channels.gilbert_elliott import GilbertElliott
from semosd_jax.channels.names import CHANNELS
from semosd_jax.decoders.base import Decoder
from semosd_jax.errors import InputError
from semosd_jax.io import files
from semosd_jax.link.learning import Learning
from semosd_jax.montecarlo import fingerprint, identity
from semosd_jax.montecarlo.results import run_file
from semosd_jax.montecarlo.results.collection import Results
from semosd_jax.montecarlo.runners.protocol import Runner
from semosd_jax.montecarlo.trials import Trials

# What a command gives all its decoders alike. Decoders made in a program each have their own.
SHARED = ("order", "alpha", "omega", "top_t", "search", "bm_first", "effort")
_NAMES = ("code", "corpus", "sentence_bytes")  # These may change: a digest stands for each.
# The decoders that each of a command's models serves, whose digests are settings too.
MODELS = {"prior": ("semosd_bytes", "semosd_bits", "semosd"), "lm": ("map",)}
_FORMER_DEFAULTS = ("70921ce9468fa2c1",)  # The digest of the denoiser `paper`.


def of_trials(trials: Trials) -> dict[str, Any]:
    """The settings. Their order is part of the name of a command's default folder."""
    code, corpus, channel = trials.code, trials.corpus, trials.channel
    known = {kind: name for name, kind in CHANNELS.items()}
    bursts = channel if isinstance(channel, GilbertElliott) else GilbertElliott()
    settings = {
        "code": code.name,
        "code_digest": code.digest,
        "n": code.n,
        "k": code.k,
        "corpus": Path(corpus.name).name if corpus else "random",
        "corpus_digest": corpus.digest if corpus else "random",
        "channel": known.get(type(channel), getattr(channel, "__name__", type(channel).__name__)),
        **dataclasses.asdict(bursts),
        **dict.fromkeys(SHARED),
        "context": trials.context,
        "seed": int(trials.seed),
        "sentence_bytes": None,
        "sbert": None,
    }
    if type(channel) not in known:
        settings["channel_digest"] = fingerprint.of_channel(trials)
    return settings


def of_decoder(
    decoder: Decoder,
    trials: Trials,
    shared: bool,
    stored: bool,
    runner_at: Callable[[float], Runner],
) -> dict[str, Any]:
    """Its entry in `Results.decoders`. Unless the settings are `shared`, with its own columns."""
    entry: dict[str, Any] = {"revision": str(decoder.revision)}
    if isinstance(decoder, Learning) and trials.context != "clean":
        entry["revision"] = str(decoder.stream_revision)
    if stored:
        now = run_file.environment()
        made_with = *now["versions"].values(), now["devices"]["kind"], fingerprint.VERSION
        entry["made_with"] = " ".join(made_with)
        entry["settings"] = identity.describe(decoder)
        if identity.FOREIGN in entry["settings"]:
            entry["revision"] += f"-{fingerprint.of_decoder(decoder, trials, runner_at)}"
    if not shared:
        own = {name: getattr(decoder.ungated, name, None) for name in ("order", "search")}
        plain = {name: x if isinstance(x, int | str) else None for name, x in own.items()}
        entry["columns"] = {**plain, "bm_first": decoder.ungated is not decoder}
    return entry


def check_same(folder: Path, stored: Results, wanted: Results) -> None:
    """Refuses to add counts of other settings to a folder. Another revision is no obstacle."""
    shared = all(run.settings.get("order") is not None for run in (stored, wanted))
    skipped = {*_NAMES, *(() if shared else SHARED)}
    both = wanted.decoders.keys() & stored.decoders.keys()
    same = {n for n in both if wanted.decoders[n]["revision"] == stored.decoders[n]["revision"]}
    for model, users in MODELS.items():
        # A model is known only once it has been used, and a new revision may replace the default.
        revised = both.intersection(users) and not same.intersection(users)
        if model not in stored.settings or (revised and stored.settings[model] in _FORMER_DEFAULTS):
            skipped.add(model)
    if "channel_digest" in wanted.settings:
        skipped.add("channel")
    compared = {name: value for name, value in wanted.settings.items() if name not in skipped}
    compared["method"] = wanted.settings.get("method", "plain")
    files.check_same_settings(folder, {"method": "plain"} | stored.settings, compared)
    for name in sorted(same):
        old, new = stored.decoders[name], wanted.decoders[name]
        if shared and "settings" not in old:
            continue
        if old.get("settings") != new["settings"]:
            raise InputError(
                f"{folder} holds {name} as {old.get('settings', 'an earlier command ran it')}, "
                f"not as {new['settings']}: repeat its settings, or choose another name or --out"
            )
