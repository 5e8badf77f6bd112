"""The scripts of each dialect. test_slurm.py submits them to a real scheduler; here bash runs them."""

import os
import re
import shlex
import sys

import pytest

from lfda_stream import InputError
from lfda_stream.pbs import DIALECTS, parse_memory, parse_walltime
from lfda_stream.simulate import Place, Run
from tests.commands import lfda, rows, run, write_frames


@pytest.fixture
def store(tmp_path):
    write_frames(tmp_path / "archive", 5)
    lfda("ingest", tmp_path / "archive", "-o", tmp_path / "sky.zarr", "--plan", "--shard-size", 1)
    return tmp_path / "sky.zarr"


@pytest.fixture
def jobs(tmp_path):
    return tmp_path / "jobs"


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Put a shell script first on the PATH."""
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    def install(name, body):
        (tmp_path / name).write_text(f"#!/bin/bash\n{body}\n")
        (tmp_path / name).chmod(0o755)
        return str(tmp_path / name)

    return install


def directives(script):
    return re.findall(r"^#(?:PBS|SBATCH) (.*)", script.read_text(), re.MULTILINE)


@pytest.mark.parametrize(
    ("scheduler", "expected"),
    [
        ("pbs", "-J 0-4%2|-l select=1:ncpus=8:mem=6144mb|-l walltime=01:30:00|-q long|-A sky|-r y"),
        ("torque", "-t 0-4%2|-l nodes=1:ppn=8|-l mem=6144mb|-l walltime=01:30:00|-q long|-A sky"),
        ("slurm", "--array=0-4%2|--cpus-per-task=8|--mem=6144M|--time=01:30:00|--partition=long|--account=sky"),
    ],
)
def test_each_option_becomes_its_directive(store, jobs, scheduler, expected):
    asked = "--queue long --account sky --walltime 90m --memory 6gb --cores 8 --throttle 2 --directive=-x"
    message = lfda("pbs", store, "-o", jobs, "--scheduler", scheduler, *asked.split()).stderr
    assert {*expected.split("|"), "-x"} <= set(directives(jobs / "search.sh"))
    assert f"bash {jobs / 'submit.sh'}" in message
    assert "Searched: 0 shards" in lfda("status", store).stdout


@pytest.mark.parametrize("scheduler", DIALECTS)
def test_an_element_gets_its_shard_its_cores_and_every_text_as_it_is(store, tmp_path, install, monkeypatch, scheduler):
    for shard in (0, 3):
        lfda("detect", store, "--shard", shard, "--set", "dim.min_flux=0.02")
    store = store.rename(tmp_path / "a 'b' \"c\" $(touch x) `touch x`\n#PBS -h;*")
    jobs, tree = tmp_path / "$(touch x) jobs", str(tmp_path / "$HOME tree")
    monkeypatch.setattr(sys, "executable", install("py thon", 'printf "%s\\0" "$MODULES" "$BOSS_PHOTOOBJ" "$@"'))
    monkeypatch.setenv("BOSS_PHOTOOBJ", tree)
    (tmp_path / "p.toml").write_text("[dim]\nmin_flux = 0.02")
    options = ["--scheduler", scheduler, "--config", tmp_path / "p.toml", "--setup", "export MODULES=loaded"]
    lfda("pbs", store, "-o", jobs, "--keep", "trails", *options)
    dialect = DIALECTS[scheduler]
    done = run([jobs / "search.sh"], cwd=tmp_path, env={dialect.index_variable: "2", dialect.cores_variable: "7"})
    rest = "--name full --shard 4 --method full --keep trails -j 7 --set dim.min_flux=0.02"
    assert done.stdout.split("\0")[:-1] == [
        "loaded",
        tree,
        "-P",
        "-m",
        "lfda_stream",
        "detect",
        str(store),
        *rest.split(),
    ]
    assert not (tmp_path / "x").exists()


@pytest.mark.parametrize(("scheduler", "wait"), [("pbs", "-W depend=afterany"), ("torque", "-W depend=afteranyarray")])
def test_too_many_shards_make_several_arrays_that_the_next_job_waits_for(store, jobs, install, scheduler, wait):
    install("qsub", f'echo "$*" >> {jobs}/calls; echo "$(grep -c . {jobs}/calls)[].server"')
    lfda("pbs", store, "-o", jobs, "--scheduler", scheduler, "--max-array", 2, "--submit")
    assert (jobs / "calls").read_text().splitlines() == [
        *(f"../search-{number}.sh" for number in (1, 2, 3)),
        f"{wait}:1[].server:2[].server:3[].server ../leads.sh",
        f"{wait}:4[].server ../follow.sh",
        f"{wait}:5[].server ../table.sh",
    ]
    arrays = [[line for line in directives(jobs / f"search-{n}.sh") if line[:2] in ("-J", "-t")] for n in (2, 3)]
    assert arrays == {"pbs": [["-J 0-1"], []], "torque": [["-t 0-1"], ["-t 0-0"]]}[scheduler]


def test_a_throttle_holds_across_arrays(store, jobs):
    lfda("pbs", store, "-o", jobs, "--max-array", 3, "--throttle", 2, "--method", "paper")
    assert 'search_2=$(submit -W depend="afterany:$search_1" ../search-2.sh)' in (jobs / "submit.sh").read_text()
    assert not (jobs / "follow.sh").exists()


def test_finished_shards_are_left_out_even_with_a_corrupt_file(store, jobs, tmp_path):
    min(tmp_path.glob("archive/frame*")).write_text("")
    lfda("detect", store, "--shard", 0, status=1)
    assert "To search: 4 shards (1-4)" in lfda("pbs", store, "-o", jobs).stderr
    lfda("ingest", "-o", store)
    lfda("detect", store)
    assert "Every shard is searched" in lfda("pbs", store, "-o", jobs).stderr
    assert sorted(path.name for path in jobs.glob("*.sh")) == ["submit.sh", "table.sh"]


# What the job scripts of releases 1.0 and 2.0 hold. Such scripts may still wait in a queue, so never edit these.
RELEASED_SCRIPTS = [
    """export LFDA_STREAM_KERNELS={kernels}
shards=({{0..1}})
exec {python} -P -m lfda_stream detect {store} --name full \\
    --shard "${{shards[${{PBS_ARRAY_INDEX:?}}]}}" --method full --keep all -j "${{NCPUS:-4}}" \\
    --set faint.min_snr=30.0""",
    "exec {python} -P -m lfda_stream follow {store} --name full --hand-out",
    """export LFDA_STREAM_KERNELS={kernels}
exec {python} -P -m lfda_stream follow {store} --name full \\
    --part "${{PBS_ARRAY_INDEX:?}}" --parts 2 -j "${{NCPUS:-4}}\"""",
    "exec {python} -P -m lfda_stream trails {store} --name full --complete -o {table}",
    "exec {python} -P -m lfda_stream trails {store} --name full --complete -o {table} --overwrite",
]


def test_the_scripts_of_earlier_releases_give_the_table_of_a_local_run(tmp_path):
    bright, faint = Place("r", 3, 20), Place("z", 2, 14)
    scan = Run().with_object(bright, at=(1000, 700), angle_deg=70, peak=2)
    frames = tmp_path / "frames"
    scan.write(frames, [bright, faint], compress=False)
    store, local, kernels, table = (tmp_path / name for name in ("sky.zarr", "local.zarr", "kernels", "trails.csv"))
    kernels.mkdir()
    lfda("ingest", frames, "-o", store, "--plan", "--shard-size", 1)
    paths = {"python": sys.executable, "store": store, "kernels": kernels, "table": table}
    words = {name: shlex.quote(str(path)) for name, path in paths.items()}
    for script in RELEASED_SCRIPTS:
        for index in ("0", "1") if "PBS_ARRAY_INDEX" in script else ("",):
            environment = os.environ | {"PBS_ARRAY_INDEX": index, "NCPUS": "1"}
            done = run(["bash", "-c", script.format(**words)], cwd=tmp_path, env=environment)
            assert done.returncode == 0, done.stderr
    assert any(kernels.glob("*/**/*.nbi"))  # the first job left its compiled kernels for the others

    lfda("ingest", frames, "-o", local, "--shard-size", 1)
    lfda("detect", local, "--set", "faint.min_snr=30", "-o", tmp_path / "local.csv")
    assert table.read_text() == (tmp_path / "local.csv").read_text()
    assert "follow" in {row["found_by"] for row in rows("trails", store)}


def test_a_refusing_qsub_is_quoted(store, jobs, install):
    install("qsub", "echo 'qsub: Unknown queue' >&2; exit 170")
    message = lfda("pbs", store, "-o", jobs, "--submit", status=2).stderr
    assert "qsub: Unknown queue" in message
    assert "--queue" in message


def test_a_missing_qsub_gets_a_remedy(store, jobs, monkeypatch):
    monkeypatch.setenv("PATH", str(jobs))
    assert "login node" in lfda("pbs", store, "-o", jobs, "--submit", status=2).stderr


@pytest.mark.parametrize("option", [("--queue", "a b"), ("--account", "$(id)"), ("--directive", "-m a\nrm x")])
def test_what_a_directive_cannot_hold_is_refused(store, jobs, option):
    assert option[0] in lfda("pbs", store, "-o", jobs, *option, status=2).stderr


def test_someone_elses_script_is_not_overwritten(store, jobs):
    jobs.mkdir()
    (jobs / "submit.sh").write_text("mine")
    lfda("pbs", store, "-o", jobs, status=2)
    assert (jobs / "submit.sh").read_text() == "mine"


def test_sizes_and_times():
    assert [parse_memory(text) for text in ("4gb", "1.5G", "500 MiB")] == [4096, 1536, 500]
    assert [parse_walltime(text) for text in ("1:2:3", "1-12:00:00", "1h30m")] == ["01:02:03", "36:00:00", "01:30:00"]
    for parse, unclear in ((parse_memory, "4000"), (parse_walltime, "2:00"), (parse_walltime, "60")):
        with pytest.raises(InputError, match="takes"):
            parse(unclear)
