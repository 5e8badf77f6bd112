"""The Trail record, and its measurement in the pixels of one image."""
