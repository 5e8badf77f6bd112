"""What the search of one image gives back."""

import math
from dataclasses import dataclass

from lfda_stream.trails.trail import Trail


@dataclass(frozen=True)
class Findings:
    """The candidates of one image, accepted and rejected, and what was learnt of the image on the way."""

    candidates: tuple[Trail, ...] = ()
    skipped: str = ""  # why the image was not searched: "blank", "constant", "no valid pixels", "wholly masked", "tiny"
    noise: float = math.nan  # of one pixel, in image units
    seeing_px: float = math.nan  # FWHM of the stars; NaN where there are too few
    unmasked_px: int = 0  # pixels that the search could use
    crowded: bool = False  # the limit on candidates was reached, so a faint trail may have been passed over
    trailed_stars: bool = False  # the mount trailed or doubled them, so a short trail in their direction is lost

    @property
    def trails(self) -> list[Trail]:
        """The accepted candidates."""
        return [trail for trail in self.candidates if not trail.rejected_by]
