"""The error rates that the paper plots (Yue, Vucetic and Li, arXiv 2605.02296)."""

from typing import Any

from semosd_jax.channels.gilbert_elliott import GilbertElliott

# (quantity, code, channel) -> the points in dB, and each decoder's values.
Figures = dict[tuple[str, str, str], tuple[list[float], dict[str, list[float]]]]

BLER: Figures = {
    ("bler", "rs16_8", "awgn"): (
        [0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0],
        {
            "bm": [1.0, 1.0, 1.0, 1.0, 0.9901, 0.9804, 0.9804],
            "osd": [0.4902, 0.2985, 0.1176, 0.0535, 0.0126, 0.0025, 0.0004],
            "semosd_bytes": [0.5, 0.4, 0.32, 0.25, 0.19, 0.145, 0.108],
            "semosd_bits": [0.0645, 0.024, 0.0099, 0.003, 0.0005, 7e-05, 9e-06],
            "semosd": [0.0595, 0.0231, 0.0088, 0.0025, 0.0004, 5e-05, 5e-06],
        },
    ),
    ("bler", "bch127_64", "awgn"): (
        [0.0, 0.5, 1.0, 1.5, 2.0, 2.5, 3.0],
        {
            "bm": [1.0, 0.974, 0.9202, 0.8621, 0.7853, 0.6, 0.4505],
            "osd": [0.4261, 0.2447, 0.1178, 0.0379, 0.0076, 0.0015, 0.0002],
            "semosd_bytes": [0.4644, 0.3846, 0.3036, 0.2439, 0.1951, 0.1222, 0.0691],
            "semosd_bits": [0.0662, 0.0205, 0.008, 0.002, 0.0004, 5e-05, 5e-06],
            "semosd": [0.06, 0.018, 0.007, 0.0018, 0.00035, 4e-05, 4e-06],
        },
    ),
    ("bler", "rs16_8", "ge"): (
        [4.0, 6.0, 8.0, 10.0, 12.0, 14.0],
        {
            "bm": [0.122, 0.096, 0.081, 0.059, 0.025, 0.0046],
            "osd": [0.114, 0.102, 0.044, 0.0093, 0.00085, 6e-05],
            "semosd_bytes": [0.046, 0.032, 0.021, 0.0095, 0.0015, 0.0002],
            "semosd_bits": [0.092, 0.054, 0.026, 0.0083, 0.0005, 3e-05],
            "semosd": [0.027, 0.015, 0.0049, 0.0012, 0.00015, 5e-06],
        },
    ),
}
# The order of OSD in each of those figures.
_ORDERS = {("rs16_8", "awgn"): 3, ("bch127_64", "awgn"): 4, ("rs16_8", "ge"): 2}


def curve(
    figures: Figures, quantity: str, code: str, channel: str, decoder: str
) -> dict[float, float]:
    """One decoder's published values of a quantity by dB, or nothing if the paper has none."""
    points, values = figures.get((quantity, code, channel), ([], {}))
    return dict(zip(points, values.get(decoder, []), strict=False))


def matching_bler(settings: dict[str, Any], decoder: str) -> dict[float, float]:
    """The paper's curve, if a sweep with these settings ran this decoder as the paper did."""
    code, channel = settings["code"], settings["channel"]
    wanted: dict[str, Any] = {"context": "clean"}
    if channel == "ge":
        wanted |= vars(GilbertElliott())
    if decoder != "bm":
        wanted["order"] = _ORDERS.get((code, channel))
        if channel == "ge":  # On AWGN the gate changes too little to see.
            wanted["bm_first"] = True
    if decoder.startswith("semosd"):
        alpha = 0.1 if channel == "ge" else 0.5
        wanted |= {"alpha": alpha, "omega": 2, "top_t": 16, "sentence_bytes": "60:64"}
        if settings["corpus"] == "random":
            return {}
    if settings.keys() & {"modulation", "harq"}:
        return {}
    same = all(settings[name] == value for name, value in wanted.items())
    return curve(BLER, "bler", code, channel, decoder) if same else {}
