"""From an array to its trails. Nothing here knows of paths, stores or processes."""

from lfda_stream.search.image_search import find_trails, search_image, source_mask, warm_up
from lfda_stream.search.path_search import measure_path, path_trials
from lfda_stream.search.stages import stage_dataset

__all__ = ["find_trails", "measure_path", "path_trials", "search_image", "source_mask", "stage_dataset", "warm_up"]
