"""Parameters of object removal."""

from dataclasses import dataclass

from lfda_stream.core.params.param_spec import parameter


@dataclass(frozen=True, kw_only=True)
class MaskParams:
    """Which catalogue objects are masked, and by how large a square."""

    pixel_scale: float = parameter(0.396, "Turns a photoObj's Petrosian radii into pixels, arcsec a pixel", low=0.001)
    margin_px: float = parameter(10.0, "Added to an object's radius to give its square's half-side, px", low=0)
    default_px: float = parameter(10.0, "Half-side for an object whose size is unknown or too large, px", low=0)
    max_px: float = parameter(60.0, "Largest half-side, px", low=0)
    cap_u: float = parameter(22.0, "Fainter photoObj objects are not masked in u, mag")
    cap_g: float = parameter(22.2, "Fainter photoObj objects are not masked in g, mag")
    cap_r: float = parameter(22.2, "Fainter photoObj objects are not masked in r, mag")
    cap_i: float = parameter(21.3, "Fainter photoObj objects are not masked in i, mag")
    cap_z: float = parameter(20.5, "Fainter photoObj objects are not masked in z, mag")
    max_mag_diff: float = parameter(5.0, "Two bands that differ by more make an odd pair, mag", low=0)
    max_odd_pairs: int = parameter(3, "An object with more odd pairs, of its 10, is not masked", low=0, high=10)
    star_mag: float = parameter(15.0, "A star catalogue's star of this magnitude gets the default half-side, mag")
    max_star_cover: float = parameter(
        0.25, "A star catalogue is used, brightest first, until its squares add up to this share", low=0, high=1
    )
    max_elongation: float = parameter(5.0, "A more elongated SExtractor object is not masked", low=1)
