"""From the results in a store to what users take away.

`gather` joins the results of all shards into one list of trails, to which `following`, `same_pixels` and `identify` add
what takes more than one frame to know. `tables` and `masks` write it out. `status` and `verify` report on a store.
"""
