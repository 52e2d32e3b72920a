"""Print each dependency of pyproject.toml pinned to its lower bound, and the tests' own tools."""

import re
import tomllib
from pathlib import Path

BUILDING = ("editables", "hatchling")
TESTING = ("arviz", "grimp", "hypothesis", "playwright", "pytest", "pytest-xdist")
EARLIER_RELEASES = ("jax", "optax")  # which the tests of upgrading run

here = Path(__file__).parent
project = tomllib.loads((here.parent / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"]:
    print(re.sub(r">=([\w.]+)[^;]*", r"==\1", requirement))
for name in ("requirements.txt", "development.txt"):
    for pin in (here / name).read_text().splitlines():
        if pin.partition("==")[0] in BUILDING + TESTING + EARLIER_RELEASES:
            print(pin)
