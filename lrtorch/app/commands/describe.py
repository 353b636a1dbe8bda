"""The commands that only print: the help, a config, and the shell's completions."""

from collections.abc import Sequence

from lrtorch import __version__
from lrtorch.app.console import Exit
from lrtorch.app.options.arguments import Call
from lrtorch.app.options.config_file import dump_config
from lrtorch.config import Config, compose_whole, list_models, loader, locate, option_text, options
from lrtorch.errors import InputError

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
