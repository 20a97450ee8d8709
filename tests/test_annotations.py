"""Documentation tools and validators can resolve every public annotation."""

import inspect
import typing

import pytest

import geospec as gs

DATASETS = {
    f"datasets.{name}": function
    for name, function in inspect.getmembers(gs.datasets, inspect.isfunction)
    if function.__module__ == gs.datasets.__name__ and not name.startswith("_")
}
PUBLIC = {name: getattr(gs, name) for name in gs.__all__ if name != "datasets"} | DATASETS


def functions_of(kind):
    """The constructor, and the function behind each public method and property."""
    for name in ["__init__", *(name for name in dir(kind) if not name.startswith("_"))]:
        member = inspect.getattr_static(kind, name)
        for wrapped in ("fget", "func", "__func__"):
            member = getattr(member, wrapped, member)
        if inspect.isfunction(member):
            yield member


@pytest.mark.parametrize("name", PUBLIC)
def test_the_annotations_resolve(name):
    public = PUBLIC[name]
    if inspect.isclass(public):
        typing.get_type_hints(public)
    for function in functions_of(public) if inspect.isclass(public) else [public]:
        assert typing.get_type_hints(function).keys() == inspect.get_annotations(function).keys()
