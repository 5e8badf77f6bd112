"""From an array to its trails. Nothing here knows of paths, stores or processes.

`image_search` leads one image through the passes, which propose lines; `examine` measures and vets each proposal.
"""
