"""What a benchmark reports, and the Markdown table that shows it."""

import math
from collections.abc import Iterable
from dataclasses import dataclass


class Skip(Exception):
    """The benchmark cannot run on this machine; the message says why."""


@dataclass(frozen=True)
class Target:
    bound: float
    upper: bool

    @classmethod
    def at_most(cls, bound: float) -> "Target":
        return cls(bound, upper=True)

    @classmethod
    def at_least(cls, bound: float) -> "Target":
        return cls(bound, upper=False)

    def met_by(self, value: float) -> bool:
        return value <= self.bound if self.upper else value >= self.bound


@dataclass(frozen=True)
class Row:
    """One measured figure.

    With `lower_bound`, the measurement was cut off and the true figure is above `value`.
    """

    what: str
    value: float
    unit: str = "×"
    target: Target | None = None
    note: str = ""
    lower_bound: bool = False

    @property
    def verdict(self) -> str:
        if self.target is None:
            return ""
        met = self.target.met_by(self.value)
        if self.lower_bound and met == self.target.upper:
            return "undecided"
        return "met" if met else "missed"

    def cells(self) -> list[str]:
        measured = ("> " if self.lower_bound else "") + quantity(self.value, self.unit)
        target = ""
        if self.target is not None:
            target = ("≤ " if self.target.upper else "≥ ") + quantity(self.target.bound, self.unit)
        return [self.what, measured, target, self.verdict, self.note]


def quantity(value: float, unit: str = "") -> str:
    """Three significant digits and never an exponent."""
    if math.isnan(value):
        return "not measured"
    digits = f"{value:,.0f}" if abs(value) >= 100 else f"{round(value, 4):.3g}"
    return f"{digits}{unit}" if unit in ("", "%") else f"{digits} {unit}"


def markdown(rows: Iterable[Row]) -> str:
    cells = [[" ".join(cell.split()).replace("|", r"\|") for cell in row.cells()] for row in rows]
    headers = ["what", "measured", "target", "verdict", "detail"]
    lines = [headers, ["---"] * len(headers), *cells]
    return "\n".join("| " + " | ".join(line) + " |" for line in lines)
