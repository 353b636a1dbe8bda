"""Released modules that have moved. Programs, saved configs and pickles still find them."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Each module, and the released ones that it took in. A leading dot stands for its own package.
_HOLDS = {
    "app.cli": "app.commands.describe",
    "app.commands.fit": "app.fitting",
    "app.commands.run": ".demo app.demo app.run",
    "app.commands.sweep": "app.execution.inspection app.execution.launching app.sweep",
    "app.execution.devices": ".ranks app.team",
    "app.execution.model": "app.preparation",
    "app.execution.pipeline": ".clips .lanes .work app.pipeline",
    "app.inputs": "app.inputs.items .plan",
    "app.options.arguments": "app.arguments",
    "app.options.config_file": "app.config_file",
    "app.options.settings": "app.settings",
    "app.options.trust": ".allowed .environment",
    "app.outputs.dataset": ".labels",
    "app.outputs.folder": "app.journal .journal app.storage",
    "app.outputs.pictures": "app.encoding .png .previews .single_picture",
    "app.outputs.summary": ".events app.summary",
    "app.report.comparison": ".differences",
    "app.report.html": "app.page app.plots .measures .plots",
    "app.report.sweep_page": ".paper",
    "app.tasks.base": "app.pipeline .models",
    "compat.head": "saliency.head",
    "decomposition.containers": ".labelled",
    "decomposition.filling": ".empty .regression",
    "estimator.pca": "compat.estimator .migration",
    "estimator.rows": ".reservoir .unusual",
    "files": "app.storage",
    "foreground.background": ".evidence .ghosts",
    "foreground.scene": ".pieces .planes",
    "imaging.backbone": ".networks",
    "imaging.filters": ".guided .morphology",
    "imaging.letterbox": ".frames",
    "imaging.metric": ".tally",
    "imaging.objects": ".object_metrics",
    "imaging.superpixels": ".merging .nested_groups",
    "infrared.detection": ".candidates",
    "infrared.head": ".head_detector .head_examples .head_planes .peak_search .small_targets",
    "infrared.model": "imaging.patches .patch_image .separation .small_targets",
    "infrared.patches": "imaging.patches .patch_image",
    "infrared.sensor": ".defects .frames",
    "infrared.temporal": ".neighbourhood .pattern",
    "io.centres": "app.inputs.centres",
    "io.decoding": "app.decoding app.inputs.decoding",
    "io.discovery": "app.discovery app.inputs.discovery .lists",
    "io.ledger": "app.ledger app.storage",
    "io.mask": ".colour_masks .grey_masks",
    "io.masks": "app.inputs.pixels app.meaning .cdnet",
    "io.pairing": "app.inputs.clips app.inputs.pairing app.pairing .clips",
    "io.pixels": "app.inputs.pixels app.meaning .tensors",
    "io.readers.pillow": ".radiometric",
    "io.readers.video": ".containers .timeline",
    "io.samples": "app.demo",
    "io.source": "app.decoding app.inputs.source",
    "io.tables": "app.outputs.tables app.tables",
    "nn.fitting": ".examples",
    "nn.mask_head": ".head_file",
    "ops.devices": ".device_reads .host .memory .precision",
    "ops.spectral": ".eigen",
    "penalties.factored": ".schatten",
    "penalties.graph": "ops.simplex .neighbour_ensemble",
    "penalties.spectral": ".schatten",
    "penalties.three_way": ".unfoldings",
    "saliency.features": ".backbone",
    "saliency.model": ".description .scoring .separation",
    "saliency.refinement": ".confidence",
    "segmentation.boundaries": ".boundary_head",
    "segmentation.cuts": ".normalized_cut",
    "segmentation.hierarchy": ".agglomeration .merging",
    "segmentation.metrics": ".matching .overlaps",
    "segmentation.model": ".description .flattening .scoring",
    "solvers.admm": ".splitting",
    "solvers.columns": ".repeats",
    "solvers.flat_embedding": ".flat",
    "solvers.gradient": ".gradient_step",
    "solvers.loop": ".compiling .history",
    "solvers.noisy_round": ".factors .noisy_settings .outliers .residuals",
    "solvers.noisy_solver": ".noisy_start .projection",
    "solvers.retry": ".heavy_tails",
    "tracing": "exporting solvers.fixed",
    "training.labelling": ".frozen",
}


def _homes_of(name: str) -> list[str]:
    """The modules that now hold what a released one had."""
    if not name.startswith("lrtorch."):
        return []
    old = name.removeprefix("lrtorch.")
    is_reader = old.startswith("app.inputs.readers")
    if is_reader:
        old = old.replace("app.inputs", "io")
    homes = [f"lrtorch.{home}" for home in _HOLDS if old in _taken_in_by(home)]
    if is_reader and not homes:
        return [f"lrtorch.{old}"]
    return homes


def _taken_in_by(home: str) -> list[str]:
    package = home.rpartition(".")[0]
    return [package + old if old.startswith(".") else old for old in _HOLDS[home].split()]


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self) if _homes_of(name) else None

    def exec_module(self, module: ModuleType) -> None:
        homes = _homes_of(module.__name__)
        if len(homes) == 1:
            sys.modules[module.__name__] = import_module(homes[0])
        for names in (vars(import_module(home)) for home in homes):
            vars(module).update({key: x for key, x in names.items() if not key.startswith("__")})


# First, or a moved package's modules would be loaded a second time, under their old names.
sys.meta_path.insert(0, _Forwarder())
