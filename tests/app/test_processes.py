"""Runs over several processes, threads and devices."""

import contextlib
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from samples import picture, results

from lrtorch.app.execution.devices import least_used_gpu
from lrtorch.saliency import SaliencyModel
from tests.app.test_runs import RUN


def torchrun(processes, *words, program=("-m", "lrtorch")):
    with contextlib.closing(socket.create_server(("127.0.0.1", 0))) as probe:
        port = probe.getsockname()[1]
    command = [sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={processes}"]
    command += ["--master-addr=127.0.0.1", f"--master-port={port}", *program, *words]
    return subprocess.run(command, timeout=300).returncode


@pytest.fixture
def set_threads():
    """Sets torch's thread count until the test ends."""
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.fixture
def like_one_process(cli, photos, monkeypatch, set_threads):
    """Thread counts change rounding, so the single run has as few as each of torchrun's."""
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", socket.if_nameindex()[0][1])
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    set_threads(1)

    def run(*words):
        assert cli(*words, "output=alone")[0] == 0
        return results("alone")

    return run


def test_more_processes_than_images(like_one_process):
    words = "input=in/p[01].png", "truth=truth", "batch_size=1"
    assert torchrun(3, *words, "output=out") == 0
    assert results("out") == like_one_process(*words)


KILLED_AFTER_ONE_RESULT = """
import os, signal, sys
from lrtorch.app import cli
from lrtorch.app.outputs import results
write = results.write_records
def write_and_die(*arguments):
    write(*arguments)
    if os.environ["RANK"] == "1":
        os.kill(os.getpid(), signal.SIGKILL)
results.write_records = write_and_die
sys.exit(cli.main())
"""


def test_a_killed_process_is_made_good_by_resuming(like_one_process):
    Path("dies.py").write_text(KILLED_AFTER_ONE_RESULT)
    assert torchrun(2, *RUN, "output=out", program=["dies.py"]) != 0
    assert not Path("out/results.csv").exists()
    assert torchrun(2, *RUN, "output=out", "resume=true") == 0
    assert results("out") == like_one_process(*RUN)


def test_parallel_jobs_spread_over_the_gpus(monkeypatch, tmp_path):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 3)
    with contextlib.ExitStack() as running:
        taken = [running.enter_context(least_used_gpu("auto", n, tmp_path)) for n in (0, 3, 4, 5)]
        assert running.enter_context(least_used_gpu("cuda:0", 1, tmp_path)) == "cuda:0"
    assert taken == ["cuda:0", "cuda:1", "cuda:2", "cuda:2"]


def test_a_device_that_lacks_an_operator_gets_a_message(cli, photos, monkeypatch):
    def lacking(*_):
        raise NotImplementedError("aten::_linalg_svd is not implemented for MPS")

    monkeypatch.setattr("lrtorch.app.execution.model.pick_device", torch.device)
    monkeypatch.setattr(SaliencyModel, "to", lacking)
    status, printed = cli(*RUN, "output=out", "device=mps")
    assert (status, "cannot run on device=mps" in printed) == (2, True)


def test_a_long_run_on_several_threads_gives_what_one_thread_does(cli, photos, set_threads):
    for count in (1, 2, 4):
        set_threads(count)
        assert cli("input=in", f"output=on{count}", "batch_size=1")[0] == 0
        assert torch.get_num_threads() == count
    assert results("on1") == results("on2")
    for path in Path("on1/maps").iterdir():  # lanes of two threads round in their own way
        assert abs(1.0 * picture(path) - picture(Path("on4/maps", path.name))).max() <= 1
