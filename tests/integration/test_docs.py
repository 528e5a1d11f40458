"""The code in the manual runs, and the manual lists exactly what is public."""

import doctest
import pkgutil
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT, run_python

import jaxheap as jh

BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
CODE = {page.name: "\n".join(BLOCK.findall(page.read_text("utf-8"))) for page in PAGES}
REFERENCE = re.findall(r"^::: jaxheap\.(\S+)", (ROOT / "docs/api.md").read_text("utf-8"), re.M)


@pytest.mark.parametrize("page", [name for name, code in CODE.items() if code])
def test_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run_python(CODE[page] + "\nprint('finished')").endswith("finished\n")


@pytest.mark.parametrize("name", REFERENCE)
def test_docstring_examples(name):
    item = pkgutil.resolve_name(f"jaxheap.{name}")
    names = {"jh": jh, "jax": jax, "jnp": jnp, "np": np}
    runner = doctest.DocTestRunner()
    # Methods keep the name of a private module, which would hide them from the search.
    for test in doctest.DocTestFinder().find(item, name, module=False, globs=names):
        runner.run(test)
    assert runner.tries > 0 and runner.failures == 0


def test_nothing_is_public_by_accident():
    def public(module):
        return {name for name in vars(module) if not name.startswith("_")}

    # `jaxheap.lineax` is optional, and appears once it is imported.
    listed = {name.split(".")[0] for name in REFERENCE} - {"lineax"}
    assert public(jh) - {"lineax"} == set(jh.__all__) == listed
    assert public(jh.nn) <= {name.split(".")[1] for name in REFERENCE if "." in name}
