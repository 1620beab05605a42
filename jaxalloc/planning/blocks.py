"""Fixed blocks and centre runs. With blocks, every candidate is offered once in each."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from jaxalloc._inputs import check_entries
from jaxalloc._typing import DataFrame
from jaxalloc.formulas.standard import contrasts
from jaxalloc.planning.limits import Limit, check_limit_count
from jaxalloc.planning.response import Response
from jaxalloc.tables.columns import Columns

MAX_BLOCKS = 200
CENTRE = "centre"  # begins the index of a row that is added


class Blocks(NamedTuple):
    """Runs already made are one more block, the last."""

    sizes: list[int]
    columns: np.ndarray  # (blocks, blocks − 1) their contrasts

    @classmethod
    def of(cls, given: int | Sequence[int], runs: int | str | None, with_made: bool) -> Self:
        """From the blocks' sizes, or from their number, which then share the runs evenly."""
        if isinstance(given, Sequence | np.ndarray):
            sizes = list(given)
        elif not isinstance(runs, int | np.integer):
            raise ValueError(
                "a number of blocks needs the number of runs (--runs); or list their "
                "sizes, as 4,4,6"
            )
        else:
            count = min(max(given, 0), MAX_BLOCKS + 1)
            sizes = [runs // count + (index < runs % count) for index in range(count)]
        if not 1 <= len(sizes) <= MAX_BLOCKS or not all(size == int(size) >= 1 for size in sizes):
            raise ValueError(
                f"there may be 1 to {MAX_BLOCKS} blocks, each of one or more whole runs"
            )
        if runs not in (None, sum(sizes)):
            raise ValueError(
                f"the blocks hold {sum(sizes)} runs, not {runs}; leave out the number of runs"
            )
        return cls([int(size) for size in sizes], contrasts(len(sizes) + with_made))

    def factors(self, factors: np.ndarray, response: Response, made: bool = False) -> np.ndarray:
        """(..., k, r, p) in each block in turn, with the blocks' effects as further parameters."""
        if (
            response.parameters[0] == "Intercept"
        ):  # a block shifts the linear predictor as this does
            shift = factors[..., :1]
        elif response.is_linear or response.coding is None:
            shift = np.ones_like(factors[..., :1])
        else:
            raise ValueError("with this family, blocks need a model with an intercept")
        rows = self.columns[-1:] if made else self.columns[: len(self.sizes)]
        check_entries(
            (len(rows), *factors.shape[:-1], factors.shape[-1] + rows.shape[1]),
            "the candidates in all the blocks",
        )
        return np.concatenate([np.concatenate([factors, shift * row], -1) for row in rows], -3)

    def limits(
        self,
        others: list[Limit],
        lower: np.ndarray | None,
        upper: np.ndarray | None,
        table: Columns,
    ) -> list[Limit]:
        """The `others` and the bounds, over all the blocks together; then the blocks' sizes."""
        count, k = len(self.sizes), len(table)
        bounded = [
            (sense, row, bound[row])
            for sense, given, idle in (
                (">=", lower, lambda b: b <= 0),
                ("<=", upper, lambda b: (b >= sum(self.sizes)) | (b < 1)),
            )
            if given is not None
            for bound in [np.broadcast_to(given, k)]
            for row in np.flatnonzero(~idle(bound))
        ]
        check_limit_count(len(others) + len(bounded) + count, count * k)
        singles = [
            Limit(table.place(int(row)), (np.arange(k) == row).astype(float), sense, bound, False)
            for sense, row, bound in bounded
        ]
        own = np.eye(count).repeat(k, 1)
        sizes = [
            Limit(f"block {n + 1}", own[n], "=", size, False) for n, size in enumerate(self.sizes)
        ]
        return [item._replace(row=np.tile(item.row, count)) for item in others + singles] + sizes


def with_centre(
    table: Columns, numeric: Sequence[str], categorical: Sequence[str]
) -> tuple[DataFrame, np.ndarray]:
    """The table, with a centre for each mix of categories if it has none; and the centres."""
    if not numeric:
        raise ValueError("centre runs need a numeric factor in the model")
    values = {name: table.numbers(name) for name in numeric}
    middles = {name: column.min() / 2 + column.max() / 2 for name, column in values.items()}
    central = np.all(
        [np.abs(v - middles[name]) <= 1e-9 * np.ptp(v) for name, v in values.items()], 0
    )
    if central.any():
        return table.frame, central
    labels = dict(zip(table.names, table.frame.columns, strict=True))
    mixes = table.frame[[labels[name] for name in categorical]]
    added = (mixes.drop_duplicates() if categorical else mixes[:1]).copy()
    for name, middle in middles.items():
        added[labels[name]] = int(middle) if middle.is_integer() else float(f"{middle:.15g}")
    added.index = [f"{CENTRE} {n + 1}" for n in range(len(added))]
    frame = table.pandas.concat([table.frame, added])
    frame.attrs = table.frame.attrs
    return frame, np.arange(len(frame)) >= len(table)


def centre_limits(
    central: np.ndarray, count: int, added: bool, blocks: Blocks | None
) -> tuple[Limit, list[Limit]]:
    """On all the centre runs, and on those of each block. Rows that were `added` get no more."""
    whole = Limit("centre runs", central.astype(float), "=" if added else ">=", count)
    if blocks is None or count < len(blocks.sizes):
        return whole, []
    rows = np.kron(np.eye(len(blocks.sizes)), central)
    return whole, [
        Limit(f"centre runs in block {n + 1}", row, ">=", count // len(rows), False)
        for n, row in enumerate(rows)
    ]
