"""The attributes of the store's groups, each document with a checksum; and the error for any damaged file."""

import contextlib
import json
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Final

from lfda_stream.core.errors import InputError
from lfda_stream.core.urls import quoted

METADATA: Final = "zarr.json"
DAMAGED: Final = "damaged store"
CHECKSUM: Final = "checksum"
_GROUP: Final = {"zarr_format": 3, "node_type": "group"}


class Damaged(InputError):
    """A file of a store is lost or changed."""

    def __init__(self, store: Path, path: Path, fault: str) -> None:
        remedy = f"Run `lfda-stream verify {quoted(store)} --repair`."
        super().__init__(f"The store is damaged: {path} {fault}. {remedy}", DAMAGED)
        self.store, self.path, self.fault = store, path, fault

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.store, self.path, self.fault)


def damaged_in_shard(path: Path, fault: str) -> Damaged:
    """The error for a file somewhere in a shard's folder."""
    shards = (folder for folder in path.parents if folder.name.isdecimal() and folder.parent.name == "shards")
    return Damaged(next(shards, path).parent.parent, path, fault)


def encode(attributes: dict[str, Any]) -> bytes:
    """The metadata of a Zarr group with these attributes."""
    plain = json.loads(json.dumps(attributes, allow_nan=False))
    return json.dumps(_GROUP | {"attributes": plain | {CHECKSUM: checksum(plain)}}).encode()


def decode(content: bytes) -> dict[str, Any]:
    """The attributes in a group's metadata. Those of format 1 have no checksum."""
    document = json.loads(content)
    attributes = dict(document["attributes"])
    if not document.items() >= _GROUP.items():
        raise ValueError("not a Zarr group")
    if CHECKSUM in attributes and attributes.pop(CHECKSUM) != checksum(attributes):
        raise ValueError("wrong checksum")
    return attributes


def checksum(attributes: dict[str, Any]) -> int:
    """The CRC-32 of the attributes as JSON, in their order."""
    return zlib.crc32(json.dumps(attributes).encode())


@contextlib.contextmanager
def reading(store: Path, group: Path) -> Iterator[dict[str, Any]]:
    """Give a group's attributes to a block that makes sense of them. Whatever it cannot is damage."""
    path = group / METADATA
    try:
        yield decode(path.read_bytes())
    except PermissionError:
        raise
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise Damaged(store, path, "is missing" if isinstance(error, FileNotFoundError) else "is unreadable") from error
