"""Downloads from the Hugging Face hub, through its cache."""

import contextlib
from pathlib import Path
from typing import Any

from semosd_jax.errors import InputError, summary


def _http_status(error: BaseException | None) -> int | None:
    return getattr(getattr(error, "response", None), "status_code", None)


def download(
    repository: str, names: tuple[str, ...], repo_type: str, hint: str, revision: str | None = None
) -> Path:
    """The first file of `names` that a repository has. `hint` tells the user what else to do."""
    import huggingface_hub as hub  # Slow to import, and most runs never download.

    own: dict[str, Any] = {"repo_type": repo_type, "revision": revision}
    try:
        for name in names:
            cached = hub.try_to_load_from_cache(repository, name, **own)
            if isinstance(cached, str):
                return Path(cached)
        # The library waits for a busy hub by itself, but as long for one that cannot be reached.
        try:
            hub.get_hf_file_metadata(hub.hf_hub_url(repository, names[0], **own))
        except Exception as error:
            if _http_status(error) is None and type(error).__name__ != "ReadTimeout":
                raise
        for name in names:
            with contextlib.suppress(hub.errors.RemoteEntryNotFoundError):
                return Path(hub.hf_hub_download(repository, name, **own))
    except Exception as error:  # The HTTP client, and so its exceptions, vary by hub release.
        cause = error.__cause__ if error.__cause__ and _http_status(error.__cause__) else error
        if (status := _http_status(cause)) in (401, 403):
            raise InputError(
                f"the hub refuses {repository} with {status}, so it is gated, private or "
                "misspelt: accept its terms on its page, then run `hf auth login` or set HF_TOKEN"
            ) from None
        raise InputError(f"cannot download {repository} ({summary(cause)}): {hint}") from None
    raise InputError(f"{repository} has no {' or '.join(names)}: {hint}")
