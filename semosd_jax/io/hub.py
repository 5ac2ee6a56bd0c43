"""Downloads from the Hugging Face hub, through its cache."""

import time
from pathlib import Path

from semosd_jax.errors import InputError, summary

_TIMEOUTS = (5, 15, 30, 30)  # Of each try, in seconds.
_BUSY = (429, 500, 502, 503, 504)
_LONGEST_WAIT = 60


def _status(error: Exception) -> int | None:
    return getattr(getattr(error, "response", None), "status_code", None)


def _exists(url: str) -> bool:
    """Asks again if the hub is busy or slow. With no network it fails at the first try."""
    import huggingface_hub as hub
    from huggingface_hub import errors

    for tried, timeout in enumerate(_TIMEOUTS, 1):
        try:
            hub.get_hf_file_metadata(url, timeout=timeout)
            break
        except errors.EntryNotFoundError:
            return False
        except Exception as error:
            is_busy = _status(error) in _BUSY or type(error).__name__ == "ReadTimeout"
            if not is_busy or tried == len(_TIMEOUTS):
                raise
            asked = getattr(getattr(error, "response", None), "headers", {}).get("Retry-After", "")
            time.sleep(min(int(asked), _LONGEST_WAIT) if asked.isdecimal() else 2**tried / 2)
    return True


def download(repository: str, names: tuple[str, ...], repo_type: str, offline_hint: str) -> Path:
    """The first of `names` that the repository has, from the cache if it is there."""
    import huggingface_hub as hub  # Slow to import, and most runs never download.

    try:
        for name in names:
            cached = hub.try_to_load_from_cache(repository, name, repo_type=repo_type)
            if isinstance(cached, str):
                return Path(cached)
        for name in names:
            if _exists(hub.hf_hub_url(repository, name, repo_type=repo_type)):
                return Path(hub.hf_hub_download(repository, name, repo_type=repo_type))
    except Exception as error:  # The HTTP client, and so its exceptions, vary by hub release.
        if _status(error) in (401, 403):
            raise InputError(
                f"the hub refuses {repository} with {_status(error)}, so it is gated, private or "
                "misspelt: accept its terms on its page, then run `hf auth login` or set HF_TOKEN"
            ) from None
        raise InputError(
            f"cannot download {repository} ({summary(error)}): {offline_hint}"
        ) from None
    raise InputError(f"{repository} has no {' or '.join(names)}: {offline_hint}")
