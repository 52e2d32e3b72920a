"""The schema of stored likelihoods covers the classes' state, and does not follow their names."""

import ast
import dataclasses
import inspect
import json
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name

import numpy as np
import pytest
import xarray as xr

import abcg
from abcg.likelihood import schema, stored
from abcg.tracing.distributions.base import Distribution
from abcg.tracing.maps.base import Map
from tests.likelihood import noises

WRITTEN = Path(__file__).parents[1] / "compatibility" / "v1_2" / "stored"
KINDS = ["network", "regression", "emulator", "rough_emulator"]
NOISES = json.loads(Path(__file__).with_name("noises_1.json").read_text())


def state_of(kind):
    """The names of all that an instance can hold."""
    names = set(getattr(kind, "_fields", ()))
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    for base in kind.__mro__:
        names |= {
            name for name, member in vars(base).items() if isinstance(member, cached_property)
        }
        if base not in (object, tuple):
            for node in ast.walk(ast.parse(inspect.getsource(base))):
                is_set = isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store)
                if is_set and ast.unparse(node.value) == "self":
                    names.add(node.attr)
    return names


def structure(group):
    return json.loads(group["structure"].values.tobytes())


def parts_in(item):
    """Each stored part, as its name and its fields."""
    if isinstance(item, dict) and "part" in item:
        yield item["part"], item["fields"]
    if isinstance(item, dict | list):
        for inner in item.values() if isinstance(item, dict) else item:
            yield from parts_in(inner)


def contents(group):
    """A group's structure as format 1 has it, with each array's numbers in place of its pointer."""

    def filled(item):
        if item.get("part") == "Trained":
            assert not item["fields"].pop("fingerprint", None)
        if item.get("part") == "Pooled":
            assert item["fields"].pop("knots", None) is None
        if "array" not in item:
            return item
        pool, start, shape, dtype = item["array"]
        numbers = group[pool].values[start : start + int(np.prod(shape))] if all(shape) else []
        return [shape, dtype, np.asarray(numbers).tolist()]

    found = json.loads(group["structure"].values.tobytes(), object_hook=filled)
    return json.dumps(found, sort_keys=True)


@pytest.mark.parametrize("name", schema.PARTS)
def test_the_schema_covers_all_the_state_of_each_class(name):
    part = schema.PARTS[name]
    kind = resolve_name(part.home)
    assert schema.home_of(kind) == part.home
    assert state_of(kind) == set(map(part.attribute, part.fields))


def test_the_files_of_format_1_hold_every_part_with_the_schemas_fields():
    found = {}
    for kind in KINDS:
        found |= parts_in(structure(abcg.load(WRITTEN / f"{kind}.netcdf")["surrogate"]))
    assert found.keys() == schema.PARTS.keys() - {"Samples", "Sample"}  # those came with format 2
    for name, fields in found.items():
        assert fields.keys() == set(schema.PARTS[name].fields) - schema.PARTS[name].defaults.keys()


@pytest.mark.parametrize("kind", KINDS)
def test_nothing_is_lost_in_reading_and_writing_again(kind):
    run = abcg.load(WRITTEN / f"{kind}.netcdf")
    assert contents(stored.as_dataset(stored.of_run(run))) == contents(run["surrogate"])


@dataclasses.dataclass
class Covariance:
    length_scales: np.ndarray
    nuggets: np.ndarray


def test_a_renamed_class_and_field_leave_the_format_as_it_is(monkeypatch):
    renamed = dataclasses.replace(
        schema.PARTS["Kernel"],
        home=schema.home_of(Covariance),
        attributes={"lengths": "length_scales"},
    )
    monkeypatch.setitem(schema.PARTS, "Kernel", renamed)
    run = abcg.load(WRITTEN / "rough_emulator.netcdf")
    trained = stored.of_run(run)
    kernel = trained["water"].likelihood.emulators[0].local.kernel
    assert isinstance(kernel, Covariance) and kernel.length_scales.shape == (1,)
    assert contents(stored.as_dataset(trained)) == contents(run["surrogate"])


def test_a_part_that_lacks_a_field_is_damaged_and_a_newer_format_is_refused():
    run = abcg.load(WRITTEN / "rough_emulator.netcdf")
    group = run["surrogate"].to_dataset()
    text = group["structure"].values.tobytes().replace(b'"tempering"', b'"temperate"')
    damaged = group.assign(structure=("structure_dim_0", np.frombuffer(text, np.uint8)))
    with pytest.raises(abcg.AbcgError, match="is damaged"):
        stored.of_run(xr.DataTree.from_dict({"surrogate": damaged}))
    newer = group.assign_attrs(format_version=schema.FORMAT_VERSION + 1)
    with pytest.raises(abcg.AbcgError, match="Upgrade abcg"):
        stored.of_run(xr.DataTree.from_dict({"surrogate": newer}))


def test_every_noise_that_can_be_emulated_has_a_stored_name():
    def leaves(kind):
        for subclass in kind.__subclasses__():
            yield subclass
            yield from leaves(subclass)

    names = {
        kind.__name__
        for kind in (*leaves(Distribution), *leaves(Map))
        if kind.elementwise and getattr(kind, "family", None) is None
    }
    assert names - {"Coarse", "FromScipy"} == set(schema.NOISES.values())


@pytest.mark.parametrize("name", noises.SIMULATORS)
def test_a_noise_is_read_as_it_was_when_format_1_was_written(name):
    """Otherwise an emulator that was stored then would give numbers with another meaning."""
    expected = NOISES[name]
    found = noises.reading(name, expected["data"])
    assert found["form"] == expected["form"]
    np.testing.assert_allclose(found["numbers"], expected["numbers"], atol=1e-9)
    np.testing.assert_allclose(found["densities"], expected["densities"], atol=1e-6)
