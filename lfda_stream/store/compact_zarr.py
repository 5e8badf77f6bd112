"""The compact codec as a plugin, which zarr finds through the entry point in pyproject.toml."""

from dataclasses import dataclass
from typing import Any, Final, Self

from zarr.abc.codec import ArrayBytesCodec

from lfda_stream.store import compact

NAME: Final = "lfda_stream.compact"


@dataclass(frozen=True)
class CompactCodec(ArrayBytesCodec):
    """The compact codec for zarr. A chunk that zarr writes has no calibration, and so takes a general form."""

    is_fixed_size = False

    @classmethod
    def from_dict(cls, data: dict[str, Any]) -> Self:
        """Return the codec for an array's metadata. It has no settings."""
        return cls()

    def to_dict(self) -> dict[str, Any]:
        """Return the codec's entry in an array's metadata."""
        return {"name": NAME, "configuration": {}}

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: Any) -> int:
        """Raise `NotImplementedError`, which tells zarr that the size of a chunk varies."""
        raise NotImplementedError

    async def _decode_single(self, chunk_data: Any, chunk_spec: Any) -> Any:
        block = compact.decode(chunk_data.to_bytes(), _plane(chunk_spec.shape), chunk_spec.dtype.to_native_dtype())
        return chunk_spec.prototype.nd_buffer.from_numpy_array(block.reshape(chunk_spec.shape))

    async def _encode_single(self, chunk_data: Any, chunk_spec: Any) -> Any:
        block = chunk_data.as_numpy_array().reshape(_plane(chunk_spec.shape))
        return chunk_spec.prototype.buffer.from_bytes(compact.encode(block))


def _plane(shape: tuple[int, ...]) -> tuple[int, int]:
    return -1, shape[-1] if shape else 1
