"""From an array to its trails. Nothing here knows of paths, stores or processes."""

from lfda_stream.search.image import find_trails, search_image, source_mask, warm_up
from lfda_stream.search.path import measure_path, path_trials
from lfda_stream.search.stages import stage_dataset

__all__ = ["find_trails", "measure_path", "path_trials", "search_image", "source_mask", "stage_dataset", "warm_up"]
