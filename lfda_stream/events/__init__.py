"""What trails say about the objects that drew them, once they are placed on the sky and in time.

An *event* is the passage of one object, and its *pieces* are the trails that it left in one or more frames.

- `detection` puts a trail together with its frame. The other modules work on that record.
- `classify` tells meteors from satellites, with the model in `defocus`, and finds blinking.
- `arcs` has the spherical geometry, and the tests of whether two trails can be one object's.
- `link` groups trails into events.
- `prediction` continues a trail into other frames, where a fainter piece may lie.
- `orbits` names satellites from their orbital elements.
"""
