"""Centre runs: where the centre is, its rows among the candidates, and their limits."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from jaxalloc._options import option
from jaxalloc._typing import DataFrame
from jaxalloc.formulas.filters import columns_read, meets
from jaxalloc.formulas.mixtures import mixture_among, relations
from jaxalloc.planning.blocks import Blocks
from jaxalloc.planning.limits import Limit, check_limit_count
from jaxalloc.tables.columns import Columns

Centre: TypeAlias = dict[str, float]  # by column
_SAME = 1e-9  # of a factor's range


def centre_of(
    table: Columns, numeric: Sequence[str], categorical: Sequence[str], where: str | None
) -> Centre:
    """The middle of each factor's range; or, where that cannot be run, the candidates' centroid.

    It also has a mixture's other parts, and the columns that the filter reads where the factors
    determine them.
    """
    if not numeric:
        raise ValueError("centre runs need a numeric factor in the model")
    read = columns_read(where, table.names)
    followers = [name for name in read if name not in numeric and _follows(table, name, numeric)]
    names = list(dict.fromkeys([*numeric, *_parts(table, numeric, categorical), *followers]))
    values = np.column_stack([table.numbers(name) for name in names])
    middle = values.min(0) / 2 + values.max(0) / 2
    centroid = np.unique(values, axis=0).mean(0)
    ties = relations(values).T
    missed = np.abs((values - centroid) @ ties).max(0)  # by the candidates' own rounding
    keeps_ties = (np.abs((middle - centroid) @ ties) <= missed + _SAME).all()
    for point in [middle, centroid] if keeps_ties else [centroid]:
        centre = dict(zip(names, point.tolist(), strict=True))
        if _at(table, centre).any() or len(_rows_at(table, centre, categorical, where)):
            return centre
    shown = ", ".join(f"{name} = {centre[name]:.6g}" for name in numeric)
    unknown = [name for name in read if name not in (*names, *categorical)]
    cause = f"has no {', '.join(unknown)} for" if unknown else "does not meet"
    raise ValueError(
        f"the centre ({shown}) {cause} the filter {where!r}. List it among the candidates with "
        f"values that meet the filter, or leave out {option('centre_runs')}"
    )


def with_centre(
    table: Columns, centre: Centre, categorical: Sequence[str], where: str | None
) -> tuple[DataFrame, np.ndarray]:
    """The table, with a centre for each mix of categories if it has none; and the centres."""
    if (central := _at(table, centre)).any():
        return table.frame, central
    frame = table.pandas.concat([table.frame, _rows_at(table, centre, categorical, where)])
    frame.attrs = table.frame.attrs
    return frame, np.arange(len(frame)) >= len(table)


def check_centre_has(table: Columns, central: np.ndarray, limited: Sequence[str]) -> None:
    """Raise if a centre that was added lacks a column that a budget or a quota counts."""
    for name in limited:
        if table.blank(name)[central].any():
            raise ValueError(
                f"the centre has no {name}, which a budget or a quota needs. List the centre among "
                f"the candidates, with its {name}; or leave out {option('centre_runs')}"
            )


def centre_limits(
    central: np.ndarray, count: int, added: bool, blocks: Blocks | None
) -> tuple[Limit, list[Limit]]:
    """On all the centre runs, and on those of each block. Rows that were `added` get no more."""
    sense = "=" if added else ">="
    whole = Limit(name="centre runs", row=central.astype(float), sense=sense, limit=count)
    if blocks is None or not 0 < len(blocks.sizes) <= count:
        return whole, []
    check_limit_count(blocks.new, blocks.new * len(central))
    rows = np.kron(np.eye(blocks.new), central)
    each = whole._replace(sense=">=", limit=count // blocks.new, shown=False)
    return whole, [
        each._replace(name=f"centre runs in block {number}", row=row)
        for number, row in enumerate(rows, blocks.first)
    ]


def _parts(table: Columns, numeric: Sequence[str], categorical: Sequence[str]) -> list[str]:
    """Of any mixture that some of the factors belong to."""
    names = [name for name in table.unique_names if name not in categorical]
    mixture = mixture_among(table, [n for n in names if np.isfinite(table.numbers_or_nan(n)).all()])
    return list(mixture.lows) if mixture and set(mixture.lows) & set(numeric) else []


def _follows(table: Columns, name: str, numeric: Sequence[str]) -> bool:
    """Whether a column is a linear function of the factors, as a mixture's last part is."""
    values = table.numbers_or_nan(name)
    if not np.isfinite(values).all():
        return False
    factors = np.column_stack([table.numbers(factor) for factor in numeric])
    if len(np.unique(factors, axis=0)) <= len(numeric) + 1:  # any column would seem to be
        return False
    centred, values = factors - factors.mean(0), values - values.mean()
    residuals = values - centred @ np.linalg.lstsq(centred, values)[0]
    return bool(np.abs(residuals).max() <= _SAME * np.ptp(values))


def _at(table: Columns, centre: Centre) -> np.ndarray:
    columns = ((table.numbers(name), value) for name, value in centre.items())
    return np.all([np.abs(own - value) <= _SAME * (np.ptp(own) or 1) for own, value in columns], 0)


def _rows_at(
    table: Columns, centre: Centre, categorical: Sequence[str], where: str | None
) -> DataFrame:
    """A row for each mix of categories in which the centre meets the filter."""
    labels = dict(zip(table.names, table.frame.columns, strict=True))
    read = columns_read(where, table.names)
    settled = [name for name in read if table.series(name).nunique(dropna=False) == 1]
    copied = [labels[name] for name in dict.fromkeys([*categorical, *settled])]
    rows = (table.frame[copied].drop_duplicates() if copied else table.frame[copied][:1]).copy()
    for name, value in centre.items():
        rows[labels[name]] = table.cell_of(name, value)
    if where is not None:
        unknown = {labels[name]: np.nan for name in read if labels[name] not in rows}
        whole = table.pandas.concat([rows, table.pandas.DataFrame(unknown, rows.index)], axis=1)
        rows = rows[meets(Columns(whole, "the centre", table), where)]
    return rows.set_axis([f"centre {n + 1}" for n in range(len(rows))])
