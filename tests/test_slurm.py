"""The generated jobs on a real scheduler: a private Slurm on loopback, whose qsub also takes PBS scripts."""

import contextlib
import os
import shlex
import shutil
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest

from tests.commands import lfda, tables, write_frames

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "squeue", "scancel", "qsub")
CONFIGURATION = """\
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
SlurmUser=root
AuthInfo=socket={folder}/munge.sock
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
PlugStackConfig={folder}/plugstack.conf
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True, timeout=120).stdout.strip()


def wait_until(condition, seconds=900):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, output_of("squeue")
        time.sleep(0.3)


def free_ports():
    with socket.create_server(("127.0.0.1", 0)) as first, socket.create_server(("127.0.0.1", 0)) as second:
        return first.getsockname()[1], second.getsockname()[1]


@contextlib.contextmanager
def daemon(folder, *command):
    with (folder / f"{command[0]}.out").open("w") as log, subprocess.Popen(command, stdout=log, stderr=log) as process:
        try:
            yield
        finally:
            process.terminate()


@pytest.fixture
def slurm(monkeypatch):
    plugins = list(Path("/usr/lib").glob("*/slurm-wlm/spank_pbs.so"))
    if not (plugins and all(map(shutil.which, PROGRAMS)) and os.geteuid() == 0):
        pytest.skip("needs root, and Debian's slurm-wlm, slurm-wlm-torque and munge")
    # Not in tmp_path: the path of a socket must be short.
    with tempfile.TemporaryDirectory() as name, contextlib.ExitStack() as daemons:
        folder, host = Path(name), socket.gethostname().split(".")[0]
        (folder / "key").touch(0o600)
        (folder / "key").write_bytes(os.urandom(1024))
        (folder / "plugstack.conf").write_text(f"optional {plugins[0]}\n")
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, host=host, ports=free_ports()))
        monkeypatch.setenv("SLURM_CONF", str(folder / "slurm.conf"))
        files = {"key-file": "key", "socket": "munge.sock", "pid-file": "munge.pid", "seed-file": "seed"}
        daemons.enter_context(daemon(folder, "munged", "-Ff", *(f"--{k}={folder / v}" for k, v in files.items())))
        wait_until((folder / "munge.sock").exists, 60)
        daemons.enter_context(daemon(folder, "slurmctld", "-D"))
        daemons.enter_context(daemon(folder, "slurmd", "-D", "-N", "localhost"))
        wait_until(lambda: output_of("sinfo", "-h", "-o", "%t") == "idle", 120)
        yield
        output_of("scancel", "--partition=main")
        wait_until(lambda: not output_of("squeue", "-h"), 120)


def test_a_killed_element_is_redone_alone_and_the_table_is_that_of_a_local_run(slurm, tmp_path):
    archive, jobs = tmp_path / "the archive", tmp_path / "it's $(my) jobs"
    write_frames(archive, 6)
    (archive / "frame-r-000001-1-0099.fits").write_text("<html>")
    lfda("ingest", archive, "-o", tmp_path / "local", status=1)
    lfda("detect", tmp_path / "local", "-o", tmp_path / "local.csv")

    for scheduler in ("pbs", "slurm"):
        store, table = tmp_path / f'"{scheduler}" sky.zarr', tmp_path / f"{scheduler}.csv"
        lfda("ingest", archive, "-o", store, "--plan", "--shard-size", 3)
        command = ["pbs", store, "-o", jobs, "--scheduler", scheduler, "--table", table, "--cores", 1, "--submit"]
        waiting = tmp_path / f"{scheduler}-waiting"
        stall = f"echo $SLURM_JOB_ID >{shlex.quote(str(waiting))} && sleep 900"
        lfda(*command, "--setup", f'[ "$SLURM_JOB_NAME$SLURM_ARRAY_TASK_ID" = lfda-search1 ] && {stall}')
        wait_until(lambda waiting=waiting: waiting.exists() and waiting.read_text())
        output_of("scancel", "--signal=KILL", "--full", waiting.read_text().strip())
        wait_until(lambda: not output_of("squeue", "-h"))
        assert not table.exists()
        last_log = max(jobs.glob("logs/*"), key=lambda log: log.stat().st_mtime)
        assert "1 of 3 shards not searched (1)" in last_log.read_text()

        done = {path: path.stat().st_mtime_ns for path in store.glob("results/full/*.search.zip")}
        assert "To search: 1 shard (1)." in lfda(*command).stderr
        wait_until(lambda: not output_of("squeue", "-h"))
        assert done == {path: path.stat().st_mtime_ns for path in done}
        assert table.read_text() == (tmp_path / "local.csv").read_text()
        assert tables(store) == tables(tmp_path / "local")
