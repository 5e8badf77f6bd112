"""Small FITS files, written by astropy, for the readers' tests."""

import numpy as np
from astropy.io import fits

from lfda_stream.readers.frame_masks import ReadOptions
from lfda_stream.readers.frames import read_frames

SHAPE = (60, 80)
TAN = {
    **{"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CRVAL1": 150.0, "CRVAL2": -0.5, "CRPIX1": 40.0, "CRPIX2": 30.0},
    **{"CD1_1": -2e-4, "CD1_2": 5e-5, "CD2_1": 5e-5, "CD2_2": 2e-4},
}


def noise(shape=SHAPE, seed=0):
    return np.random.default_rng(seed).normal(100, 5, shape).astype(np.float32)


def write_image(path, data=None, **cards):
    hdu = fits.PrimaryHDU(noise() if data is None else data)
    hdu.header.update(cards)
    hdu.writeto(path, overwrite=True)
    return path


def write_hdus(path, *hdus, **primary_cards):
    primary = fits.PrimaryHDU()
    primary.header.update(primary_cards)
    fits.HDUList([primary, *hdus]).writeto(path, overwrite=True)
    return path


def raw_header(*cards):
    text = "".join(card.ljust(80) for card in (*cards, "END"))
    return (text + " " * (-len(text) % 2880)).encode("latin-1")


def image_cards(width, height, bitpix=-32):
    return "SIMPLE  = T", f"BITPIX  = {bitpix}", "NAXIS   = 2", f"NAXIS1  = {width}", f"NAXIS2  = {height}"


def read(path, **options):
    return list(read_frames(path, ReadOptions(**{name: str(value) for name, value in options.items()})))
