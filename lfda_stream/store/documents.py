"""The attributes of the store's Zarr groups, kept as JSON with a checksum, and the error for a damaged file."""

import contextlib
import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Final

from lfda_stream.core.errors import Failure, InputError
from lfda_stream.core.urls import quoted

METADATA: Final = "zarr.json"
DAMAGED: Final = "damaged store"  # the `cause` of the errors and failures of a damaged store
CHECKSUM: Final = "checksum"
_GROUP: Final = {"zarr_format": 3, "node_type": "group"}


class Damaged(InputError):
    """The error for a file of a store that is lost or changed.

    `store` is the store's folder, `path` is the file, and `fault` says what is wrong with it, such as "is missing".
    """

    def __init__(self, store: Path, path: Path, fault: str) -> None:
        remedy = f"Run `lfda-stream verify {quoted(store)} --repair`."
        super().__init__(f"The store is damaged: {path} {fault}. {remedy}", DAMAGED)
        self.store, self.path, self.fault = store, path, fault

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.store, self.path, self.fault)

    def as_failure(self) -> Failure:
        """Return this error as the failure of the damaged file, for a command that goes on."""
        return Failure.from_error(str(self.path), self)


def damaged_in_shard(path: Path, fault: str) -> Damaged:
    """Return the error for a damaged file in a shard's folder. The store is worked out from the path."""
    shards = (folder for folder in path.parents if folder.name.isdecimal() and folder.parent.name == "shards")
    return Damaged(next(shards, path).parent.parent, path, fault)


def encode(attributes: dict[str, Any]) -> bytes:
    """Return the content of the metadata file of a Zarr group with these attributes, and with their checksum."""
    plain = json.loads(json.dumps(attributes, allow_nan=False))
    return json.dumps(_GROUP | {"attributes": plain | {CHECKSUM: checksum(plain)}}).encode()


def decode(content: bytes) -> dict[str, Any]:
    """Return the attributes in a group's metadata file. Their checksum is verified, except that format 1 has none."""
    document = json.loads(content)
    attributes = dict(document["attributes"])
    if not document.items() >= _GROUP.items():
        raise ValueError("not a Zarr group")
    if CHECKSUM in attributes:
        stored = attributes.pop(CHECKSUM)
        if stored != checksum(attributes):
            raise ValueError("wrong checksum")
    return attributes


def checksum(attributes: dict[str, Any]) -> int:
    """Return the CRC-32 of the attributes as JSON, in their given order."""
    return zlib.crc32(json.dumps(attributes).encode())


@contextlib.contextmanager
def reading(store: Path, group: Path) -> Iterator[dict[str, Any]]:
    """Read a group's attributes for a ``with`` block that interprets them.

    If the file cannot be read, or the block fails on a missing key or a wrong value, `Damaged` is raised.
    """
    path = group / METADATA
    try:
        yield decode(path.read_bytes())
    except PermissionError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise Damaged(store, path, "is missing" if isinstance(error, FileNotFoundError) else "is unreadable") from error
