"""Configs as people who know Hydra write them."""

import subprocess
import sys
from pathlib import Path

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from samples import rows

from lrtorch import InputError
from lrtorch.app.options.arguments import Call
from lrtorch.app.options.composition import job_config
from lrtorch.app.options.config_file import dump_config


def write(path, text, encoding="utf-8"):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(text, encoding)


@pytest.fixture
def shown(cli):
    def config(*words):
        status, printed = cli(*words, "--cfg", "job")
        assert status == 0, printed
        return yaml.safe_load(printed)

    return config


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("model: dnn_emr", "model=dnn_emr"),
        ("model: {sparse: {weight: 0.07}}", "model.sparse.weight=0.07"),
        ("model: pfe\nmodel.segments: 3", "model=pfe model.segments=3"),
        ("model: {sparse: l21, graph: null}", "model/sparse=l21 model/graph=none"),
        (
            "defaults: [config, override model: smd, model/graph: none]",
            "model=smd model/graph=none",
        ),
        ("defaults: [base, _self_]\nworkers: 1", "model=rpca batch_size=3 workers=1"),
        ("defaults: [_self_, base]\nworkers: 1", "model=rpca batch_size=3 workers=5"),
        ("workers: 3\nbatch_size: ${workers}", "workers=3 batch_size=3"),
        ("input: a\ntruth: ${input}_masks", "input=a truth=a_masks"),
        ("input: 2024_01\ntruth: no", "input=2024_01 truth=no"),
        ("batch_size: '8'\ncutouts: 'TRUE'\ndevice: CPU", "batch_size=8 cutouts=true device=cpu"),
        (
            "model: {low_rank: {rank: AUTO, weight: '1e-1'}}",
            "model.low_rank={rank:auto,weight:0.1}",
        ),
        ("model: DNN_EMR\npaper: true", "model=dnn_emr paper=true"),
    ],
)
def test_a_short_config_means_what_the_words_mean(shown, text, words):
    write("base.yaml", "model: rpca\nbatch_size: 3\nworkers: 5")
    write("short.yaml", text)
    assert shown("config=short.yaml") == shown("-cn", "short") == shown(*words.split())


def test_a_config_dir_adds_options_and_experiments(shown):
    write("mine/model/sparse/gentle.yaml", "defaults: [l21]\nweight: 0.37")
    trial = "# @package _global_\ndefaults:\n  - override /model: smd\nbatch_size: ${workers}"
    write("mine/experiment/trial.yaml", trial)
    found = shown("--config-dir", "mine", "+experiment=trial", "model/sparse=gentle", "workers=7")
    words = "model=smd model/sparse=l21 model.sparse.weight=0.37 workers=7 batch_size=7"
    assert found == shown(*words.split())


def test_paper_is_the_same_on_the_command_line(shown):
    model = shown("model=dnn_emr", "paper=true", "model.solver.passes=2")["model"]
    assert (model["solver"]["passes"], model["solver"]["growth"]) == (2, 1.1)
    assert shown("paper=true", "model/solver=fast")["model"]["solver"]["growth"] == 1.5


def test_cfg_prints_hydras_own_settings_or_one_part(cli):
    hydra = yaml.safe_load(cli("--cfg", "hydra", "hydra/launcher=joblib")[1])["hydra"]
    assert "joblib" in hydra["launcher"]["_target_"]
    assert yaml.safe_load(cli("-c", "job", "-p", "model.sparse")[1])["weight"] == 0.05


@pytest.mark.parametrize(
    ("line", "expected"),
    [("model=group_s2", "model=group_s23"), ("model.sparse.w", "model.sparse.weight=")],
)
def test_tab_completion(cli, monkeypatch, line, expected):
    monkeypatch.setenv("COMP_LINE", f"lrtorch {line}")
    assert cli("-sc", "query=bash")[1].split() == [expected]
    assert "complete -o" in cli("-sc", "install=bash")[1]


@pytest.mark.parametrize(
    ("name", "page"), [("été", "cp1252"), ("фото", "cp1251"), ("写真", "cp932")]
)
def test_a_code_page_is_told_by_the_paths_that_exist(shown, name, page):
    write(f"{name}/a", "")
    write("ansi.yaml", f"input: {name}\r\n", page)
    assert shown("config=ansi.yaml")["input"] == name


@pytest.mark.parametrize("space", "\u00a0\u202f")
def test_no_break_spaces_are_spaces_unless_a_real_name_has_them(shown, space):
    write(f"at{space}9/a", "")
    write("mine/model/sparse/own.yaml", "defaults:\n  - l21\nweight: 0.3".replace(" ", space))
    write("a.yaml", "defaults:\n  - model: smd\n  - model/sparse: own".replace(" ", space))
    write("b.yaml", f"input: at{space}9")
    expected = shown("model=smd", "model/sparse=l21", "model.sparse.weight=0.3")
    assert shown("-cd", "mine", "config=a.yaml") == expected
    assert shown(f"model=smd{space}model/sparse=l21{space}model.sparse.weight=0.3") == expected
    assert shown("config=b.yaml")["input"] == shown(f"input=at{space}9")["input"] == f"at{space}9"


def test_a_search_with_optuna_follows_the_metric_and_resumes(photos):
    search = """
        defaults: [override hydra/sweeper: optuna]
        metric: mae
        hydra:
          mode: MULTIRUN
          sweeper:
            sampler: {seed: 0}
            n_jobs: 1
            n_trials: 3
            params: {model.refinement.contrast: "interval(1, 12)", model/sparse: "l1,l23"}
    """
    write(photos.parent / "search.yaml", search)
    words = [
        sys.executable,
        "-m",
        "lrtorch",
        "config=search.yaml",
        "input=in",
        "truth=truth",
        "output=s",
    ]
    subprocess.run(words, cwd=photos.parent, check=True)
    first = rows(photos.parent / "s/sweep.csv")
    subprocess.run(
        [*words, "resume=true", "hydra.sweeper.n_trials=4"], cwd=photos.parent, check=True
    )
    table = rows(photos.parent / "s/sweep.csv")
    assert (table[:3], len(table)) == (first, 4)
    found = yaml.safe_load(
        (photos.parent / "s/.lrtorch/launcher/optimization_results.yaml").read_text()
    )
    assert found["best_value"] == pytest.approx(min(float(row["mae"]) for row in table), rel=1e-4)


@given(st.text(min_size=1).filter(lambda text: text != "null" and "\0" not in text))
def test_any_path_arrives_as_typed_and_survives_saving(tmp_path_factory, text):
    config = job_config(Call.parse([f"input=/{text}${{{text}"]), {})
    assert config["input"] == f"/{text}${{{text}"
    path = tmp_path_factory.mktemp("config") / "config.yaml"
    path.write_text(dump_config(config), "utf-8")
    assert job_config(Call.parse([f"config={path}"]), {}) == config


KEYS = [
    "model",
    "model/sparse",
    "model.sparse",
    "+model.x",
    "~model",
    "--cfg",
    "-m",
    "paper",
    "a/b",
    "",
]


@given(
    st.lists(st.tuples(st.sampled_from(KEYS), st.text("=,.{}[]()$:'*l1 ", max_size=6)), max_size=3)
)
def test_any_words_give_a_config_or_one_plain_error(pairs):
    try:
        call = Call.parse([f"{key}={value}" for key, value in pairs])
        assert all("model" in job_config(call, job) for job in call.varied())
    except InputError as error:
        assert "\n" not in str(error)
