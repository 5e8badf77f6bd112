"""Names for the arrays that the package passes around, the meaning of a mask's bits, and a Gaussian's scales."""

from typing import Any, Final

from numpy.typing import NDArray

# All are indexed [y, x]. The element types are left open because OpenCV and numba do not keep them.
Image = NDArray[Any]  # native float32, unless a function says that it takes any real type
Image8 = NDArray[Any]  # uint8
Mask = NDArray[Any]  # uint8, with the bits below
Flags = NDArray[Any]  # bool
Vector = NDArray[Any]  # one-dimensional

CATALOG_OBJECT: Final = 1
IMAGE_SOURCE: Final = 2
INVALID: Final = 4


FWHM_PER_SIGMA: Final = 2.3548  # of a Gaussian
MAD_TO_SIGMA: Final = 1.4826  # a Gaussian's standard deviation over its median absolute deviation
