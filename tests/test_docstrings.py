"""Each public function says what it takes and gives, with examples that run."""

import dataclasses
import doctest
import inspect
import re

import numpy as np
import pytest

import pdfsym

PUBLIC = {
    name: getattr(module, name)
    for module in (pdfsym.mocks, pdfsym.paper, pdfsym)
    for name in module.__all__
}
FUNCTIONS = [name for name, thing in PUBLIC.items() if inspect.isfunction(thing)]
CLASSES = [name for name, thing in PUBLIC.items() if dataclasses.is_dataclass(thing)]
RESULTS = [name for name in CLASSES if name in pdfsym.__all__]


def section(text, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n---|\Z)", text, re.MULTILINE | re.DOTALL)
    return found[1] if found else ""


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_function_describes_its_parameters_and_result(name):
    text, signature = inspect.getdoc(PUBLIC[name]), inspect.signature(PUBLIC[name])
    headings = re.findall(r"^\w.*", section(text, "Parameters"), re.MULTILINE)
    assert {word for line in headings for word in line.split(", ")} == set(signature.parameters)
    assert bool(section(text, "Returns")) == (signature.return_annotation is not None)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_functions_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, report = section(inspect.getdoc(PUBLIC[name]), "Examples"), []
    test = doctest.DocTestParser().get_doctest(text, {"pdfsym": pdfsym, "np": np}, name, name, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert (outcome.attempted > 0, report) == (True, [])


@pytest.mark.parametrize("name", RESULTS)
def test_a_class_describes_its_fields(name):
    source = "".join(inspect.getsource(kind) for kind in PUBLIC[name].__mro__[:-1])
    described = set(re.findall(r'^    (\w+): .*\n    """', source, re.MULTILINE))
    assert {field.name for field in dataclasses.fields(PUBLIC[name])} - described == set()
