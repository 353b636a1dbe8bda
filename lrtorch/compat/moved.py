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
    "app.decoding": "app.inputs.decoding app.inputs.source",
    "app.demo": "app.commands.demo app.tasks.infrared",
    "app.discovery": "app.inputs.discovery",
    "app.encoding": "app.outputs.png",
    "app.fitting": "app.commands.fit",
    "app.journal": "app.outputs.journal",
    "app.meaning": "app.inputs.pixels",
    "app.page": "app.report.html",
    "app.pairing": "app.inputs.pairing",
    "app.pipeline": "app.execution.pipeline app.tasks.base",
    "app.plan": "app.inputs.items",
    "app.plots": "app.report.plots",
    "app.preparation": "app.execution.model",
    "app.run": "app.commands.run",
    "app.settings": "app.options.settings",
    "app.storage": "app.outputs.folder app.ledger files",
    "app.summary": "app.outputs.summary",
    "app.sweep": "app.commands.sweep",
    "app.tables": "app.outputs.tables",
    "app.team": "app.execution.ranks app.execution.devices",
    "imaging.frames": "imaging.letterbox",
    "imaging.merging": "imaging.nested_groups",
    "imaging.tally": "imaging.metric",
    "infrared.frames": "infrared.sensor",
    "segmentation.merging": "segmentation.agglomeration",
    "ops.host": "ops.device_reads",
    "penalties.schatten": "penalties.spectral penalties.factored",
    "solvers.flat": "solvers.flat_embedding",
    "solvers.outliers": "solvers.factors",
}


class _Forwarder(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        package, _dot, rest = name.partition(".")
        return ModuleSpec(name, self) if package == "lrtorch" and rest in _HOMES else None

    def exec_module(self, module: ModuleType) -> None:
        homes = [f"lrtorch.{home}" for home in _HOMES[module.__name__.partition(".")[2]].split()]
        if len(homes) == 1:
            sys.modules[module.__name__] = import_module(homes[0])
        for names in (vars(import_module(home)) for home in homes):
            vars(module).update({key: x for key, x in names.items() if not key.startswith("__")})


sys.meta_path.append(_Forwarder())
