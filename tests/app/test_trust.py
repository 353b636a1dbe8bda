"""Configs as strangers may send them."""

import sys
from pathlib import Path

import pytest

from tests.app.test_configs import write

OWN_NORM = """
from pathlib import Path
from lrtorch.penalties import L1
Path("imported").touch()
class Mine(L1): pass
class Stranger:
    def __init__(self, **_): Path("built").touch()
"""


@pytest.mark.parametrize(
    "text",
    [
        "model: {prior: {_target_: os.makedirs, name: made}}",
        "model: {prior: {_target_: lrtorch.saliency.head.os.makedirs, name: made}}",
        "model: {prior: {_target_: lrtorch.files.write_atomically, path: made}}",
        "model: {prior: {_target_: lrtorch.saliency.head.Path}}",
        "model: {prior: {_target_: '${metric}.makedirs', name: made}}\nmetric: os",
        "model: {prior: !!python/object/apply:os.makedirs [made]}",
        "model: {sparse: {_target_: own_norm.Mine, weight: 1}}",
        "hydra: {callbacks: {a: {_target_: os.makedirs, name: made}}}",
        "hydra: {launcher: {_target_: os.makedirs}}",
        "hydra: {searchpath: [pkg://own_norm]}",
        "hydra: {sweeper: {params: {model.sparse._target_: own_norm.Mine}}}",
        "hydra: {sweeper: {params: {+hydra.callbacks.a._target_: os.makedirs}}}",
        "hydra: {sweeper: {params: {hydra/job_logging: none}}}",
        "hydra: {job: {env_set: {PYTHONSTARTUP: own_norm.py}}}",
        "hydra: {launcher: {setup: 1}}",
        "defaults: [override /hydra/job_logging: stdout]",
    ],
)
@pytest.mark.parametrize("how", ["config=mine/experiment/a.yaml", "-m -cd mine +experiment=a"])
def test_a_config_runs_no_code(cli, photos, monkeypatch, text, how):
    write("own_norm.py", OWN_NORM)
    monkeypatch.syspath_prepend(Path.cwd())
    write("mine/experiment/a.yaml", f"# @package _global_\n{text}")
    status, _ = cli(*how.split(), "input=in/p0.png", "output=out")
    assert status == 2
    assert not Path("made").exists()
    assert not Path("imported").exists()


@pytest.mark.parametrize(
    "text",
    ["hydra: {searchpath: [pkg://own_norm]}", "hydra: {run: {dir: made}}", "output: elsewhere"],
)
def test_an_option_sets_only_its_own_keys(cli, photos, monkeypatch, text):
    write("own_norm.py", OWN_NORM)
    monkeypatch.syspath_prepend(Path.cwd())
    option = "model: {sparse: {_target_: lrtorch.penalties.L1, weight: 0.1}}"
    write("mine/model/sparse/odd.yaml", f"# @package _global_\n{option}\n{text}")
    status, printed = cli("-cd", "mine", "model/sparse=odd", "input=in/p0.png", "output=out")
    assert (status, text.split(":")[0] in printed, Path("imported").exists()) == (2, True, False)


def test_what_a_config_reads_from_the_environment_is_not_stored(cli, photos, monkeypatch):
    Path("in").rename("s3cret-place")
    Path("s3cret-place/broken.png").write_bytes(b"no picture")
    for name, value in {
        "PLACE": Path("s3cret-place").absolute(),
        "W": 0.04321,
        "N": "s3cret",
    }.items():
        monkeypatch.setenv(name, str(value))
    text = "input: ${oc.env:PLACE}\nmetric: x${input}\n"
    write("a.yaml", text + "model: {sparse: {weight: '${oc.decode:${oc.env:W}}'}}")
    assert cli("config=a.yaml", "output=out")[0] == 1
    stored = b"".join(path.read_bytes() for path in Path("out").rglob("*") if path.is_file())
    assert (b"s3cret" in stored, b"04321" in stored) == (False, False)
    assert cli("config=out/config.yaml", "resume=true")[0] == 1
    monkeypatch.setenv("W", "0.1")
    assert "model.sparse.weight" in cli("config=out/config.yaml", "resume=true")[1]

    write("b.yaml", "metric: ${oc.env:N}\noutput: runs/${metric}")
    assert "new file's name" in cli("config=b.yaml", "--cfg", "job")[1]
    write("b.yaml", "output: ${oc.env:PLACE}/run")
    assert cli("config=b.yaml", "--cfg", "job")[0] == 0


def test_the_users_own_class_needs_its_module_named(cli, photos, monkeypatch):
    write("my_norms.py", OWN_NORM)
    monkeypatch.setattr(sys, "path", list(sys.path))
    assert cli("input=in", "output=out", "model.sparse._target_=my_norms.Mine")[0] == 0
    status, printed = cli("config=out/config.yaml", "output=again")
    assert (status, printed.split()[-2:]) == (2, ["--import", "my_norms"])
    assert cli("config=out/config.yaml", "output=again", "--import", "my_norms")[0] == 0
    assert cli("input=in", "output=no", "model.prior._target_=my_norms.Stranger")[0] == 2
    assert not Path("built").exists()
