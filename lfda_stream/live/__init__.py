"""The parts of `watch`: files as they arrive, the shard that is still open, and the table meanwhile."""
