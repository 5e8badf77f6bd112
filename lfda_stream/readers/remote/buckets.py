"""Requests to S3 buckets, without retries. The endpoint and credentials are found as AWS's own tools find them."""

import errno
import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import aiohttp
import fsspec

from lfda_stream.core import logins, urls
from lfda_stream.core.errors import InputError
from lfda_stream.readers.remote.limits import TIMEOUT_S, Allowance, check_download
from lfda_stream.readers.remote.servers import (
    CONNECTIONS,
    REFUSED,
    USER_AGENT,
    NoIndex,
    TransientError,
    Version,
    absent,
    refused,
    refused_by_proxy,
)

T = TypeVar("T")
_DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
_CUT_SHORT = "the answer was cut short"
_REMEDY = (
    "Give your keys as for AWS's tools. If the bucket is requester-pays, and you accept its charges, "
    "also set FSSPEC_S3_REQUESTER_PAYS=true."
)


class _Counter(fsspec.Callback):  # type: ignore[misc]
    """A callback through which s3fs counts a download's bytes against its allowance."""

    def __init__(self, allowance: Allowance) -> None:
        super().__init__()
        self._allowance = allowance

    def relative_update(self, inc: int = 1) -> None:
        """Count `inc` more bytes."""
        self._allowance.add(inc)


def download(url: str, target: Path) -> Version:
    """Download an object to `target`, and return the version that it had just before."""
    before = version(url)
    check_download(url, before.size)
    counter = _Counter(Allowance(url, target.parent))
    _request(url, lambda system: system.get_file(url, str(target), callback=counter))
    if target.stat().st_size < before.size:
        raise TransientError(_CUT_SHORT)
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
    from botocore.exceptions import BotoCoreError, ClientError, ProxyConnectionError
    from s3fs.core import S3_RETRYABLE_ERRORS

    try:
        return request(system)
    except FileNotFoundError:
        raise absent(url) from None
    except PermissionError:
        raise refused(url, _REMEDY) from None
    except aiohttp.ClientPayloadError:
        raise TransientError(_CUT_SHORT) from None
    except (OSError, BotoCoreError, ClientError, aiohttp.ClientError, *S3_RETRYABLE_ERRORS) as error:
        if getattr(error, "errno", None) in _DISK_FULL_ERRNOS:
            raise
        if _status(error) == 407:
            raise refused_by_proxy(url, 407) from None
        if isinstance(error, ProxyConnectionError):
            raise TransientError("there is no connection through the proxy") from None
        raise TransientError(f"the request failed ({type(error).__name__})") from None


def _status(error: BaseException) -> int | None:
    """Return the HTTP status behind an error of s3fs, be it the server's or that of a proxy that refused a tunnel."""
    response = getattr(error.__cause__, "response", None) or {}
    tunnel_error = getattr(error, "kwargs", {}).get("error")
    return getattr(tunnel_error, "status", None) or response.get("ResponseMetadata", {}).get("HTTPStatusCode")


@functools.lru_cache(4)
def _filesystem(user: str, settings: tuple[tuple[str, str], ...]) -> Any:
    """Return the S3 file system for a ``key:secret`` login, or else for the credentials that AWS's tools find.

    Without any credentials it is anonymous, as public archives allow. `settings` is only part of the cache key.
    """
    try:
        import botocore.exceptions
        import botocore.session
        import s3fs  # noqa: F401
    except ImportError:
        raise InputError("s3:// needs the extra `s3`. Run `pip install s3fs`.", "missing extra") from None
    key, _, secret = map(urls.unescaped, user.partition(":"))
    identity: dict[str, Any] = {"key": key, "secret": secret, "anon": False} if user else {}
    if not (user or fsspec.config.conf.get("s3", {}).keys() & {"anon", "key", "profile"}):
        try:
            identity["anon"] = not botocore.session.get_session().get_credentials()
        except botocore.exceptions.BotoCoreError as error:
            fault = f"The keys for s3:// could not be read ({type(error).__name__})."
            raise InputError(f"{fault} Check $AWS_PROFILE, the other AWS_ variables and ~/.aws.", REFUSED) from None
    silence_s = TIMEOUT_S.value()
    limits = {"connect_timeout": silence_s, "read_timeout": silence_s, "max_pool_connections": CONNECTIONS}
    system = fsspec.filesystem(
        "s3",
        config_kwargs=limits | {"user_agent_extra": USER_AGENT, "retries": {"total_max_attempts": 1}},
        use_listings_cache=False,
        skip_instance_cache=True,
        **identity,
    )
    system.retries = 1  # `with_retries` does the retrying
    return system
