"""Records what a release offers and stores. Run it with that release first on PYTHONPATH:

python tests/released/make.py tests/released/b502250
"""

import importlib
import inspect
import json
import os
import pickle
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from safetensors.torch import save_file
from scipy import ndimage

import lrtorch
from lrtorch.app.cli import main
from lrtorch.config import compose, flatten, options, read_option
from lrtorch.nn import MaskHead, Schedule, collect, fit_head, head_bytes
from lrtorch.saliency import Head

sys.path.append(str(Path(__file__).parents[1]))
from samples import object_photo, quadrants, sky, tensor

PACKAGES = ["", ".penalties", ".solvers", ".saliency", ".infrared", ".segmentation", ".training"]
PACKAGES += [".foreground", ".nn", ".io"]
CLIP_MODELS = ["foreground", "moving_targets"]
MODELS = ["bfmn", "dnn_emr", "smd", "rs12nipi", "rs12nipi_fast", "pfe", "pfe_ucm"]
RUNS = ["bfmn", "dnn_emr", "rs12nipi_fast", "pfe_ucm"]
# Each is stored as a folder with only what a resumed run needs, and its head as a state_dict.
HEADED = ["salient_objects", "small_targets", "regions", "foreground"]
PAPER_RUNS = ["bfmn", "dnn_emr", "group_s23", "rs12nipi", "pfe_ucm"]
FEW_PIXELS = "model.regions.count=96"
FLOAT64_MAPS = "float64_maps.safetensors"


def sample(task):
    """An image and its truth."""
    if task == "infrared":
        frame, clear = (sky(spots, height=48, width=64) for spots in ([(20, 30)], []))
        return frame.astype("u1"), frame - clear > 20
    photo, truth = object_photo(0, 48, 64) if task == "saliency" else quadrants(48, 64)
    return photo, truth if task == "saliency" else truth.astype("u1")


def clip(task):
    """(T, H, W) frames in which a block or a spot moves, and their truths."""
    rng = np.random.default_rng(0)
    ground = 110 + ndimage.gaussian_filter(rng.normal(0, 80, (40, 56)), 1.3)
    side = 10 if task == "foreground" else 2
    truth = np.zeros((16, 40, 56), bool)
    for time, mask in enumerate(truth):
        mask[16 : 16 + side, 8 + 2 * time : 8 + 2 * time + side] = True
    return (np.where(truth, 240, ground) + rng.normal(0, 1, truth.shape)).astype("u1"), truth


def table():
    """Of rank three, with noise, outliers and gaps."""
    rng = np.random.default_rng(0)
    values = rng.normal(size=(120, 3)) @ rng.normal(size=(3, 14)) + rng.normal(5, 0.1, (120, 14))
    values += 8 * (rng.random(values.shape) < 0.02)
    return np.where(rng.random(values.shape) < 0.05, np.nan, values)


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [[p.name, p.kind.name, "" if p.default is p.empty else repr(p.default)] for p in listed]


def named_in_manual():
    """Every word that the README, the manual or a notebook has as code."""
    root = Path(lrtorch.__file__).parents[1]
    pages = [root / "README.md", *root.glob("docs/*.md")]
    code = [x for page in pages for x in re.findall(r"```.*?```|`.*?`", page.read_text(), re.S)]
    for notebook in root.glob("notebooks/*.ipynb"):
        cells = json.loads(notebook.read_text())["cells"]
        code += ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    return set(re.findall(r"\w+", " ".join(code)))


def interface():
    """What is public: the names in `__all__`, and those of their members that the manual names.

    Earlier releases froze every member. Their own records keep those working.
    """
    found = {}
    named = named_in_manual()
    for package in PACKAGES:
        module = importlib.import_module("lrtorch" + package)
        for name in [*module.__all__, *([] if package else ["RobustPCA"])]:
            thing, path = getattr(module, name), f"{module.__name__}:{name}"
            if inspect.isclass(thing) and issubclass(thing, Exception):
                found[path] = None
                continue
            # Pickles name a class by the module that defines it.
            found[path] = found[f"{thing.__module__}:{name}"] = parameters(thing)
            owners = [c for c in getattr(thing, "__mro__", ()) if c.__module__[:7] == "lrtorch"]
            for key in {key for owner in owners for key in vars(owner) if key[0] != "_"} & named:
                member = getattr(thing, key)
                found[f"{path}.{key}"] = parameters(member) if callable(member) else None
    return found


def configs():
    root = Path(importlib.import_module("lrtorch.conf").__file__).parent
    groups = [f"model/{path.name}" for path in (root / "model").iterdir() if path.is_dir()]
    found = {f"{g}={name}": read_option(g, name) for g in groups for name in options(g)}
    found |= {f"model={name}": compose([f"model={name}"]) for name in options("model")}
    return {choice: dict(flatten(config)) for choice, config in found.items()}


def write_json(path, table):
    lines = (f"{json.dumps(key)}: {json.dumps(table[key])}" for key in sorted(table))
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def given(task):
    if task in ("foreground", "sequences"):
        return torch.from_numpy(clip(task)[0])[:, None]
    return tensor(sample(task)[0])


def record_estimators(home):
    known, new = np.split(table(), [90])
    fitted = [lrtorch.RobustPCA().fit(known), lrtorch.RobustPCA(2).partial_fit(known.astype("f4"))]
    stored = [(pca, pca.transform(new), pca.score_samples(new)) for pca in fitted]
    (home / "estimators.pickle").write_bytes(pickle.dumps(stored))


def record_heads(home, first_format):
    """Small fitted heads, as files and within pickled models, and the maps that they give."""
    models = {}
    for name in ("salient_objects", "small_targets"):
        model = lrtorch.create_model(name)
        image, truth = sample(model.task)
        examples = collect(model.examples([tensor(image)], [torch.from_numpy(truth).float()]))
        start = MaskHead(name, model.head.planes, (6, 8))
        head = fit_head(start, examples, Schedule(60, 4, 64, 0.02, upright=True))
        (home / f"{name}.safetensors").write_bytes(head_bytes(head))
        models[name] = lrtorch.create_model(name, head=home / f"{name}.safetensors")
    maps = {name: model(given(model.task)) for name, model in models.items()}
    models["format 1"] = lrtorch.create_model("bfmn", head=first_format)
    maps["format 1"] = models["format 1"](given("saliency"), features=own_features())
    (home / "headed.pickle").write_bytes(pickle.dumps((models, maps)))


def own_features():
    return torch.randn(5, 6, 8, generator=torch.Generator().manual_seed(1))


def record_clip(home, name, task):
    for folder, planes in zip(("in", "truth"), clip(task), strict=True):
        Path(name, folder).mkdir(parents=True)
        for number, plane in enumerate(planes, 1):
            Image.fromarray(plane).save(f"{name}/{folder}/{number:02}.png")
    paths = f"input={name}/in", f"truth={name}/truth", f"output={name}/out"
    assert main([f"model={name}", *paths]) == 0
    if name == "moving_targets":  # its pictures of noise are large, and a resumed run needs none
        shutil.rmtree(f"{name}/out/previews")
        Path(name, "out/report.html").unlink()
    shutil.make_archive(home / name, "zip", name)


def record_state_dicts(home):
    """The built-in weights are of half precision, so they lose nothing."""
    maps = {}
    for name in set(HEADED) & set(options("model")):
        model = lrtorch.create_model(name)
        weights = {key: x.half() for key, x in model.state_dict().items()}
        save_file(weights, home / f"{name}.state_dict.safetensors")
        maps[name] = model.predict(given(model.task)).map.half().contiguous()
    save_file(maps, home / "state_dict_maps.safetensors")


def record_more_runs(home):
    """The models with a built-in head, and those under paper=true."""
    runs = {name: [f"model={name}"] for name in set(HEADED) & set(options("model"))}
    runs |= {f"{name}_paper": [f"model={name}", "paper=true"] for name in PAPER_RUNS}
    runs["pfe_ucm_paper"].append(FEW_PIXELS)
    del runs["foreground"]
    for name, words in runs.items():
        task = lrtorch.create_model(name.removesuffix("_paper")).task
        Path("more", name, "in").mkdir(parents=True)
        Image.fromarray(sample(task)[0]).save(f"more/{name}/in/a.png")
        assert main([*words, f"input=more/{name}/in", f"output=more/{name}/out"]) == 0
        shutil.rmtree(f"more/{name}/out/previews")
        Path("more", name, "out/report.html").unlink()
    shutil.make_archive(home / "more_runs", "zip", "more")


def record_segmentation(home):
    """In float64, since in float32 another processor moves these maps by up to 5%."""
    names = {"pfe", "pfe_ucm", "regions"} & set(options("model"))
    models = {name: lrtorch.create_model(name) for name in names}
    key, count = FEW_PIXELS.removeprefix("model.").split("=")
    models["pfe_ucm_paper"] = lrtorch.create_model("pfe_ucm", paper=True, **{key: int(count)})
    image = given("segmentation").double() / 255
    maps = {name: model.double().predict(image).map for name, model in models.items()}
    save_file({k: v.float().contiguous() for k, v in maps.items()}, home / FLOAT64_MAPS)


def record(home):
    record_segmentation(home)
    record_state_dicts(home)
    record_more_runs(home)
    write_json(home / "interface.json", interface())
    write_json(home / "configs.json", configs())
    models = {name: lrtorch.create_model(name) for name in MODELS}
    models |= {name: lrtorch.create_model(name) for name in CLIP_MODELS}
    (home / "models.pickle").write_bytes(pickle.dumps(models))
    expected = {name: model.predict(given(model.task)).map for name, model in models.items()}
    record_estimators(home)
    maps = torch.randn(4, 5, 6, 6, generator=torch.Generator().manual_seed(0))
    head = Head.fit([(maps, (maps[:, :1] > 0).float(), torch.ones(4))])
    (home / "head.safetensors").write_bytes(head.to_bytes())
    record_heads(home, head)
    expected |= {"head_input": maps, "head": head(maps)}
    save_file({k: v.half().contiguous() for k, v in expected.items()}, home / "maps.safetensors")
    for name in RUNS:
        for folder, plane in zip(("in", "truth"), sample(models[name].task), strict=True):
            Path(name, folder).mkdir(parents=True)
            Image.fromarray(plane).save(f"{name}/{folder}/a.png")
        paths = f"input={name}/in", f"truth={name}/truth", f"output={name}/out"
        assert main([f"model={name}", *paths]) == 0
        shutil.copytree(name, home / name)
    for name in CLIP_MODELS:
        record_clip(home, name, models[name].task)
    words = "-m model.sparse.weight=0.04,0.06 input=bfmn/in truth=bfmn/truth output=sweep"
    assert main(words.split()) == 0
    shutil.copytree("sweep", home / "bfmn/sweep", ignore=shutil.ignore_patterns("launcher"))


if __name__ == "__main__":
    destination = Path(sys.argv[1]).absolute()
    destination.mkdir()
    with tempfile.TemporaryDirectory() as scratch:
        os.chdir(scratch)
        record(destination)
