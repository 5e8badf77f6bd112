"""Which search is repeated when a user looks into a store: the one that they ran."""

from dataclasses import replace

from lfda_stream.core.params import Params
from lfda_stream.store.result_sets import Results, result_names
from lfda_stream.store.root import Store


def search_settings(store: Store, name: str | None, method: str | None = None, params: Params | None = None) -> Results:
    """The given method and parameters; for those not given, the ones of the store's results, or else the defaults."""
    names = result_names(store)
    name = name or (method if method in names else None)
    if name or (names and not (method and params)):
        made = Results.open(store, name)
        return replace(made, method=method or made.method, params=params or made.params)
    return Results(store, "defaults", method or "full", params or Params())
