"""Give new rows the preparation that a model's function gave the fitted ones.

The function is called on the fitted rows with the new ones below them. If the fitted rows come out
as before, the new ones are right. If a column of theirs comes out shifted and scaled, the function
centres or standardises it, and the same shift and scale are undone on the new rows. Any other
change means that the preparation cannot be repeated, and that is an error.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from abcg.errors import AbcgError
from abcg.graph.model import Model
from abcg.io.loading import load_model
from abcg.io.preparation import Preparation, same_values


def model_and_new_rows(
    spec: str, data: Any, new: Any, options: Mapping[str, Any], *, given_data: bool = False
) -> tuple[Model, Any]:
    """The model on `data`, and the rows of `new` as it reads them, in their order.

    A column of `new` that only the function would make is taken as it is.
    """
    if isinstance(data, pd.DataFrame) and isinstance(new, pd.DataFrame):
        preparation = Preparation(spec, data, options)
        if preparation.responses or preparation.inputs:
            new = _prepare_new_rows(preparation, new.reset_index(drop=True), given_data)
    # It is built last, since its functions may read what the latest call has left in the module.
    return load_model(spec, data, options), new


def _prepare_new_rows(
    preparation: Preparation, new: pd.DataFrame, given_data: bool
) -> pd.DataFrame:
    """The new rows with the columns that the model needs, or an error if one cannot be made."""
    ready = new[[name for name in new if name not in preparation.table]]
    needed = [name for name in preparation.inputs if name not in ready]
    responses = [name for name in preparation.responses if name not in ready]
    try:
        columns = _repeat_preparation(
            preparation, new, needed + responses if given_data else needed
        )
    except AbcgError as reason:
        changed = [name for name in needed + responses if not _is_untouched(preparation, name)]
        essential = [name for name in changed if given_data or name in needed]
        if essential:
            raise AbcgError(
                f"the new rows cannot be prepared as {preparation.spec} prepared the column "
                f"'{essential[0]}': {str(reason).rstrip('.')}. Have the function give its result a "
                "new name, and put a column of that name in the new rows."
            ) from reason
        return new.drop(columns=changed, errors="ignore")
    return pd.DataFrame(columns | dict(ready.items()), index=new.index)


def _repeat_preparation(
    preparation: Preparation, new: pd.DataFrame, needed: list[str]
) -> dict[str, pd.Series]:
    """The prepared columns that can be known for the new rows, among them all that are needed.

    Cells that the new rows lack get stand-ins, so that the function can run. Whatever it makes
    from those is then thrown away.
    """
    fitted = preparation.fitted
    if fitted is None:
        raise AbcgError("it merges, splits or reorders rows in a way that cannot be followed")
    unknown = _unknown_cells(preparation, new)
    from_stand_ins = _columns_made_from(preparation, fitted, list(unknown))
    lacking = [name for name in needed if name in from_stand_ins - set(preparation.responses)]
    if lacking:
        sources = [name for name in unknown if name not in preparation.responses] or list(unknown)
        raise AbcgError(
            f"they lack values of {' or '.join(map(repr, sources))}, which '{lacking[0]}' needs"
        )

    filled = _with_stand_ins(preparation.table, fitted.index, new, unknown)
    columns = _repeatable_columns(preparation, fitted, filled)
    lost = [name for name in needed if name not in columns]
    if lost:
        raise AbcgError(f"'{lost[0]}' depends on the other rows, by more than a shift and a scale")

    for name in from_stand_ins & columns.keys():
        if name in preparation.responses:
            gaps = _unknown_responses(preparation, fitted, unknown, name)
            if not gaps.all():
                columns[name] = columns[name].mask(gaps)
                continue
        del columns[name]
    return columns


def _repeatable_columns(
    preparation: Preparation, fitted: pd.DataFrame, new: pd.DataFrame
) -> dict[str, pd.Series]:
    """The prepared columns of the new rows, but for those that depend on which rows are new."""
    columns, rescaled = _prepare_below_fitted(preparation, fitted, new)
    if rescaled and len(new) > 1:
        # A shift that is right for the fitted groups need not be right for a new one.
        halves = (new[: len(new) // 2], new[len(new) // 2 :])
        apart = [_prepare_below_fitted(preparation, fitted, half)[0] for half in halves]
        again = pd.concat(map(pd.DataFrame, apart)).reindex(columns=rescaled)
        for name in rescaled:
            if not same_values(columns[name], again[name]):
                del columns[name]
    return columns


def _unknown_responses(
    preparation: Preparation, fitted: pd.DataFrame, unknown: pd.DataFrame, response: str
) -> pd.Series:
    """Which of the new rows have a response that was made from a stand-in."""
    if response in unknown:
        return unknown[response]
    # It has another name than the columns that it is made from.
    sources = [raw for raw in unknown if response in _columns_made_from(preparation, fitted, [raw])]
    return unknown[sources].any(axis=1)


def _unknown_cells(preparation: Preparation, new: pd.DataFrame) -> pd.DataFrame:
    """Where the new rows lack what the fitted ones had: a whole column, or some responses."""
    missing = new.reindex(columns=preparation.table.columns).isna()

    def is_unknown(name: str) -> bool:
        if name in new and name in preparation.inputs:
            return False  # an empty cell there is the function's to fill or to refuse
        return missing[name].any() if name in preparation.responses else missing[name].all()

    return missing[[name for name in missing if is_unknown(name)]]


def _columns_made_from(
    preparation: Preparation, fitted: pd.DataFrame, names: list[str]
) -> set[str]:
    """The prepared columns that change when the values of these columns change places."""
    if not names:
        return set()
    rolled = preparation.table.copy()
    for name in names:
        values = rolled.loc[fitted.index, name].dropna()
        rolled.loc[values.index, name] = np.roll(values.to_numpy(), 1)
    prepared = preparation.apply(rolled).reindex(columns=fitted.columns)
    rows = fitted.index.intersection(prepared.index)
    changed = {name for name in fitted if not same_values(fitted[name][rows], prepared[name][rows])}
    return changed | set(names)


def _with_stand_ins(
    table: pd.DataFrame, kept: pd.Index, new: pd.DataFrame, unknown: pd.DataFrame
) -> pd.DataFrame:
    """The new rows in the table's columns and types, with a fitted value in each unknown cell."""
    filled = new.reindex(columns=table.columns)
    for name in table:
        values = table[name][kept].dropna()
        if name in unknown and len(values):
            stand_in = values.iloc[[0] * len(new)].set_axis(new.index)
            gaps = unknown[name]
            filled[name] = stand_in if gaps.all() else filled[name].mask(gaps, stand_in)
        elif pd.api.types.is_string_dtype(table[name]) and filled[name].dtype.kind == "i":
            filled[name] = filled[name].astype(str)  # labels, of which these few look like numbers
    return filled


def _prepare_below_fitted(
    preparation: Preparation, fitted: pd.DataFrame, new: pd.DataFrame
) -> tuple[dict[str, pd.Series], list[str]]:
    """Call the function on the fitted rows with the new ones below them.

    Returns the new rows' columns on the fitted rows' scale, and the names of those that had to be
    rescaled. A column that cannot be brought to that scale is left out.
    """
    table = preparation.table
    joined = pd.concat([table, new], ignore_index=True)
    for name in table.select_dtypes("category"):
        levels = [*table[name].cat.categories, *new[name].dropna()]
        joined[name] = pd.Categorical(
            joined[name], pd.Index(levels).unique(), table[name].cat.ordered
        )
    together = preparation.apply(joined)
    places = joined.index[len(table) :]
    dropped = ~places.isin(together.index)
    if dropped.any():
        raise AbcgError(f"it leaves out row {new.index[dropped][0] + 1} of them")

    old_rows = fitted.index.intersection(together.index)
    columns = {}
    rescaled = []
    for name in fitted.columns.intersection(together.columns):
        before = fitted[name][old_rows]
        after = together[name][old_rows]
        values = together[name][places].set_axis(new.index)
        if same_values(before, after):
            columns[name] = values
        elif (restored := _undo_rescaling(before, after, values)) is not None:
            columns[name] = restored
            rescaled.append(name)
    return columns, rescaled


def _undo_rescaling(before: pd.Series, after: pd.Series, values: pd.Series) -> pd.Series | None:
    """`values` under the straight line that takes `after` back to `before`, if there is one."""
    if before.dtype.kind != "f" or after.dtype.kind != "f":
        return None
    levels = after[np.isfinite(after)].drop_duplicates()
    # A line goes through any two points, so two levels vouch for no third.
    if len(levels) < 2 or (len(levels) == 2 and not values.dropna().isin(levels).all()):
        return None
    low = levels.idxmin()
    high = levels.idxmax()
    slope = (before[high] - before[low]) / (after[high] - after[low])

    def line(column: pd.Series) -> pd.Series:
        return before[low] + slope * (column - after[low])

    return line(values) if same_values(before, line(after)) else None


def _is_untouched(preparation: Preparation, name: str) -> bool:
    """Whether the model gets a column's values as the file has them."""
    if name not in preparation.table:
        return False
    fitted = preparation.fitted
    if fitted is None:
        return bool(preparation.model_table[name].isin(preparation.table[name]).all())
    return same_values(fitted[name], preparation.table[name][fitted.index])
