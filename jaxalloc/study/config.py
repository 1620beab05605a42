"""The settings of a study on random candidates, and their TOML form."""

import dataclasses
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Literal

from jaxalloc._inputs import MAX_PARAMETERS, check_whole, one_of
from jaxalloc._text import nearest
from jaxalloc._typing import Backend, CriterionName, PathLike, Stop

PAPER_SIZES = tuple(
    (k, p) for k in (10, 20, 30, 40) for p in (4, 5, 8, 10, 15, 20, 25, 30) if p < k
)
MAX_REPLICATES = 2**31 - 1
MAX_ENTRIES = 20_000_000  # in one replicate of all the sizes
_CHOICES = {
    "method": ("multiplicative", "interior-point"),
    "stop": ("step", "efficiency"),
    "distribution": ("uniform", "normal"),
    "dtype": ("float64", "float32"),
    "backend": ("auto", "xla", "native"),
}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Config:
    """A study's settings. The defaults are the paper's.

    Attributes:
        sizes: pairs (k, p), with k >= p.
        criteria: any of "D", "A" and, for the interior-point method, "I".
        starts: any of "uniform" (equal weights) and "random" (U(0,1) weights, normalised).
        method: "multiplicative" or "interior-point".
        stop: "step" or "efficiency"; by default the former for the multiplicative method.
        tol: by default 1e-4 for "step", and the solver's default for "efficiency".
        max_iter: by default the solver's.
        distribution: of each entry of a candidate: "uniform" on (−1, 1), or standard "normal".
        dtype: "float64" or "float32".
        backend: as in `solve`.
        replicates: problems for each criterion, start and size.
        seed: from 0 to 2⁶³ − 1.
    """

    sizes: Sequence[tuple[int, int]] = PAPER_SIZES
    criteria: Sequence[CriterionName] = ("D", "A")
    starts: Sequence[Literal["uniform", "random"]] = ("uniform", "random")
    method: Literal["multiplicative", "interior-point"] = "multiplicative"
    stop: Stop | None = None
    tol: float | None = None
    max_iter: int | None = None
    distribution: Literal["uniform", "normal"] = "uniform"
    dtype: Literal["float64", "float32"] = "float64"
    backend: Backend = "auto"
    replicates: int = 50
    seed: int = 0

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if name != "stop" or self.stop is not None:
                one_of(getattr(self, name), name, choices)
        multiplicative = self.method == "multiplicative"
        lists = {"sizes": _sizes(self.sizes)}
        for name, choices in (("criteria", ("D", "A", "I")), ("starts", ("uniform", "random"))):
            lists[name] = _listed(getattr(self, name), name)
            for entry in lists[name]:
                one_of(entry, f"each of {name}", choices)
        for name, entries in lists.items():
            if len(set(entries)) < len(entries):
                raise ValueError(f"{name} lists an entry twice; remove the repeat")
            object.__setattr__(self, name, entries)
        if multiplicative and "I" in self.criteria:
            raise ValueError('the criterion "I" needs method = "interior-point"')
        if self.stop == "step" and not multiplicative:
            raise ValueError('stop = "step" needs method = "multiplicative"; use "efficiency"')
        number = isinstance(self.tol, int | float) and not isinstance(self.tol, bool)
        if self.tol is not None and not (number and 0 < self.tol < 1):
            raise ValueError(f"tol must be a number between 0 and 1, not {self.tol!r}")
        if self.max_iter is not None:
            check_whole(self.max_iter, "max_iter", 1, 2**31 - 1)
        check_run(self.replicates, self.seed)

    @classmethod
    def from_toml(cls, path: PathLike) -> "Config":
        """Read a file whose keys are this class's attributes."""
        content = Path(path).read_bytes()
        try:
            encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
            settings = tomllib.loads("\n".join(content.decode(encoding).splitlines()))
        except (UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
            raise ValueError(f"{path} is not valid TOML in UTF-8: {error}") from error
        known = [field.name for field in dataclasses.fields(cls)]
        try:
            for key in settings:
                if key not in known:
                    raise ValueError(f"unknown key {key!r}. {nearest(key, known)}")
            return cls(**settings)
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error


def resolved(config: Config) -> Config:
    """`config` with its stopping rule and tolerance spelt out."""
    stop: Stop = config.stop or ("step" if config.method == "multiplicative" else "efficiency")
    tol = config.tol or (1e-4 if stop == "step" or config.dtype == "float32" else 1e-6)
    return dataclasses.replace(config, stop=stop, tol=tol)


def check_run(replicates: int, seed: int) -> None:
    """Raise unless the number of replicates and the seed are possible."""
    check_whole(replicates, "replicates", 1, MAX_REPLICATES)
    check_whole(seed, "seed", 0, 2**63 - 1)


def _listed(value: Sequence[object], name: str) -> tuple[object, ...]:
    if not isinstance(value, list | tuple) or not value:
        raise ValueError(f"{name} must be a list with at least one entry, not {value!r}")
    return tuple(value)


def _sizes(value: Sequence[tuple[int, int]]) -> tuple[object, ...]:
    for size in _listed(value, "sizes"):
        if not isinstance(size, list | tuple) or len(size) != 2:
            raise ValueError(f"each of sizes must be a pair [k, p], not {size!r}")
        check_whole(size[1], f"p in the size {size!r}", 1, MAX_PARAMETERS)
        check_whole(size[0], f"k in the size {size!r}", size[1])
    if sum(k * p for k, p in value) > MAX_ENTRIES:
        raise ValueError(
            f"the sum of k·p over sizes must not exceed {MAX_ENTRIES:,}; split the study"
        )
    return tuple(map(tuple, value))
