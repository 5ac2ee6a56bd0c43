"""The limit on a code's size, which matrix readers check before they allocate."""

from semosd_jax.errors import InputError

MAX_LENGTH = 4096


def check_size(name: str, columns: int, rows: int = 0) -> None:
    """Refuses a code past the limits before anything is allocated for it."""
    if columns > MAX_LENGTH or rows > 2 * MAX_LENGTH:
        raise InputError(
            f"{name} is too large: the limits are {MAX_LENGTH} bits and {2 * MAX_LENGTH} rows"
        )


def check_either_way(name: str, first: int, second: int) -> None:
    """`check_size` for a matrix that may yet turn out to be transposed."""
    check_size(name, min(first, second), max(first, second))
