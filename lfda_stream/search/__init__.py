"""The search of one image for trails. Nothing here knows of paths, stores, headers or processes.

`image_search` is the place to start reading. The shape pass and the faint pass propose a `Candidate` each time that
they see a line. `examine` has it refined, measured and classified, and turns it into a `Trail`.
"""
