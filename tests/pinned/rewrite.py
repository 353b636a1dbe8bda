"""Rewrites the pins that no longer hold, and names them. `make pins` runs it."""

import sys

from pinned.cases import (
    CASES,
    HOME,
    MODELS,
    UnavailableError,
    config_of,
    config_path,
    moved,
    results_of,
    results_path,
)
from safetensors.torch import save


def rewrite():
    """Returns the number of cases that could not be run."""
    for case in MODELS:
        path, config = config_path(case), config_of(case)
        if not path.exists() or path.read_text() != config:
            print(f"{case}: its config changed")
            path.write_text(config)
    unavailable = 0
    for case in CASES:
        try:
            found = results_of(case)
        except UnavailableError as error:
            print(f"{case} was NOT checked: {error}")
            unavailable += 1
            continue
        if changes := moved(case, found) if results_path(case).exists() else ["it is new"]:
            print(f"{case}: {'; '.join(changes)}")
            results_path(case).write_bytes(save(found))
    for path in {*HOME.glob("configs/*"), *HOME.glob("results/*")} - {
        *map(config_path, MODELS),
        *map(results_path, CASES),
    }:
        print(f"{path.stem} has no case, and is removed")
        path.unlink()
    return unavailable


if __name__ == "__main__":
    sys.exit(bool(rewrite()))
