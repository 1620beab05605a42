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
    r"(design)+run|(run|std|standard)(order|no|number|id)|runnostdrp|runnoinstdorder"
    r"|(pt|point)type|cent(er|re)pt"
)
_LABELS_IF_DISTINCT = ("run", "std")
_LABELS_BESIDE_AN_ORDER = ("spacetype", "buildtype")
_PATTERN = r"[-+−0aA]{2,}"  # JMP's picture of a run's levels
_LABELS_IF_NUMBERED = re.compile(r"order|id|no|row|obs|trial|exp(eriment)?(no)?|sample|index")
_RESPONSES = re.compile(r"(y|response|result|outcome|yield|score|count)\d*")
_BLOCKS = ("block", "blocks")
_FEWEST_JUDGED = 6  # rows, to tell a response from a factor by its values
_MEASURED, _SET = 0.75, 0.5  # shares of the rows that differ, in a response and in a factor


def label_columns(runs: Columns) -> list[str]:
    """Those that are no factors: run orders, kinds of point, empty or declared responses."""
    names = runs.unique_names
    labels = [name for name in names if _is_label(runs, name)]
    if any(_bare(name) in _LABELS_IF_DISTINCT for name in labels):
        labels += [name for name in names if _bare(name) in _LABELS_BESIDE_AN_ORDER]
    return labels


def block_column(runs: Columns, own: Sequence[str]) -> str | None:
    """The column that says which block a run was in. Those in `own` are the candidates'."""
    spare = [name for name in runs.unique_names if name not in own]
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


def _is_label(runs: Columns, name: str) -> bool:
    """A name that a factor could have too needs values that bear it out."""
    bare = _bare(name)
    if name in runs.frame.attrs.get("responses", ()) or runs.blank(name).all():
        return True
    if bare in _LABELS_IF_DISTINCT:
        return runs.series(name).is_unique and not (runs.numbers_or_nan(name) % 1 > 0).any()
    if bare == "pattern":
        return bool(runs.series(name).astype(str).str.fullmatch(_PATTERN).all())
    if _LABELS_IF_NUMBERED.fullmatch(bare):
        return _is_order(runs, name)
    return bool(_LABELS.fullmatch(bare))


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())


def _is_order(table: Columns, name: str) -> bool:
    """Whether the column numbers the rows, in any order."""
    return bool((np.diff(np.sort(table.numbers_or_nan(name))) == 1).all())
