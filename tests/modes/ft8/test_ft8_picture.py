import ft8_stand_in as fake
import numpy as np

from semosd_jax import ft8
from semosd_jax.modes.ft8.monitor.slots import Span


def slot(index, decodes):
    audio = np.zeros(fake.SLOT, np.float32)
    audio[:] = np.sin(np.arange(fake.SLOT) / 12_000 * 2 * np.pi * 1000) * (index > 0)
    return ft8.Slot(fake.NOON + 15 * index, True, 0, decodes, audio, None, Span("", 0, 0))


def test_each_message_is_at_its_place_and_those_from_the_history_stand_out():
    picture = ft8.Waterfall(slots=2)
    plain = fake.decode("A")._replace(message="$_1$", frequency_hz=1000)
    helped = fake.decode("CQ K1ABC FN42", from_history=True)._replace(frequency_hz=4000)
    for index, decodes in enumerate([[plain], [plain], [plain, helped]]):
        picture.add(slot(index, decodes))
    picture.mark(fake.NOON + 30, [helped.message])
    *_, axes = (figure := picture.figure()).axes
    above, below, marked = axes.texts
    assert [text.get_position() for text in axes.texts] == [
        (1021.875, 0.5),
        (1021.875, 1.5),
        (4021.875, 1.5),
    ]
    assert above.get_color() == below.get_color() != marked.get_color()
    assert below.get_bbox_patch().get_facecolor() != marked.get_bbox_patch().get_facecolor()
    assert axes.images[0].get_array().mean(0).argmax() == 1000 / 6.25 and axes.get_xlim()[1] > 4050
    assert "3 slot(s), 4 messages, 1 needed the history" in figure.get_suptitle()


def test_the_summary_of_a_long_run_keeps_every_message():
    picture, short = ft8.Waterfall(slots=1), slot(0, [])._replace(audio=np.zeros(1920))
    for index in range(1001):
        picture.add(short._replace(decodes=[fake.decode("A")] * (index % 3)))
    means, edges, _ = picture.figure().axes[0].patches[0].get_data()
    assert len(means) <= 240 and round(means @ np.diff(edges) * 4) == 1000
