"""One run, from checked settings to a finished output folder."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

from PIL import Image
from skimage import data
from tqdm import tqdm

from lrtorch.app.commands.fit import check_fit_path, check_same_labels, fit, to_fit
from lrtorch.app.console import complain, complain_of, say
from lrtorch.app.execution.devices import assemble
from lrtorch.app.execution.model import prepare_model, tell_of_unused_settings
from lrtorch.app.execution.pipeline import Pipeline
from lrtorch.app.inputs import Item, by_clip, find_truths, plan, truths_of
from lrtorch.app.options.config_file import dump_config
from lrtorch.app.options.settings import Settings
from lrtorch.app.outputs.dataset import DatasetWriter, forms_of, index_files
from lrtorch.app.outputs.folder import OutputFolder
from lrtorch.app.outputs.pictures import deliver_picture, preview_name, single_picture_path
from lrtorch.app.outputs.results import ResultWriter
from lrtorch.app.outputs.resuming import differences, open_run, unfinished, with_earlier_defaults
from lrtorch.app.outputs.summary import summarise, summary_files
from lrtorch.app.report.run_page import run_report
from lrtorch.app.report.videos import filmed, write_videos
from lrtorch.app.tasks import Model, Task
from lrtorch.errors import ConvergenceWarning
from lrtorch.io.decoding import take_over_decoders
from lrtorch.io.samples import demo_clip, demo_sequence, synthetic_frame
from lrtorch.io.tables import brief

Afterwards = Callable[[Model, Pipeline, list[Item]], None]


def run(
    settings: Settings,
    shown: bool = True,
    named: Sequence[str] = (),
    keep: bool = False,
    afterwards: Afterwards | None = None,
) -> int:
    """`named` are the model's keys that the user set, who is told of any with no effect.

    A sweep's job has `keep`, as in `build_model`, and looks at its model `afterwards`.
    """
    take_over_decoders()
    with ExitStack() as stack:
        stack.enter_context(warnings.catch_warnings())
        warnings.simplefilter("ignore", ConvergenceWarning)  # the summary counts them once
        warnings.showwarning = lambda message, *_, **__: complain(str(message))
        processes = stack.enter_context(assemble())
        settings = processes.on_rank_zero(lambda: with_earlier_defaults(settings))
        saved, demo = settings.to_save(), settings.input is None and settings.maps is None

        def scratch() -> Path:
            return Path(stack.enter_context(TemporaryDirectory()))

        if settings.fit is not None and settings.cache is None:  # a fit sees each picture again
            settings = replace(settings, cache=scratch())
        model, task = prepare_model(settings, keep)
        if processes.rank == 0:
            tell_of_unused_settings([(model, named)])
        headed = to_fit(model, settings)
        if demo:
            settings = processes.on_rank_zero(lambda: with_demo(settings, model.task, scratch()))
        pipeline = stack.enter_context(closing(Pipeline(task, settings, model.placed_on)))
        unmatched: list[str] = []
        items = processes.on_rank_zero(
            lambda: plan(settings, task.truth_suffixes, task.clips, tell=unmatched.extend)
        )
        picture = processes.on_rank_zero(lambda: single_picture_path(settings, items))
        if picture is not None:
            settings = replace(settings, output=processes.on_rank_zero(scratch))
        folder = OutputFolder(settings.output)

        def begin() -> list[list[Item]]:
            _check(folder, settings, task, items, demo)
            if headed and settings.fit:
                check_fit_path(headed, settings.fit, settings.resume or settings.overwrite)
            stack.enter_context(folder.locked())
            size = pipeline.capacity.batch_size
            groups = [items[start : start + size] for start in range(0, len(items), size)]
            groups = list(by_clip(items).values()) if task.clips else groups
            if headed and settings.fit and settings.resume and settings.fit.exists():
                check_same_labels(task, settings.fit)
            elif headed and settings.fit:
                fit(headed, pipeline, groups, settings.fit)
            open_run(folder, settings, demo)
            for name in summary_files(task):  # they would describe a mixture until this run ends
                (folder.root / name).unlink(missing_ok=True)
            folder.write("config.yaml", dump_config(saved).encode())
            return list(unfinished(groups, folder, task.clips))

        def end() -> int:
            summary = summarise(folder, task, items, settings, unmatched)
            if shown:  # a sweep says it once, for all of its jobs
                complain_of_unmatched(unmatched)
            done = sum(row["status"] == "ok" for row in summary.rows)
            if settings.dataset is not None:
                summary.accounts.append(DatasetWriter(folder, task, settings).write(items))
            if picture is None:
                videos = write_videos(folder, task, items, settings)
                page = run_report(folder, task, items, summary, videos, settings, saved)
                folder.write("report.html", page.encode("utf-8", "backslashreplace"))
            elif done:
                kind = "cutouts" if settings.cutouts else task.main_folder
                deliver_picture(folder.root / kind / f"{items[0].source.name}.png", picture)
            if shown and (done or picture is None):
                opened = picture or folder.root / "report.html"
                say(f"{done} of {len(items)} written; open {opened}")
            for account in summary.accounts if shown else []:
                say(account)
            if shown and summary.scores:
                names = (name for name in task.headline if name in summary.scores)
                say("  ".join(f"{name} {brief(summary.scores[name])}" for name in names))
            return summary.status

        mine = processes.on_rank_zero(begin)[processes.rank :: processes.size]
        if headed:
            headed.head = headed.read_head(settings.fit)
        task.survey(truths_of(items))
        quiet = None if processes.rank == 0 else True  # None draws only on a terminal
        with tqdm(
            total=sum(map(len, mine)),
            unit="frame" if task.clips else "image",
            disable=quiet,
            leave=False,
        ) as bar:
            writer = ResultWriter(folder, task, settings)
            for count in pipeline.run(model, mine, writer, len(items)):
                bar.update(count)
        if afterwards is not None:
            afterwards(model, pipeline, items)
        return processes.on_rank_zero(end)


def complain_of_unmatched(truths: Sequence[str]) -> None:
    complain_of("truths fit no picture", truths, "and more")


def _check(
    folder: OutputFolder, settings: Settings, task: Task, items: list[Item], demo: bool
) -> None:
    kinds = (*task.folders, *(["cutouts"] if settings.cutouts else []))
    planned = [f"{kind}/{item.source.name}.png" for kind in kinds for item in items]
    planned += [preview_name(item.source.name) for item in items]
    planned += [f"videos/{clip}.mp4" for clip in filmed(task, items)]
    planned += [f"{kind}/{clip}.png" for kind in task.clip_folders for clip in by_clip(items)]
    planned += [name for clip in by_clip(items) for name in task.clip_files(clip, {})]
    planned += index_files(forms_of(folder, settings))
    read = {path for item in items for path in item.files}
    read |= {settings.ignore} if settings.ignore else set()
    again = demo and not differences(folder.manifest(settings.overwrite) or {}, settings, demo)
    names = [*planned, *summary_files(task), "config.yaml"]
    folder.check(names, read, settings.resume or again, settings.overwrite)
    if settings.labels is not None:
        found = find_truths("labels", settings.labels, settings.input, task.truth_suffixes)
        labels = {source.path for source in found}
        folder.check(names, labels, settings.resume or again, settings.overwrite)


_PHOTOGRAPHS = ("astronaut", "chelsea", "coffee", "camera", "rocket")  # from scikit-image
_DEMO_TARGETS = (
    [(40, 60)],
    [(28, 225), (75, 290)],
    [(55, 30), (22, 120), (90, 255)],
)  # y, x


def with_demo(settings: Settings, task: str, scratch: Path) -> Settings:
    images, truths = scratch / "images", scratch / "truth"
    images.mkdir()
    truths.mkdir()
    writers = {"infrared": _frames, "foreground": _clip, "sequences": _sequence}
    writers.get(task, _photographs)(images, truths)
    return replace(settings, input=images, truth=truths if any(truths.iterdir()) else None)


def _photographs(images: Path, truths: Path) -> None:
    for name in _PHOTOGRAPHS:
        Image.fromarray(getattr(data, name)()).save(images / f"{name}.png", compress_level=1)


def _frames(images: Path, truths: Path) -> None:
    for number, targets in enumerate(_DEMO_TARGETS, 1):
        for parent, plane in zip((images, truths), synthetic_frame(targets), strict=True):
            Image.fromarray(plane).save(parent / f"synthetic_{number}.png")


def _clip(images: Path, truths: Path) -> None:
    for number, planes in enumerate(zip(*demo_clip(), strict=True), 1):
        for parent, plane in zip((images, truths), planes, strict=True):
            (parent / "cat").mkdir(exist_ok=True)
            Image.fromarray(plane).save(parent / f"cat/{number:03}.png", compress_level=1)


def _sequence(images: Path, truths: Path) -> None:
    frames, places = demo_sequence()
    (images / "synthetic").mkdir()
    for number, frame in enumerate(frames, 1):
        Image.fromarray(frame).save(images / f"synthetic/{number:03}.png", compress_level=1)
    lines = [f"{n},{x:.1f},{y:.1f}" for n, some in enumerate(places, 1) for x, y in some]
    (truths / "synthetic.csv").write_text("\n".join(["frame,x,y", *lines]))
