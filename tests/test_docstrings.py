"""Every part of the package says what it is, and the examples of the public names run."""

import ast
import doctest
import inspect
import shutil
from pathlib import Path

import pytest

import lfda_stream
from lfda_stream import ops
from lfda_stream.simulate.satellites import write_elements
from tests.commands import searched, write_frames
from tests.results.test_identify import along, write_frame

PACKAGE = Path(lfda_stream.__file__).parent
PUBLIC = {name: getattr(lfda_stream, name) for name in lfda_stream.__all__} | {
    f"ops.{name}": function
    for name, function in vars(ops).items()
    if callable(function) and not name.startswith("_") and getattr(function, "__module__", "") == ops.__name__
}
TRIVIAL_LINES = 4  # a private function with a body of at most so many lines may go without a docstring


@pytest.fixture(scope="module")
def example_files(tmp_path_factory):
    """What the examples find in their folder.

    frames/ has two SDSS frames, the first with a trail, and sky.zarr is their searched store. dusk.zarr is that of
    one frame with a trail, whose satellite is in orbits.csv.
    """
    folder = tmp_path_factory.mktemp("examples")
    write_frames(folder / "frames", 2)
    searched(folder / "frames", folder / "sky.zarr")
    dusk = write_frame(folder / "dusk.fits")
    searched(dusk, folder / "dusk.zarr")
    write_elements(folder / "orbits.csv", {"EXAMPLE 1": along(dusk)})
    return folder


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_of_a_public_name_run(name, example_files, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(example_files, tmp_path / "examples"))
    monkeypatch.setenv("NCPUS", "1")
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    assert outcome.attempted > 0
    assert outcome.failed == 0


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_documents_each_argument(name):
    from numpydoc.docscrape import NumpyDocString

    thing = getattr(PUBLIC[name], "py_func", PUBLIC[name])  # of a compiled function
    sections = NumpyDocString(inspect.getdoc(thing))
    entries = [entry for entry in sections["Parameters"] + sections["Attributes"] if entry.desc]
    assert {word for entry in entries for word in entry.name.split(", ")} >= set(inspect.signature(thing).parameters)
    assert inspect.isclass(thing) or sections["Returns"]


def needs_a_docstring(node):
    if not isinstance(node, ast.FunctionDef):
        return isinstance(node, ast.Module | ast.ClassDef)
    if node.name.startswith("__"):
        return False
    return not node.name.startswith("_") or node.end_lineno - node.body[0].lineno >= TRIVIAL_LINES


@pytest.mark.parametrize("part", [".", *sorted(path.parent.name for path in PACKAGE.glob("*/__init__.py"))])
def test_every_module_class_and_function_has_a_docstring(part):
    lacking = []
    for path in PACKAGE.glob("*.py") if part == "." else (PACKAGE / part).rglob("*.py"):
        if path.parent.name == "classification":
            continue
        module = ast.parse(path.read_text())
        methods = [method for node in module.body if isinstance(node, ast.ClassDef) for method in node.body]
        bare = [
            node for node in [module, *module.body, *methods] if needs_a_docstring(node) and not ast.get_docstring(node)
        ]
        lacking += [f"{path.name}: {getattr(node, 'name', 'the module')}" for node in bare]
    assert lacking == []
