"""The exception and the warning that input can raise, and the checks that layers share."""

import importlib.util
import numbers
import re
from typing import Any


class InputError(ValueError):
    """Something the caller can fix. The message is one line that names the cause."""


class InputWarning(UserWarning):
    """Something was assumed about the input. The message is one line that says what."""


def check_integer(name: str, value: Any, low: int, high: int | None = None) -> None:
    """Raises unless `value` is a whole number from `low` to `high`."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if whole and low <= value and (high is None or value <= high):
        return
    wanted = f"of at least {low:,}" if high is None else f"from {low:,} to {high:,}"
    raise InputError(f"{name} must be a whole number {wanted}, got {value!r}")


def check_range(name: str, value: object, low: float, high: float) -> None:
    """Raises unless `value` is a number in [low, high], which NaN is not."""
    if not (isinstance(value, numbers.Real) and low <= float(value) <= high):
        raise InputError(f"{name} must lie in [{low:g}, {high:g}], got {value!r}")


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    """Raises unless `value` is one of `choices`."""
    if value not in choices:
        raise InputError(f"unknown {name} {value!r}: choose from {', '.join(choices)}")


def require(what: str, extra: str, module: str) -> None:
    """Raises unless the module is installed, which the package's `extra` would do."""
    if importlib.util.find_spec(module) is None:
        raise InputError(f'{what} needs {module}: in the clone, run pip install ".[{extra}]"')


def summary(error: BaseException) -> str:
    """The first line of another library's exception, and what its closing colon leads to."""
    lines = re.sub(r":\n\s*", ": ", str(error).strip()).splitlines()
    return lines[0][:200] if lines else type(error).__name__
