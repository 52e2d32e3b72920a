"""A table with one row for each observation: its groups, its covariates and its responses."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from abcg.errors import AbcgError
from abcg.graph import declare
from abcg.graph.structure import require_known
from abcg.graph.values import Array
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
        twice = self.table.columns[self.table.columns.duplicated()]
        if len(twice):
            raise AbcgError(f"the table has two columns called '{twice[0]}'; rename one")
        self.names = list(self.table.columns)
        # Behind each name that `covariate` has given: a column, or several that make a vector.
        self.aliases: dict[str, str | tuple[str, ...]] = {}
        # Plates that cross in the table of a fit, though this one's few rows may seem to nest.
        self.crossing: set[tuple[str | None, str]] = set()
        # Derived nodes that had a value for each row in the table of a fit, for the same reason.
        self.derived_by_row: set[str] = set()
        self._groups: dict[str, tuple[tuple[Any, ...], Array]] = {}

    def column(self, owner: str, name: str) -> "pd.Series":
        """The column of this name. Here and below, an error names ``owner`` as asking for it."""
        name = self._spelled(name)
        require_known(owner, [name], self.names, "a column of the table")
        return self.table[name]

    def behind(self, owner: str, name: str) -> str:
        """The one column that a name stands for. A name that is no alias stands for itself."""
        column = self.aliases.get(name, name)
        if not isinstance(column, str):
            raise AbcgError(f"{owner} names '{name}', which is several columns; name one column")
        return column

    def components(self, name: str) -> tuple[str, ...]:
        """The columns of a covariate that is made of several. Any other name has none."""
        columns = self.aliases.get(name, name)
        return () if isinstance(columns, str) else columns

    def as_components(self, owner: str, names: Iterable[object]) -> tuple[str, ...]:
        """Check the names that are to make one covariate, and return their columns."""
        if not np.iterable(names):
            raise AbcgError(f"column= of {owner} must be a name or a list of names, not {names!r}")
        columns = [str(self.column(owner, self.behind(owner, str(name))).name) for name in names]
        if not columns:
            raise AbcgError(f"column= of {owner} is empty; name at least one")
        if twice := [name for place, name in enumerate(columns) if name in columns[:place]]:
            raise AbcgError(f"column= of {owner} has '{twice[0]}' twice; name each column once")
        return tuple(columns)

    def covariate(self, owner: str, name: str) -> Array:
        """The values behind a name: (rows,), or (rows, components) if it has several columns."""
        components = self.components(name)
        if not components:
            return self._complete(owner, self.behind(owner, name))
        columns = [self._complete(owner, component) for component in components]
        for component, column in zip(components, columns, strict=True):
            if column.dtype.kind == "U":
                raise AbcgError(
                    f"the column '{component}' of the covariate '{name}' holds text. Make it "
                    "numbers, or a column for each label with pandas.get_dummies"
                )
        return np.stack(columns, axis=-1)

    def _complete(self, owner: str, name: str) -> Array:
        """A column with no gaps, as numbers, truth values or text. A time may be infinite."""
        column = self.column(owner, name)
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
        if numbers.isna().all() and plain.notna().any():
            words = column[plain.notna()]
            ordered = isinstance(column.dtype, pd.CategoricalDtype)
            advice = how_to_number(name, column.cat.categories if ordered else words.unique())
            raise AbcgError(f"the response '{name}' holds words, not numbers. {advice}")
        wrong = (numbers.isna() & plain.notna()) | numbers.isin([np.inf, -np.inf])
        self._refuse(column, wrong, "is not a finite number")
        return declare.numbers(name, numbers.to_numpy(), gaps=True)

    def groups(self, owner: str, per: str | None) -> tuple[tuple[Any, ...], Array]:
        """The labels in the column ``per``, in order of appearance, and each row's index in them.

        With no column, the whole table is one group.
        """
        import pandas as pd

        if per is None:
            return (None,), np.zeros(len(self.table), int)
        column = self.column(f"per= of {owner}", self.behind(f"per= of {owner}", per))
        name = str(column.name)
        if name not in self._groups:
            plain = _plain(column)
            self._refuse(column, _absent(plain), "is missing")
            codes, index = pd.factorize(plain)
            labels = index.tolist()
            whole = all(isinstance(label, float) and label.is_integer() for label in labels)
            self._groups[name] = tuple(map(int, labels) if whole else labels), codes
        return self._groups[name]

    def enclosing(self, inner: str, outer: str) -> tuple[Array, int | None]:
        """Find how the groups of one column lie in those of another.

        Returns the outer group in which each inner group first occurs, and the first inner group
        that also occurs in another. That is None if the groups nest.
        """
        inner_codes = self.groups(f"'{inner}'", inner)[1]
        outer_codes = self.groups(f"'{outer}'", outer)[1]
        index = np.empty(inner_codes.max() + 1, int)
        index[inner_codes[::-1]] = outer_codes[::-1]  # backwards, so that the first row prevails
        astray = index[inner_codes] != outer_codes
        return index, int(inner_codes[astray.argmax()]) if astray.any() else None

    def by_group(self, owner: str, name: str, per: str | None) -> Array:
        """The one value that a column has in each group."""
        first, differs = self._against_the_first(owner, name, per)
        if differs.any():
            labels, codes = self.groups(owner, per)
            row, *component = np.argwhere(differs)[0]
            column = self.components(name)[component[0]] if component else name
            where = f"{per} {labels[codes[row]]}" if per else "the table"
            raise AbcgError(
                f"{owner} names the column '{column}', which varies within {where}. Use that "
                "column in the function of the data, or give a per= within which it is constant"
            )
        return first

    def varies(self, owner: str, name: str, per: str | None) -> bool:
        """Whether a column has more than one value in some group."""
        return bool(self._against_the_first(owner, name, per)[1].any())

    def _against_the_first(self, owner: str, name: str, per: str | None) -> tuple[Array, Array]:
        """A column's first value in each group, and a mask of the values that differ from it."""
        values = self.covariate(owner, name)
        codes = self.groups(owner, per)[1]
        first = values[np.unique(codes, return_index=True)[1]]
        return first, first[codes] != values

    def has(self, name: str) -> bool:
        """Whether this is the name of a column, or an alias of one."""
        return name in self.aliases or self._spelled(name) in self.names

    def _spelled(self, name: str) -> str:
        """The table's spelling of a name. The reader drops a # before the header; users may not."""
        marked = name not in self.names and name in (f"#{self.names[0]}", f"# {self.names[0]}")
        return self.names[0] if marked else name

    def _refuse(
        self, column: "pd.Series", faulty: "pd.Series", fault: str, remedy: str = _CORRECT
    ) -> None:
        """Raise an error that names the first of the ``faulty`` rows, if there are any."""
        rows = np.flatnonzero(faulty)
        if len(rows):
            label = column.index[rows[0]]
            row = f"row {rows[0] + 1}" + (f" (index {label})" if label != rows[0] else "")
            others = f", and in {len(rows) - 1:,} more" if len(rows) > 1 else ""
            raise AbcgError(
                f"the column '{column.name}' {fault} in {row} of the table{others}; {remedy}"
            )


def _plain(column: "pd.Series") -> "pd.Series":
    """A column as Python objects. One of NumPy's numbers stays as it is, which is far quicker."""
    if isinstance(column.dtype, np.dtype) and column.dtype.name in ("float64", "int64", "bool"):
        return column
    return column.astype(object)


def _absent(plain: "pd.Series") -> "pd.Series":
    """The mask of the cells that are missing or empty."""
    return plain.isna() | plain.isin([""]) if plain.dtype == object else plain.isna()
