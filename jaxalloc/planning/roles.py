"""What the columns of a table of runs are for, where their owner has not said."""

import re
import warnings
from collections.abc import Sequence

import numpy as np

from jaxalloc._options import option
from jaxalloc.formulas.model_matrix import ModelMatrix
from jaxalloc.tables.columns import Columns

# Names without case, spaces or punctuation, as Minitab, Design-Expert, JMP and R write them.
_LABELS = re.compile(
    r"(design)*run|(run|std|standard)(order|no|number|id)|std|runnostdrp|runnoinstdorder"
    r"|(pt|point|space|build)type|cent(er|re)pt"
)
_LABELS_IF_NUMBERED = re.compile(r"order|id|no|row|obs|trial|exp(eriment)?(no)?|sample|index")
_RESPONSES = re.compile(r"(y|response|result|outcome|yield|score)\d*")
_BLOCKS = ("block", "blocks")
_FEWEST_JUDGED = 6  # rows, to tell a response from a factor by its values
_MEASURED, _SET = 0.75, 0.5  # shares of the rows that differ, in a response and in a factor


def label_columns(runs: Columns) -> list[str]:
    """Those that are no factors: run orders, kinds of point, empty or declared responses."""
    labels = []
    for name in _distinct_names(runs):
        bare = _bare(name)
        numbered = _LABELS_IF_NUMBERED.fullmatch(bare) and _is_order(runs, name)
        declared = name in runs.frame.attrs.get("responses", ())
        if _LABELS.fullmatch(bare) or numbered or declared or runs.blank(name).all():
            labels.append(name)
    return labels


def block_column(runs: Columns, own: Sequence[str]) -> str | None:
    """The column that says which block a run was in. Those in `own` are the candidates'."""
    spare = [name for name in _distinct_names(runs) if name not in own]
    ours = [name for name in spare if re.fullmatch(r"(design_)+block", name)]
    named = ours or [name for name in spare if _bare(name) in _BLOCKS]
    return max(named, key=len, default=None)


def warn_of_unlikely_factors(model: ModelMatrix, runs: Columns) -> None:
    """For a model that takes all the columns: warn of those that look like results or orders."""
    names = [name for name in model.variables if name in runs.names]
    shares = {name: runs.series(name).nunique() / len(runs) for name in names}
    others_are_set = len(runs) >= _FEWEST_JUDGED and min(shares.values(), default=1) <= _SET
    for name in names:
        measured = name in model.numeric and others_are_set and shares[name] >= _MEASURED
        # Beside x, a column named y is another coordinate.
        named = _RESPONSES.fullmatch(_bare(name)) and "x" not in map(_bare, names)
        if len(names) > 1 and (measured or named):
            kind = "a run order" if _is_order(runs, name) else "a response"
            warnings.warn(
                f"column {name!r} looks like {kind}, yet it is taken as a factor; if it is "
                f"none, name the factors with {option('model')}",
                stacklevel=2,
            )


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _distinct_names(table: Columns) -> list[str]:
    return [name for name in table.names if table.names.count(name) == 1]


def _is_order(table: Columns, name: str) -> bool:
    """Whether the column numbers the rows, in any order."""
    return bool((np.diff(np.sort(table.numbers_or_nan(name))) == 1).all())
