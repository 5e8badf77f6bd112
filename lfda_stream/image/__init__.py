"""Array operations that find what an image holds besides trails: its sky, noise, seeing and sources.

`scene.Scene` ties them together, and is the place to start. These conventions hold here and in `search`:

- A point is the complex number x + iy, with a pixel's centre at whole numbers.
- A *bin* is a pixel of a binned image, and its *step* is its side in original pixels. Most work is done on bins of 2 x
  2 pixels.
- Brightness is in *sigma*, the noise of one original pixel.
- A *weight* is an inverse variance, and is 0 where the image is masked. An array called `flux` that comes with a
  `weight` holds sums of weight * brightness, so `flux / weight` is a mean and `flux / sqrt(weight)` is its S/N.
- A threshold whose comment gives no derivation is empirical, and the comment says what it trades off.
"""
