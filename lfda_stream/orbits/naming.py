"""From the matches of an event's pieces to one name, or to none."""

from collections import defaultdict
from collections.abc import Sequence

from lfda_stream.events.identity import Identity
from lfda_stream.orbits.matching import Match

SURE = 0.9  # the chance that a name must have
_RIVAL = 0.03  # the least chance of an object that is said to fit too


def name_event(pieces: Sequence[Sequence[Match]]) -> list[Identity]:
    """An identity for each piece. They share their object's errors, so their odds are averaged, not multiplied."""
    odds: dict[int, float] = defaultdict(float)
    for match in (match for piece in pieces for match in piece):
        odds[match.identity.norad_id] += match.odds / len(pieces)
    total = 1 + sum(odds.values())
    ranked = [number for number in sorted(odds, key=lambda number: -odds[number]) if odds[number] > _RIVAL * total]
    if ranked and odds[ranked[0]] >= SURE * total:
        return _as_named(pieces, ranked[0])
    if len(ranked) > 1 and 1 / total <= 1 - SURE:
        return [Identity(possible_ids="|".join(map(str, ranked)), flags=("ambiguous",))] * len(pieces)
    return [Identity()] * len(pieces)


def _as_named(pieces: Sequence[Sequence[Match]], norad_id: int) -> list[Identity]:
    own = [[match for match in piece if match.identity.norad_id == norad_id] for piece in pieces]
    bare = Identity(norad_id=norad_id, satellite=next(filter(None, own))[0].identity.satellite)
    return [max(matches, key=lambda match: match.odds).identity if matches else bare for matches in own]
