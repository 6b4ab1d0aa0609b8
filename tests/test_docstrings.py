"""The examples in the public docstrings, with the names that the API page sets up."""

import doctest
import inspect
import textwrap

import pytest

import sunpy_dem
from sunpy_dem import analysis, core, data, response, visualization
from sunpy_dem.adapters import _registry

from .test_docs import BLOCK, ROOT

PUBLIC = {
    f"{value.__module__}.{name}": value
    for module in (sunpy_dem, analysis, core, data, response, visualization)
    for name in module.__all__
    if callable(value := getattr(module, name))
}


@pytest.fixture(scope="module")
def names():
    found = {}
    exec(textwrap.dedent(BLOCK.search((ROOT / "docs/api.rst").read_text("utf-8"))[1]), found)
    return found


@pytest.mark.parametrize("name", PUBLIC)
def test_examples(name, names, tmp_path, monkeypatch):
    text = inspect.getdoc(PUBLIC[name])
    if inspect.isfunction(PUBLIC[name]):
        assert "See Also\n" in text
        assert ">>>" in text
    for extra, word in (("eispac", "eispac.data"), ("xrtpy", "xrt")):
        if word in text.partition(">>>")[2]:
            pytest.importorskip(extra)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_registry, "_registered", dict(_registry._registered))
    runner, report = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS), []
    for test in doctest.DocTestFinder().find(PUBLIC[name], name, module=False, globs=dict(names)):
        runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)
