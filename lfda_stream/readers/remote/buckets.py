"""Requests to S3 buckets, without retries. The endpoint and credentials are found as AWS's own tools find them."""

import errno
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import fsspec

from lfda_stream.core import logins, urls
from lfda_stream.core.errors import InputError
from lfda_stream.readers.remote.servers import (
    CONNECTIONS,
    USER_AGENT,
    NoIndex,
    TransientError,
    Version,
    absent,
    refused,
    timeout_s,
)

T = TypeVar("T")
_DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def download(url: str, target: Path) -> Version:
    """Download an object to `target`, and return the version that it had just before."""
    before = version(url)
    _request(url, lambda system: system.get_file(url, str(target)))
    return before


def version(url: str) -> Version:
    """Return an object's size and ETag without downloading it."""
    facts = _request(url, lambda system: system.info(url))
    if facts["type"] != "file":
        raise absent(url)
    return Version(facts["size"], facts.get("ETag", ""))


def names_in(folder: str) -> list[str]:
    """Return the sorted names directly inside a folder. Those of subfolders end in a slash."""
    inside = folder.removeprefix("s3://").removesuffix("/")
    entries = _request(folder, lambda system: system.ls(folder, detail=True))
    if any(entry["name"] == inside and entry["type"] == "file" for entry in entries):
        raise NoIndex(f"{folder} is a file, and not a folder. Leave out its last slash.")
    names = ((entry["name"].removeprefix(inside).strip("/"), entry["type"] == "directory") for entry in entries)
    return sorted(f"{name}/" if is_folder else name for name, is_folder in names if name not in ("", ".", ".."))


def _request(url: str, request: Callable[[Any], T]) -> T:
    """Return the result of `request` on the bucket's file system, translating its errors into this package's."""
    settings = tuple((key, value) for key, value in os.environ.items() if key.startswith("AWS_"))
    system = _filesystem(logins.login_for(url).user, settings)
    from botocore.exceptions import BotoCoreError, ClientError

    try:
        return request(system)
    except FileNotFoundError:
        raise absent(url) from None
    except PermissionError:
        raise refused(url) from None
    except (OSError, BotoCoreError, ClientError) as error:
        if getattr(error, "errno", None) in _DISK_FULL_ERRNOS:
            raise
        raise TransientError(f"the request failed ({type(error).__name__})") from None


@functools.lru_cache(4)
def _filesystem(user: str, settings: tuple[tuple[str, str], ...]) -> Any:
    """Return the S3 file system for a ``key:secret`` login, or else for the credentials that AWS's tools find.

    Without any credentials it is anonymous, as public archives allow. `settings` is only part of the cache key.
    """
    try:
        import botocore.session
        import s3fs  # noqa: F401
    except ImportError:
        raise InputError("s3:// needs the extra `s3`. Run `pip install s3fs`.", "missing extra") from None
    key, _, secret = map(urls.unescaped, user.partition(":"))
    identity: dict[str, Any] = {"key": key, "secret": secret, "anon": False} if user else {}
    if not (user or fsspec.config.conf.get("s3", {}).keys() & {"anon", "key", "profile"}):
        identity["anon"] = not botocore.session.get_session().get_credentials()
    limits = {"connect_timeout": timeout_s(), "read_timeout": timeout_s(), "max_pool_connections": CONNECTIONS}
    system = fsspec.filesystem(
        "s3",
        config_kwargs=limits | {"user_agent_extra": USER_AGENT, "retries": {"total_max_attempts": 1}},
        use_listings_cache=False,
        skip_instance_cache=True,
        **identity,
    )
    system.retries = 1  # `with_retries` does the retrying
    return system
