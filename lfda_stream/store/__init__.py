"""The only code that knows the store's layout, which docs/store.md describes.

`root` opens a store and keeps its plan; `writer` builds a shard and `shard` reads one, both through `chunks`;
`results` keeps what was found; `dataset` shows the shards to xarray; `selection` picks SDSS frames by name.
"""
