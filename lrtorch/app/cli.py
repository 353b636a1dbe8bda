"""The command line. Nothing here imports torch until the call has been checked."""

import sys
from collections.abc import Sequence

from lrtorch import __version__
from lrtorch.app.arguments import Call
from lrtorch.app.config_file import dump_config
from lrtorch.app.console import Exit, reporting_errors
from lrtorch.app.settings import Settings
from lrtorch.config import list_models, option_text, options

_HELP = """\
lrtorch {version}: salient objects, infrared targets and segmentation, with no labels.

Examples
  lrtorch                                   a demo, on bundled photographs
  lrtorch input=photos output=out
  lrtorch model=rs12nipi_fast input=frames truth=masks output=out
  lrtorch model=pfe model.segments=5 input=photos output=out
  lrtorch model/sparse=l1 model.sparse.weight=0.1 input=photos output=out
  lrtorch -m model=bfmn,dnn_emr input=photos truth=masks output=sweep
  lrtorch config=out/config.yaml output=again

Models (model=NAME; bfmn by default)
{models}

Keys
{keys}

Groups (model/GROUP=OPTION)
{groups}

Flags
  -m, --multirun   sweep over comma-separated values
  --cfg job        print the whole config and stop
  --version

Exit status: 0 all went well, 1 some inputs failed, 2 a wrong call."""
_GROUPS = (
    "low_rank sparse graph solver features prior refinement regions "
    "patches detector affinity start hierarchy"
)


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if "-h" in words or "--help" in words:
        print(_help())
        return Exit.OK
    if "--version" in words:
        print(f"lrtorch {__version__}")
        return Exit.OK
    return reporting_errors(lambda: _start(Call.parse(words)))


def _start(call: Call) -> int:
    configs = call.configs()
    jobs = [Settings.of(config) for config in configs]
    if call.show:
        print("---\n".join(map(dump_config, configs)), end="")
        return Exit.OK
    if call.multirun:
        from lrtorch.app.sweep import sweep

        return sweep(jobs, call.varied(), call.for_hydra)
    from lrtorch.app.run import run

    return run(jobs[0])


def _help() -> str:
    described = ((name, option_text("model", name).splitlines()[0]) for name in list_models())
    keys = option_text("", "config").split("\n\n", 1)[1].splitlines()
    groups = ((group, " ".join(options(f"model/{group}"))) for group in _GROUPS.split())
    return _HELP.format(
        version=__version__,
        models="\n".join(f"  {name:<15}{line.lstrip('# ')}" for name, line in described),
        keys="\n".join("  " + line.replace(": ", "=", 1).replace("# ", "", 1) for line in keys),
        groups="\n".join(f"  {group:<12}{names}" for group, names in groups),
    )
