"""The command line. Nothing here imports torch until the call has been checked."""

import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from lrtorch import __version__
from lrtorch.app.commands import describe
from lrtorch.app.console import Exit, reporting_errors
from lrtorch.app.options.arguments import Call
from lrtorch.app.options.composition import job_config, job_settings, take_hydra_section
from lrtorch.errors import InputError


def main(argv: Sequence[str] | None = None) -> int:
    words = list(sys.argv[1:] if argv is None else argv)
    if "-h" in words or "--help" in words:
        print(describe.help_text())
        return Exit.OK
    if "--version" in words:
        print(f"lrtorch {__version__}")
        return Exit.OK
    if words[:1] in (["-sc"], ["--shell-completion"]):
        return reporting_errors(lambda: describe.complete(words[1:]))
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
    jobs = [job_settings(call, job) for job in call.varied()]
    if call.show:
        return describe.show_config(call, [job_config(call, job) for job in call.varied()])
    if owns_process:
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
