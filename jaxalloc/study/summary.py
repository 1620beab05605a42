"""A sweep's table of results, from a run or from a stored folder."""

import dataclasses
import math
import warnings
from pathlib import Path

from jaxalloc._extras import optional
from jaxalloc._typing import DataFrame, PathLike
from jaxalloc.study import published
from jaxalloc.study.engine.folder import read_manifest, sound_parts
from jaxalloc.study.engine.parts import read_part
from jaxalloc.study.engine.tally import Record, Tally


@dataclasses.dataclass(frozen=True)
class Summary:
    """The result of a sweep.

    Attributes:
        records: a dictionary for each cell, with its parameters and its figures.
        config: the sweep's settings.
    """

    records: list[Record]
    config: Record

    def to_frame(self) -> DataFrame:
        """The records as a pandas data frame."""
        return optional("pandas", "Summary.to_frame").DataFrame(self.records)

    def rms_z(self, start: str) -> float | None:
        """The root mean square of the z scores against the paper's tables, for one start."""
        scores = [r["z"] for r in self.records if r.get("z") is not None and r["start"] == start]
        return math.sqrt(sum(z * z for z in scores) / len(scores)) if scores else None

    def __repr__(self) -> str:
        problems = sum(record["replicates"] for record in self.records)
        failed = sum(record["not_converged"] for record in self.records)
        cells = len(self.records)
        return f"Summary({cells} cells, {problems:,} problems, {failed:,} not converged)"


def summarise(manifest: Record, tally: Tally) -> Summary:
    """Label the tally's figures, beside the paper's where the settings are the paper's."""
    config = manifest["config"]
    records = [cell | tally.record(index) for index, cell in enumerate(manifest["cells"])]
    if published.SETTINGS.items() <= config.items():
        records = [record | published.comparison(record) for record in records]
    return Summary(records, config)


def load(folder: PathLike) -> Summary:
    """Summarise a stored sweep without solving or changing it. Warns if parts are missing."""
    manifest = read_manifest(Path(folder))
    tally = Tally(len(manifest["cells"]), manifest["measures"])
    wanted = manifest["config"]["replicates"]
    for part in sound_parts(Path(folder), "It is left out; run the sweep again to replace it")[0]:
        if part.first < wanted:
            tally.add(read_part(part, tally.measures, wanted))
    found = int(tally.statuses[0].sum())
    if found < wanted:
        held = f"{folder} holds {found:,} of {wanted:,} replicates"
        warnings.warn(f"{held}; run the sweep again to finish it", stacklevel=2)
    return summarise(manifest, tally)
