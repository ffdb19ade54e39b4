"""Arrays and images as text that a page can hold."""

from __future__ import annotations

import base64
import io
import json
import zlib
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from numpy.typing import ArrayLike, DTypeLike
    from PIL.Image import Image


def pack(values: ArrayLike, dtype: DTypeLike) -> dict[str, str]:
    """An array, flattened and compressed, which `unpack` in page/common.js turns into a typed array."""
    array = np.ascontiguousarray(values, dtype=np.dtype(dtype).newbyteorder("<"))
    # Noisy values have no repeated phrases, so run lengths do as well as zlib's search, in a tenth of the time.
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)
    content = compressor.compress(array.tobytes()) + compressor.flush()
    return {"dtype": array.dtype.name, "packed": base64.b64encode(content).decode()}


def pack_codes(codes: np.ndarray) -> dict[str, str]:
    """Whole numbers from 0 up, in the smallest type that holds them."""
    return pack(codes, np.min_scalar_type(int(np.max(codes, initial=0))))


def to_json(data: object, **options: Any) -> str:
    """Compact JSON, with NumPy's numbers as plain ones."""
    return json.dumps(data, separators=(",", ":"), allow_nan=False, default=lambda number: number.item(), **options)


def pack_json(value: object) -> dict[str, Any]:
    """Long lists of numbers and text, compressed."""
    return {
        "dtype": "uint8",
        "is_json": True,
        "packed": base64.b64encode(zlib.compress(to_json(value).encode())).decode(),
    }


def unpack_json(packed: dict[str, Any]) -> Any:
    """What `pack_json` was given."""
    return json.loads(zlib.decompress(base64.b64decode(packed["packed"])))


def jpeg_url(image: Image) -> str:
    """A `data:` URL."""
    content = io.BytesIO()
    image.save(content, "JPEG", quality=80)
    return f"data:image/jpeg;base64,{base64.b64encode(content.getvalue()).decode()}"
