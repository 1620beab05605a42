"""Fixed blocks. Every candidate is offered once in each."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxalloc._inputs import check_entries
from jaxalloc._options import either, option
from jaxalloc.counts.exchange import MAX_RUNS
from jaxalloc.formulas.standard import contrasts
from jaxalloc.planning.existing import Made
from jaxalloc.planning.limits import Limit, check_limit_count
from jaxalloc.planning.response import Response
from jaxalloc.tables.columns import Columns

MAX_BLOCKS = 200


class Blocks(NamedTuple):
    """The new blocks, and after them those of the runs already made."""

    sizes: list[int]  # of the new ones; empty if all the new runs, however many, are one block
    columns: np.ndarray  # (blocks, blocks − 1) their contrasts
    first: int  # the number of the first new block

    @property
    def new(self) -> int:
        """The number of new blocks."""
        return len(self.sizes) or 1

    @classmethod
    def of(
        cls, given: int | Sequence[int] | None, runs: int | str | None, made: Made | None
    ) -> Self | None:
        """From the blocks' sizes or their number. Earlier runs in blocks call for one more."""
        if given is None and (made is None or made.block_count < 2):
            return None
        sizes = [] if given is None else _sizes(given, runs)
        earlier = 0 if made is None else made.block_count
        if earlier > MAX_BLOCKS:
            raise ValueError(
                f"the runs already made are in {earlier:,} blocks; the limit is {MAX_BLOCKS}. "
                "Merge some, or rename the column if it holds something else"
            )
        first = 1 if made is None else made.last_block + 1
        return cls(sizes=sizes, columns=contrasts((len(sizes) or 1) + earlier), first=first)

    def factors(self, factors: np.ndarray, response: Response) -> np.ndarray:
        """(..., k, r, p) in each block in turn, with the blocks' effects as further parameters."""
        self._check_size((self.new, *factors.shape))
        shift = block_shift(factors, response)
        rows = self.columns[: self.new]
        return np.concatenate([np.concatenate([factors, shift * row], -1) for row in rows], -3)

    def earlier_factors(self, factors: np.ndarray, response: Response, made: Made) -> np.ndarray:
        """The same for the runs already made, each in its own block."""
        return self.with_effects(factors, response, self.new + made.blocks)

    def with_effects(
        self, factors: np.ndarray, response: Response, blocks: np.ndarray
    ) -> np.ndarray:
        """The same for runs that are each in one of the `blocks`, counted from 0."""
        self._check_size(factors.shape)
        rows = self.columns[blocks]
        return np.concatenate([factors, block_shift(factors, response) * rows[:, None]], -1)

    def _check_size(self, shape: tuple[int, ...]) -> None:
        wider = (*shape[:-1], shape[-1] + self.columns.shape[1])
        check_entries(wider, "the candidates in all the blocks")

    def limits(
        self,
        others: list[Limit],
        lower: np.ndarray | None,
        upper: np.ndarray | None,
        table: Columns,
    ) -> list[Limit]:
        """The `others` and the bounds, over all the blocks together; then the blocks' sizes."""
        count, k = len(self.sizes), len(table)
        least = np.broadcast_to(0 if lower is None else lower, k)
        most = np.broadcast_to(np.inf if upper is None else upper, k)
        # An upper bound of zero is kept in each block, and needs no limit over them all.
        binding = (most >= 1) & (most < sum(self.sizes))
        bounds = [(row, ">=", least[row]) for row in np.flatnonzero(least > 0)]
        bounds += [(row, "<=", most[row]) for row in np.flatnonzero(binding)]
        check_limit_count(len(others) + len(bounds) + count, count * k)
        limits = [item._replace(row=np.tile(item.row, count)) for item in others]
        for index, sense, bound in bounds:
            name = f"row {table.frame.index[index]}"
            row = np.tile(np.arange(k) == index, count).astype(float)
            limits.append(Limit(name=name, row=row, sense=sense, limit=bound, shown=False))
        for block, size in enumerate(self.sizes):
            name = f"block {self.first + block}"
            row = np.eye(count)[block].repeat(k)
            limits.append(Limit(name=name, row=row, sense="=", limit=size, shown=False))
        return limits


def _sizes(given: int | Sequence[int], runs: int | str | None) -> list[int]:
    """A number of blocks share the runs evenly."""
    if isinstance(given, Sequence | np.ndarray):
        sizes = list(given)
    elif not isinstance(runs, int | np.integer):
        raise ValueError(
            f"a number of blocks needs the number of runs ({option('runs')}); or list their "
            "sizes, as 4,4,6"
        )
    else:
        count = min(max(given, 0), MAX_BLOCKS + 1)
        sizes = [runs // count + (index < runs % count) for index in range(count)]
    if not 1 <= len(sizes) <= MAX_BLOCKS or not all(size == int(size) >= 1 for size in sizes):
        raise ValueError(f"there may be 1 to {MAX_BLOCKS} blocks, each of one or more whole runs")
    if sum(sizes) > MAX_RUNS:
        raise ValueError(f"the blocks hold {sum(sizes):,} runs; the limit is {MAX_RUNS:,}")
    if runs not in (None, sum(sizes)):
        raise ValueError(
            f"the blocks hold {sum(sizes)} runs, not {runs}; leave out the number of runs"
        )
    return [int(size) for size in sizes]


def block_shift(factors: np.ndarray, response: Response) -> np.ndarray:
    """What a block's effect adds to each row: it shifts the predictor as the intercept does."""
    if response.parameters[0] == "Intercept":
        return factors[..., :1]
    if response.has_constant_variance:
        return np.ones_like(factors[..., :1])
    remedy = f"A report ignores them with {either('--blocks none', 'blocks=[]')}"
    if response.coding is None:
        raise ValueError(f"with a mean, blocks need the gaussian family. {remedy}")
    raise ValueError(f"with this family, blocks need a model with an intercept. {remedy}")
