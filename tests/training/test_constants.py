"""The command that fits the decoders' constants again."""

import dataclasses

import numpy as np
import pytest
from support import text_blocks

import semosd_jax as so
from semosd_jax.decoders.map.confidence import Constants
from semosd_jax.text.traffic import buoy_reports
from semosd_jax.training.constants import fit_confidence
from training import constants


class TooSure(so.MAP):
    @property
    def cascade(self):
        wrong = Constants((0.002,) * 5, (0.002,) * 5, 2.0, poor_channel=(10.0, 0.01, 0.1))
        return dataclasses.replace(super().cascade, calibration=wrong)


@pytest.mark.slow
def test_the_fit_mends_constants_that_are_too_sure():
    code = so.get_code("rs16_8")
    blocks = text_blocks(code, 2048, -2.5)
    batches = zip(*(np.split(x, 16) for x in blocks), strict=True)
    fit = fit_confidence(TooSure(code, 0), batches)
    _, (counted, (before, after)) = fit.measures.items()
    errors = int(counted.split()[3])
    assert before < errors / 3 and after == pytest.approx(errors, rel=0.3) and errors > 20
    slope, threshold, _ = fit.constants["poor_channel"][1]
    assert np.exp(slope * (threshold - 0.64)) > 0.01  # The share that it adds at this Eb/N0.
    assert fit.constants["missed_text"][1][4] == pytest.approx(0.002, rel=0.01)  # Never reached.


@pytest.mark.slow
def test_the_mixers_start_moves_toward_the_traffic(tmp_path, capsys):
    (tmp_path / "buoy.txt").write_bytes(b"\n".join(buoy_reports().sentences))
    constants.main(["mixer", str(tmp_path / "buoy.txt"), "--messages=30"])
    (line,) = (line for line in capsys.readouterr().out.splitlines() if "nats a byte" in line)
    before, after = map(float, line.split()[-2:])
    assert after < 0.98 * before


@pytest.mark.parametrize("words", [[], ["mixer"], ["map", "file.txt"], ["osd"]])
def test_it_says_what_it_fits(words):
    with pytest.raises(so.InputError, match="give map, or mixer"):
        constants.main(words)
