"""Naming satellites from their orbital elements.

- `elements` reads files of elements, and `catalogue` holds them, propagates them and knows their errors.
- `passes` finds the objects that come near a direction on an observer's sky.
- `matching` weighs those objects against a trail, and names its event.
- `crossings` lists the objects that crossed a frame, whether or not they left a trail.
"""
