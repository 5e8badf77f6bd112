import tempfile

from hypothesis import given
from hypothesis import strategies as st

from lfda_stream import ingest_files
from lfda_stream.instruments.sdss import SdssName, parse_name
from lfda_stream.store.root import Store

NAMES = st.builds(SdssName, st.integers(1, 2), st.integers(1, 2), st.integers(8, 12), st.sampled_from("ugriz"))


def plan(names, store, size):
    """Plan files that do not exist, and give each shard's names."""
    with tempfile.NamedTemporaryFile("w") as listing:
        print(*(f"/archive/{name.file_name}" for name in names), sep="\n", file=listing, flush=True)
        ingest_files(f"@{listing.name}", store, plan=True, shard_size=size, jobs=1)
    opened = Store.open(store)
    return [[parse_name(path.split("/")[-1]) for path in opened.plan(shard).paths] for shard in opened.shards()]


@given(st.lists(NAMES, min_size=1, max_size=60), st.integers(1, 12))
def test_each_file_is_planned_once_beside_its_neighbours(names, size):
    with tempfile.TemporaryDirectory() as store:
        shards = plan(names, store, size)
        assert plan(names[::-1], store, size) == shards
    assert [name for shard in shards for name in shard] == sorted(set(names))
    assert all(0 < len(shard) <= size for shard in shards)
    fields = [field for shard in shards for field in {name[:3] for name in shard}]
    assert size < 5 or len(fields) == len(set(fields))


def test_a_planner_that_loses_a_shard_number_plans_what_is_left(tmp_path, monkeypatch):
    names = [SdssName(1, 1, field, "r") for field in range(6)]
    add_plan = Store.add_plan

    def after_a_rival(store, shard, shard_plan):
        monkeypatch.undo()
        plan(names[1:3], tmp_path, 2)
        return add_plan(store, shard, shard_plan)

    monkeypatch.setattr(Store, "add_plan", after_a_rival)
    assert [[name.field for name in shard] for shard in plan(names, tmp_path, 2)] == [[1, 2], [0, 3], [4, 5]]
