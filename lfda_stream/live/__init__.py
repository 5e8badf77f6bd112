"""The parts of `watch`: files as they arrive, the shard that is still open, the table meanwhile, and the news."""
