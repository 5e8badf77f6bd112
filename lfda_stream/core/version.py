"""The version of the package, and the revision of its search."""

__version__ = "2.0.0"

# Raised whenever the full method starts to find or reject other things, so that a store can say its results are older.
SEARCH_REVISION = 2
