"""Released modules that have moved. Programs, saved configs and pickles still find them."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# The old name, and the modules that now hold what it had.
_HOMES = {
    "app.arguments": "app.options.arguments",
    "app.config_file": "app.options.config_file",
    "app.decoding": "io.decoding io.source",
    "app.demo": "app.commands.demo io.samples",
    "app.discovery": "io.discovery",
    "app.encoding": "app.outputs.png",
    "app.fitting": "app.commands.fit",
    "app.inputs.centres": "io.centres",
    "app.inputs.clips": "io.clips",
    "app.inputs.decoding": "io.decoding",
    "app.inputs.discovery": "io.discovery",
    "app.inputs.pairing": "io.pairing",
    "app.inputs.pixels": "io.pixels io.masks",
    "app.inputs.source": "io.source",
    "app.ledger": "io.ledger",
    "app.outputs.tables": "io.tables",
    "estimator.migration": "compat.estimator",
    "app.journal": "app.outputs.journal",
    "app.meaning": "io.pixels io.masks",
    "app.page": "app.report.html",
    "app.pairing": "io.pairing",
    "app.pipeline": "app.execution.pipeline app.tasks.base",
    "app.plan": "app.inputs.items",
    "app.plots": "app.report.plots",
    "app.preparation": "app.execution.model",
    "app.run": "app.commands.run",
    "app.settings": "app.options.settings",
    "app.storage": "app.outputs.folder io.ledger files",
    "app.summary": "app.outputs.summary",
    "app.sweep": "app.commands.sweep",
    "app.tables": "io.tables",
    "app.team": "app.execution.ranks app.execution.devices",
    "imaging.frames": "imaging.letterbox",
    "imaging.merging": "imaging.nested_groups",
    "imaging.tally": "imaging.metric",
    "infrared.frames": "infrared.sensor",
    "infrared.small_targets": "infrared.model infrared.head_examples",
    "saliency.head": "compat.head",
    "segmentation.merging": "segmentation.agglomeration",
    "ops.host": "ops.device_reads",
    "penalties.schatten": "penalties.spectral penalties.factored",
    "solvers.flat": "solvers.flat_embedding",
    "solvers.gradient_step": "solvers.gradient",
    "solvers.outliers": "solvers.factors",
    "solvers.splitting": "solvers.admm",
}


def _homes_of(name: str) -> list[str]:
    if name.startswith("lrtorch.app.inputs.readers"):
        return [name.replace("app.inputs", "io")]
    package, _, rest = name.partition(".")
    homes = _HOMES.get(rest, "").split() if package == "lrtorch" else []
    return [f"lrtorch.{home}" for home in homes]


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
