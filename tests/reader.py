"""Stand-ins for what a reader of the manual has: the hub, radios and recordings."""

import itertools
import re

import numpy as np
import soundfile
import tiny_llama
from made_files import parquet
from scipy.signal import resample_poly

from semosd_jax import ft8, packet
from semosd_jax.text.corpus import load_corpus

CALL, FRAME = "CQ K1ABC FN42", "N0CALL-9>APRS,WIDE1-1:>a recording"
# What is added to a command, so that it ends sooner than a reader's would.
_SHORTER = {
    "sims.bler": "--max_blocks=16",
    "sims.paper": "--max_blocks=16",
    "sims.speed": "--blocks=16 --peer_seconds=0",
    "finetune": "--steps=2",
    "--lm=": "--effort=0",
}


def shortened(line):
    """A command with small limits, and only the last of a range of points."""
    line = re.sub(r"(--e[bs]n0=)-?[\d.]+:(-?[\d.]+):[\d.]+", r"\1\2", line)
    return " ".join([line, *(flags for name, flags in _SHORTER.items() if name in line)])


def fill_hub(served, byt5, folder):
    """Serves tiny random models under the real ones' names, and the demo text as SNLI."""
    models = {"google/byt5-small": byt5, "HuggingFaceTB/SmolLM2-135M": tiny_llama.write(folder)}
    for (name, own), commit in itertools.product(models.items(), ("main", "a" * 40)):
        served |= {f"/{name}/resolve/{commit}/{p.name}": p.read_bytes() for p in own.iterdir()}
    sentences = [sentence.decode() for sentence in load_corpus().sentences]
    splits = {"train": sentences[50:], "validation": sentences[:10], "test": sentences[10:50]}
    for split, own in splits.items():
        path = f"/datasets/stanfordnlp/snli/resolve/main/plain_text/{split}-00000-of-00001.parquet"
        served[path] = parquet(own)


def ft8_slot():
    slot = ft8.render([ft8.Transmission(CALL, 1500, 0.2, -10)], 0)
    return slot / abs(slot).max() / 2


def _packet_audio(modem):
    (audio,) = packet.render([packet.from_text(FRAME)], 20, modem)
    return audio.samples / abs(audio.samples).max() / 2, audio.sample_rate


def add_radios(folder, is_packet):
    """Writes the recordings that the radio pages name, and `arecord` and `rtl_fm` in `bin`."""
    for name in ("recordings", "bin", ".local/share/WSJT-X/save"):
        (folder / name).mkdir(parents=True)
    samples, rate = _packet_audio("afsk1200") if is_packet else (ft8_slot(), 12_000)
    soundfile.write(folder / "recordings/200101_120015.wav", samples, rate)
    soundfile.write(folder / "pass.wav", *_packet_audio("g3ruh9600"))
    for program, kind, own_rate, channels in (
        ("arecord", "wav", 48_000, 2),
        ("rtl_fm", "raw", 24_000, 1),
    ):
        audio = np.stack([resample_poly(samples, own_rate, rate)] * channels, 1)
        soundfile.write(folder / f"{program}.{kind}", audio, own_rate, "PCM_16")
        (folder / "bin" / program).write_text(f"#!/bin/sh\ncat {program}.{kind}\n")
        (folder / "bin" / program).chmod(0o755)
