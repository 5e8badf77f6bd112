"""The store: a Zarr folder that holds frames, their masks and the results of searches.

Only this package knows the store's layout, which docs/store.md describes. Its terms are:

- A *shard* is a batch of input files, and the folder of their frames. It is written whole, and never added to.
- The *plan* says which files belong to which shard. It is written first, so that a cluster can ingest shards at once.
- A shard's *stamp* is a digest of its frames. Results note it, and so are never taken for those of other pixels.
- A file's *fingerprint* is its size, its time of modification and its CRC-32.
- A *result set* holds what was found with one method and one set of parameters, in one file for each *step* of a shard.
- A shard's *backup* is a second copy of everything in it but the pixels.

Start with `root`, which opens a store. `history` tells what has become of each input file, and `planning` assigns new
files to shards. `building` reads them, `shard_writer` writes a shard and `shard` reads one, both through `chunks`.
`result_sets` keeps what was found, `inspection` and `repair` deal with damage, and `dataset` shows a store to xarray.
"""
