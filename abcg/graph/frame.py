"""A table with one row for each observation: its groups, its covariates and its responses."""

from typing import TYPE_CHECKING, Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph import declare
from abcg.graph.node import Array
from abcg.graph.structure import require_known
from abcg.graph.wording import how_to_number

if TYPE_CHECKING:
    import pandas as pd

_CORRECT = "correct it, or leave such rows out"


class Frame:
    """The user's table, copied, so that later edits to it do not reach the model."""

    def __init__(self, table: Any) -> None:
        import pandas as pd

        if not isinstance(table, pd.DataFrame):
            raise AbcgError(
                f"Model(table) needs a pandas frame, not {type(table).__name__}. Use "
                "abcg.read_frame, or --layout frame on the command line"
            )
        self.table = table.rename(columns=str).copy()
        if self.table.empty:
            raise AbcgError("the table has no rows; check the file, and any --where")
        if len(twice := self.table.columns[self.table.columns.duplicated()]):
            raise AbcgError(f"the table has two columns called '{twice[0]}'; rename one")
        self.names = list(self.table.columns)
        self.aliases: dict[str, str] = {}
        # Plates that cross in the table of a fit, though this one's few rows may seem to nest.
        self.crossing: set[tuple[str | None, str]] = set()
        self._groups: dict[str, tuple[tuple[Any, ...], Array]] = {}

    def column(self, owner: str, name: str) -> "pd.Series":
        name = self._spelled(name)
        require_known(owner, [name], self.names, "a column of the table")
        return self.table[name]

    def covariate(self, owner: str, name: str) -> Array:
        """A column with no gaps, as numbers, truth values or text. A time may be infinite."""
        column = self.column(owner, self.aliases.get(name, name))
        plain = _plain(column)
        zero = (
            "a function needs a value in every row. If none means zero, as in a column of doses, "
            f"put table[{column.name!r}] = table[{column.name!r}].fillna(0) before Model(table)"
        )
        remedy = zero if column.dtype.kind in "fiu" else _CORRECT
        self._refuse(column, _absent(plain), "is missing", remedy)
        plain = plain.infer_objects()
        if plain.dtype.kind in "mM":
            raise AbcgError(
                f"the column '{column.name}' holds dates or times; turn it into a number, such as "
                "the days since the start"
            )
        return plain.to_numpy() if plain.dtype.kind in "bif" else plain.to_numpy().astype(str)

    def response(self, owner: str, name: str) -> Array:
        """A column of numbers, with NaN where one is missing."""
        import pandas as pd

        column = self.column(owner, name)
        plain = _plain(column)
        plain = plain.mask(_absent(plain))
        numbers = pd.to_numeric(plain, errors="coerce")
        if numbers.isna().all() and len(words := column[plain.notna()]):
            ordered = isinstance(column.dtype, pd.CategoricalDtype)
            advice = how_to_number(name, column.cat.categories if ordered else words.unique())
            raise AbcgError(f"the response '{name}' holds words, not numbers. {advice}")
        wrong = (numbers.isna() & plain.notna()) | numbers.isin([np.inf, -np.inf])
        self._refuse(column, wrong, "is not a finite number")
        return declare.numbers(name, numbers.to_numpy(), gaps=True)

    def groups(self, owner: str, per: str | None) -> tuple[tuple[Any, ...], Array]:
        """The labels in order of first appearance, and each row's place among them."""
        import pandas as pd

        if per is None:
            return (None,), np.zeros(len(self.table), int)
        column = self.column(f"per= of {owner}", self.aliases.get(per, per))
        if (name := str(column.name)) not in self._groups:
            self._refuse(column, _absent(plain := _plain(column)), "is missing")
            codes, index = pd.factorize(plain)
            labels = index.tolist()
            whole = all(isinstance(label, float) and label.is_integer() for label in labels)
            self._groups[name] = tuple(map(int, labels) if whole else labels), codes
        return self._groups[name]

    def enclosing(self, inner: str, outer: str) -> tuple[Array, int | None]:
        """A group of ``outer`` for each of ``inner``; and the first that lies in several."""
        own, other = (self.groups(f"'{plate}'", plate)[1] for plate in (inner, outer))
        index = np.empty(own.max() + 1, int)
        index[own[::-1]] = other[::-1]
        astray = index[own] != other
        return index, int(own[astray.argmax()]) if astray.any() else None

    def by_group(self, owner: str, name: str, per: str | None) -> Array:
        """The one value that a column has in each group."""
        values, (labels, codes) = self.covariate(owner, name), self.groups(owner, per)
        first = values[np.unique(codes, return_index=True)[1]]
        if (differs := first[codes] != values).any():
            where = f"{per} {labels[codes[differs.argmax()]]}" if per else "the table"
            raise AbcgError(
                f"{owner} names the column '{name}', which varies within {where}. Use that column "
                "in the function of the data, or give a per= within which it is constant"
            )
        return first

    def has(self, name: str) -> bool:
        return name in self.aliases or self._spelled(name) in self.names

    def _spelled(self, name: str) -> str:
        """The reader drops the # before a header, and a model may still write it."""
        marked = name not in self.names and name in (f"#{self.names[0]}", f"# {self.names[0]}")
        return self.names[0] if marked else name

    def _refuse(
        self, column: "pd.Series", faulty: "pd.Series", fault: str, remedy: str = _CORRECT
    ) -> None:
        if len(rows := np.flatnonzero(faulty)):
            label = column.index[rows[0]]
            row = f"row {rows[0] + 1}" + (f" (index {label})" if label != rows[0] else "")
            others = f", and in {len(rows) - 1:,} more" if len(rows) > 1 else ""
            raise AbcgError(
                f"the column '{column.name}' {fault} in {row} of the table{others}; {remedy}"
            )


def _plain(column: "pd.Series") -> "pd.Series":
    """Python's objects, unless it holds NumPy's numbers, which are far quicker to go through."""
    if isinstance(column.dtype, np.dtype) and column.dtype.name in ("float64", "int64", "bool"):
        return column
    return column.astype(object)


def _absent(plain: "pd.Series") -> "pd.Series":
    return plain.isna() | plain.isin([""]) if plain.dtype == object else plain.isna()
