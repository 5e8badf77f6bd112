"""Trails across frames, on the sky: linking, predicting where an object went next, and telling its kind."""
