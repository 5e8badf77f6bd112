"""Type names for the package's arrays, the bits of a frame's mask, and two constants of the Gaussian."""

from typing import Any, Final

from numpy.typing import NDArray

# All are indexed [y, x]. The element types are left open because OpenCV and numba do not keep them.
Image = NDArray[Any]  # native float32, unless a function says that it takes any real type
Image8 = NDArray[Any]  # uint8
Mask = NDArray[Any]  # uint8, with the bits below
Flags = NDArray[Any]  # bool, such as "this pixel is usable"
Vector = NDArray[Any]  # one-dimensional

CATALOG_OBJECT: Final = 1  # covered by a star or galaxy of the frame's catalogue
IMAGE_SOURCE: Final = 2  # covered by a source that was found in the image itself
INVALID: Final = 4  # holds no usable value: not finite, flagged as bad, or ignored by the user

FWHM_PER_SIGMA: Final = 2.3548  # of a Gaussian
MAD_TO_SIGMA: Final = 1.4826  # a Gaussian's standard deviation over its median absolute deviation
