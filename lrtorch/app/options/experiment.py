"""A paper's experiments, from conf/experiment: the jobs to run, and the printed figures."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from lrtorch.config import Config, read_option


@dataclass(frozen=True)
class Experiment:
    """Its file's keys.

    title: the paper's short name.
    shared: the settings of every job.
    tables: each has a `title`, its `measures`, the data that they were `printed_on`, and `rows`.
        A row has the settings to `run`, the `printed` figures, or both. A table may have a `note`.
    sweeps: keys, and the values against which to plot the result.
    """

    title: str
    shared: Config
    tables: list[Config]
    sweeps: dict[str, list[Any]]

    @classmethod
    def named(cls, name: str) -> "Experiment":
        return cls(**read_option("experiment", name))

    def methods(self) -> dict[str, Config]:
        """The settings of each row that we can run, under its name."""
        rows = (pair for table in self.tables for pair in table["rows"].items())
        return {name: self.shared | row["run"] for name, row in rows if "run" in row}

    def jobs(self) -> dict[str, Config]:
        """The methods, and then each value of each sweep."""
        jobs = self.methods()
        for key in self.sweeps:
            jobs |= {name: self.shared | {key: value} for name, value in self.points(key)}
        return jobs

    def points(self, key: str) -> Iterator[tuple[str, Any]]:
        """The name of each job that varies this key, and its value."""
        return ((f"{key}={value}", value) for value in self.sweeps[key])
