"""`risflow sweep` with real processes, and a real Dask scheduler and workers on loopback."""

import contextlib
import io
import logging
import os
import re
import signal
import socket
import subprocess
import sys

import psutil
import pytest

from launching import PATIENCE_S, Launch
from risflow.cli.main import main
from risflow.studies.workers import Work, cluster
from study_jig import STUDY, numbers, write_study


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("sweep")).parent


@pytest.fixture(scope="module")
def expected(folder):
    assert sweep_here(folder, "one", "--workers", 1)[0] == 0
    return numbers(folder / "one")


def start(folder, out, *options, **more):
    return Launch(folder, "sweep", "small.toml", "--out", out, *options, **more)


def sweep(folder, out, *options):
    with start(folder, out, *options) as launch:
        return launch.finish(), launch.errors


def sweep_here(folder, out, *options):
    """In this process, which has the kernels already. Other tests have a module `mine` of their own."""
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stderr(io.StringIO()) as errors:
        patch.chdir(folder)
        patch.setattr(sys, "path", [str(folder), *sys.path])
        sys.modules.pop("mine", None)
        with pytest.raises(SystemExit) as caught:
            main(["sweep", "small.toml", "--out", out, *map(str, options)])
        sys.modules.pop("mine", None)
    return caught.value.code or 0, errors.getvalue()


class Gate:
    """Holds each trial of `mine:Moody` until the test lets it go on."""

    def __init__(self):
        self.server = socket.create_server(("127.0.0.1", 0))
        self.server.settimeout(PATIENCE_S)
        self.port, self.held = str(self.server.getsockname()[1]), []

    def hold(self, after):
        """Let some trials pass, and return the pid of the process that runs the next."""
        for _ in range(after + 1):
            if self.held:
                self.held.pop().close()
            self.held.append(self.server.accept()[0])
            pid = int(self.held[0].recv(16, socket.MSG_WAITALL))
        return pid


@pytest.fixture
def gate():
    gate = Gate()
    yield gate
    for each in (gate.server, *gate.held):
        each.close()


def test_two_processes_give_the_numbers_of_one(folder, expected):
    status, errors = sweep(folder, "two", "--workers", 2)
    assert (status, numbers(folder / "two")) == (0, expected)
    assert re.search(r"4/8 trials, .* s left", errors)


@pytest.mark.parametrize(("how", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_an_interrupted_sweep_leaves_no_process_and_resumes(folder, expected, gate, monkeypatch, how, status):
    monkeypatch.setenv("MOODY_PORT", gate.port)
    with start(folder, how.name, "--workers", 2) as launch:
        gate.hold(after=3)
        launch.wait_for("2/8 trials")
        launch.family = psutil.Process(launch.process.pid).children(recursive=True)
        if how == signal.SIGINT:
            assert sweep_here(folder, how.name) == (2, "risflow: error: SIGINT: another sweep is writing there\n")
        launch.process.send_signal(how)
        assert (launch.finish(), launch.survivors()) == (status, [])
    monkeypatch.delenv("MOODY_PORT")
    status, errors = sweep_here(folder, how.name, "--workers", 1)
    assert (status, numbers(folder / how.name)) == (0, expected)
    assert re.search("[23] of 8 trials are already", errors)


def test_a_method_that_kills_its_process_ends_the_sweep(folder):
    status, errors = sweep(folder, "crash", "--workers", 2, "--add", "mine:Crash")
    assert status == 1
    assert "a worker process died" in errors


@contextlib.contextmanager
def dask(cwd, *arguments, **variables):
    command = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1", "--no-dashboard"]
    environment = os.environ | variables | {"DASK_TEMPORARY_DIRECTORY": str(cwd)}
    with subprocess.Popen(command, cwd=cwd, env=environment, stderr=subprocess.PIPE, text=True) as process:
        try:
            yield process
        finally:
            process.kill()


@pytest.fixture
def scheduler(tmp_path):
    pytest.importorskip("distributed")
    with dask(tmp_path, "scheduler", "--port", "0", "--dashboard-address", "127.0.0.1:0") as process:
        yield process, next(found[1] for line in process.stderr if (found := re.search(r"Scheduler at: +(\S+)", line)))


def test_dask_gives_the_same_numbers_though_a_worker_is_killed(folder, expected, gate, scheduler, tmp_path):
    address = scheduler[1]
    worker = "worker", address, "--nthreads", "1", "--no-nanny", "--dashboard-address", "127.0.0.1:0"
    with start(folder, "killed", "--scheduler", address) as launch:
        launch.wait_for("waiting for a worker")
        with dask(tmp_path, *worker, MOODY_PORT=gate.port) as doomed:
            assert gate.hold(after=3) == doomed.pid
        with dask(tmp_path, *worker):
            assert (launch.finish(), numbers(folder / "killed")) == (0, expected)
            assert (sweep(folder, "dask", "--scheduler", address)[0], numbers(folder / "dask")) == (0, expected)


def test_a_scheduler_that_dies_ends_the_sweep(folder, scheduler):
    # The client tries to connect again for this long. The arguments start with: python -m risflow.
    hasty = "import sys, risflow.studies.workers as workers; workers._CONNECT_TIMEOUT_S = 3\n"
    hasty += "import risflow.cli.main; risflow.cli.main.main(sys.argv[4:])"
    with start(folder, "lost", "--scheduler", scheduler[1], prefix=(sys.executable, "-c", hasty)) as launch:
        launch.wait_for("waiting for a worker")
        scheduler[0].kill()
        assert launch.finish() == 1
        assert "lost the Dask scheduler" in launch.errors


def test_dask_logs_no_tracebacks_of_its_own(scheduler):
    with cluster(scheduler[1], {}, print, Work(str, lambda job: (), True, "")):
        logger = logging.getLogger("distributed.client")
        assert not logger.isEnabledFor(logging.ERROR)


def refused(capsys, *arguments):
    with pytest.raises(SystemExit, match="2"):
        main(["sweep", *map(str, arguments)])
    return capsys.readouterr().err


def test_without_dask_the_message_says_what_to_install(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "risflow[cluster]" in refused(capsys, "snr", "--out", tmp_path / "out", "--scheduler", "tcp://127.0.0.1:1")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("address", ["foo://127.0.0.1:1", "127.0.0.1", "127.0.0.1:x", "tcp://127.0.0.1:99999", ""])
def test_what_is_no_address_is_refused(tmp_path, capsys, address):
    pytest.importorskip("distributed")
    assert "expected an address" in refused(capsys, "snr", "--out", tmp_path / "out", "--scheduler", address)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [("pilots", "pilot", "link.pilot: unknown key"), ("[0, 20]", "[]", "empty"), ("4dstdce", "4d", "unknown method")],
)
def test_a_bad_study_is_refused_before_anything_is_written(tmp_path, capsys, old, new, cause):
    study = write_study(tmp_path, STUDY.replace(old, new).replace('"mine:Moody", ', ""))
    assert cause in refused(capsys, study, "--out", tmp_path / "out")
    assert not (tmp_path / "out").exists()
