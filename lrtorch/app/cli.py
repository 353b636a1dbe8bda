"""The command line. Nothing here imports torch until the call has been checked."""

import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from lrtorch import __version__
from lrtorch.app.console import Exit, reporting_errors
from lrtorch.app.options.arguments import Call
from lrtorch.app.options.composition import job_config, job_settings, take_hydra_section
from lrtorch.app.options.config_file import dump_config
from lrtorch.config import Config, compose_whole, list_models, loader, locate, option_text, options
from lrtorch.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if "-h" in words or "--help" in words:
        print(help_text())
        return Exit.OK
    if "--version" in words:
        print(f"lrtorch {__version__}")
        return Exit.OK
    if words[:1] in (["-sc"], ["--shell-completion"]):
        return reporting_errors(lambda: complete(words[1:]))
    # On Apple's GPUs, torch then runs an operation that they lack on the CPU, and says so.
    os.environ.setdefault("PYTORCH_ENABLE_MPS_FALLBACK", "1")
    return reporting_errors(lambda: _start(Call.parse(words), owns_process=argv is None))


def _import_once_and_for_all(module: str) -> None:
    """The collector would search torch's many objects again and again, for most of a second."""
    gc.disable()
    import_module(module)
    gc.freeze()
    gc.enable()


def _start(call: Call, owns_process: bool) -> int:
    take_hydra_section(call)
    call.check()
    jobs = []
    for number, job in enumerate(call.varied()):
        with call.naming(number):
            jobs.append(job_settings(call, job))
    if call.show:
        return show_config(call, [job_config(call, job) for job in call.varied()])
    if owns_process:
        # NumPy gets only small matrices, and its idle threads would spin on the model's cores.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        _import_once_and_for_all("lrtorch.app.commands.run")
    if jobs[0].check:
        if call.multirun:
            raise InputError("check makes one table; leave -m out")
        from lrtorch.app.commands.check import check_device

        return check_device(jobs[0], call.chosen_model())
    if jobs[0].export is not None:
        if call.multirun:
            raise InputError("export writes one model; leave -m out")
        from lrtorch.app.commands.export import export_model

        return export_model(jobs[0])
    if call.multirun:
        from lrtorch.app.commands.sweep import sweep

        return sweep(call, jobs)
    from lrtorch.app.commands.run import run

    return run(jobs[0], named=call.named_keys())


_HELP = """\
lrtorch {version}: salient objects, infrared targets, segmentation and what moves, with no labels.

Examples
  lrtorch                                   a demo, on bundled photographs
  lrtorch model=salient_objects input=photos output=out
  lrtorch input=photo.jpg output=cutout.png cutouts=true
  lrtorch model=small_targets input=frames truth=masks output=out
  lrtorch model=foreground input=street.mp4 output=out
  lrtorch model=pfe model.segments=5 input=photos output=out
  lrtorch model/sparse=l1 model.sparse.weight=0.1 input=photos output=out
  lrtorch -m model=bfmn,dnn_emr input=photos truth=masks output=sweep
  lrtorch -m model=bfmn,smd compare=other_tools_maps input=photos truth=masks output=sweep
  lrtorch -m +experiment=bfmn_paper input=photos truth=masks output=paper
  lrtorch config=out/config.yaml output=again

Models (model=NAME; bfmn by default)
{models}

Keys
{keys}

Groups (model/GROUP=OPTION)
{groups}

Experiments (+experiment=NAME)
  {experiments}

Flags
  -m, --multirun        sweep over comma-separated values
  --cfg job|hydra|all   print the config and stop; -p KEY prints one part
  --config-dir FOLDER   your own options and experiments
  --import MODULE       let configs build your own classes from it
  -sc install=bash      print the script for tab completion; also zsh and fish
  --version

Exit status: 0 all went well, 1 some inputs failed, 2 a wrong call."""
_GROUPS = (
    "low_rank sparse graph solver features prior refinement regions "
    "patches detector affinity start hierarchy"
)


def help_text() -> str:
    described = ((name, option_text("model", name).splitlines()[0]) for name in list_models())
    keys = option_text("", "config").split("\n\n", 1)[1].splitlines()
    groups = ((group, " ".join(options(f"model/{group}"))) for group in _GROUPS.split())
    return _HELP.format(
        version=__version__,
        experiments=" ".join(options("experiment")),
        models="\n".join(f"  {name:<17}{line.lstrip('# ')}" for name, line in described),
        keys="\n".join("  " + line.replace(": ", "=", 1).replace("# ", "", 1) for line in keys),
        groups="\n".join(f"  {group:<12}{names}" for group, names in groups),
    )


def show_config(call: Call, configs: list[Config]) -> int:
    if call.show != "job":
        hydra = compose_whole(call.for_hydra, call.folders)["hydra"]
        own = {"hydra": {key: value for key, value in hydra.items() if "help" not in key}}
        configs = [own] if call.show == "hydra" else [own | config for config in configs]
    if call.package:
        configs = [section[last] for section, last in (locate(c, call.package) for c in configs)]
    print("---\n".join(map(dump_config, configs)), end="")
    return Exit.OK


def complete(words: Sequence[str]) -> int:
    from hydra._internal.hydra import Hydra

    try:
        Hydra("lrtorch", loader()).shell_completion("config", list(words))
    except ValueError:
        raise InputError("-sc takes install=SHELL or uninstall=SHELL: bash, zsh or fish") from None
    return Exit.OK
