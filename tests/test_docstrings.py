"""Every public name has a whole docstring, and its examples run."""

import dataclasses
import enum
import inspect
import pydoc
from functools import cached_property

import pytest
from numpydoc.docscrape import NumpyDocString

import cosmicloops as cl
from cosmicloops.clusters.slurm.profile import Profile
from cosmicloops.families.registry import FAMILIES
from cosmicloops.study.config import Config
from cosmicloops.support.settings import keys_of_settings
from helpers import NEED_SLURM, run_examples

PUBLIC = {name: getattr(cl, name) for name in cl.__all__}
CLASSES = {name: each for name, each in PUBLIC.items() if inspect.isclass(each)}
MEMBERS = {
    f"{name}.{member}": getattr(kind, member)
    for name, kind in CLASSES.items()
    for base in kind.__mro__
    if base.__module__.startswith("cosmicloops")
    for member in vars(base)
    if not member.startswith("_")
}
FUNCTIONS = {name: each for name, each in (PUBLIC | MEMBERS).items() if inspect.isroutine(each)}
PROPERTIES = {name: each for name, each in MEMBERS.items() if isinstance(each, property | cached_property)}


def described(thing, *sections):
    """The names that have a type and a description in these sections."""
    text = NumpyDocString(inspect.getdoc(thing) or "")
    entries = [entry for section in sections for entry in text[section] if entry.type and entry.desc]
    return [name.strip(" *") for entry in entries for name in entry.name.split(",")]


@pytest.mark.parametrize("name", sorted(FUNCTIONS.keys() - PROPERTIES.keys()))
def test_a_function_describes_its_parameters_and_result_and_has_an_example(name):
    function = FUNCTIONS[name]
    signature = inspect.signature(function)
    assert described(function, "Parameters") == [each for each in signature.parameters if each != "self"]
    assert bool(described(function, "Returns")) == (signature.return_annotation not in (None, "None"))
    assert ">>>" in "".join(NumpyDocString(inspect.getdoc(function))["Examples"])


@pytest.mark.parametrize("name", CLASSES)
def test_a_class_describes_its_attributes_and_has_an_example(name):
    kind = CLASSES[name]
    fields = {each.name for each in dataclasses.fields(kind)} if dataclasses.is_dataclass(kind) else set()
    fields |= set(kind.__members__) if issubclass(kind, enum.Enum) else set()
    bases = [base for base in kind.__mro__ if base in CLASSES.values()]
    known = {each for base in bases for each in described(base, "Attributes", "Parameters")}
    assert {each for each in fields if not each.startswith("_")} <= known
    assert ">>>" in "".join(NumpyDocString(inspect.getdoc(kind))["Examples"])


def test_every_property_and_key_is_described():
    assert [name for name, each in PROPERTIES.items() if not each.__doc__] == []
    keys = [key for each in (Config, Profile, *FAMILIES.values()) for key in keys_of_settings(each)]
    assert [key.name for key in keys if not key.meaning] == []


def test_help_lists_the_keys_and_spares_us_numpys_types():
    for function, settings in ((cl.run, Config), (cl.submit, Profile)):
        assert all(f"``{key.name}``" in pydoc.render_doc(function) for key in keys_of_settings(settings))
    assert [name for name, each in PUBLIC.items() if "_SupportsArray" in pydoc.render_doc(each)] == []


@pytest.mark.parametrize("name", sorted(PUBLIC.keys() - NEED_SLURM))
def test_the_examples_run(name, kernels):
    run_examples(name)
