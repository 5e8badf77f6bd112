"""Ways to inspect results: a figure of one frame's search, a web report of the trails, and completeness."""
