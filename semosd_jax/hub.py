"""Downloads from the Hugging Face hub, through its cache."""

from pathlib import Path

from semosd_jax.errors import InputError, summary


def download(repository: str, names: tuple[str, ...], repo_type: str, offline_hint: str) -> Path:
    """The first of `names` that the repository has, from the cache if it is there."""
    import huggingface_hub as hub  # Slow to import, and most runs never download.
    from huggingface_hub import errors

    try:
        for name in names:
            cached = hub.try_to_load_from_cache(repository, name, repo_type=repo_type)
            if isinstance(cached, str):
                return Path(cached)
        for name in names:
            # One probe without retries, so that a machine with no network fails in seconds.
            url = hub.hf_hub_url(repository, name, repo_type=repo_type)
            try:
                hub.get_hf_file_metadata(url, timeout=5)
            except errors.EntryNotFoundError:
                continue
            return Path(hub.hf_hub_download(repository, name, repo_type=repo_type))
    except Exception as error:  # The HTTP client, and so its exceptions, vary by hub release.
        raise InputError(
            f"cannot download {repository} ({summary(error)}): {offline_hint}"
        ) from None
    raise InputError(f"{repository} has no {' or '.join(names)}: {offline_hint}")
