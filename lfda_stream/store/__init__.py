"""The only code that knows the store's layout, which docs/store.md describes.

`root` opens a store; `planning` assigns files to its shards; `shard_writer` builds a shard and `shard` reads one, both
through `chunks`; `result_sets` keeps what was found; `dataset` shows the shards to xarray.
"""
