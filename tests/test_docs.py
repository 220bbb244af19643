"""Runs every example: the docstrings, the manual's pages and the command line."""

import doctest
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest

import jaxns
from jaxns.__main__ import main
from tests.helpers import assert_prints_what_it_says, examples_of

matplotlib.use("Agg")
ROOT = Path(__file__).parents[1]
MANUAL = sorted(ROOT.glob("docs/*.md"))
PAGES = [ROOT / "README.md", *(pytest.param(page, marks=pytest.mark.slow) for page in MANUAL)]
PUBLIC = (jaxns, jaxns.methods, jaxns.problems, jaxns.plot)


def test_every_public_name_has_an_example():
    for module in PUBLIC:
        for name in module.__all__:
            assert ">>>" in (inspect.getdoc(getattr(module, name)) or ""), name


@pytest.mark.slow
def test_docstring_examples():
    names = ["jaxns", *(found.name for found in pkgutil.walk_packages(jaxns.__path__, "jaxns."))]
    scope = {"jax": jax, "jnp": jnp, "np": np, "jaxns": jaxns}
    with jax.enable_x64(False):
        outcomes = [doctest.testmod(importlib.import_module(name), globs=scope) for name in names]
    assert sum(outcome.attempted for outcome in outcomes) > 30
    assert sum(outcome.failed for outcome in outcomes) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    """Links lead somewhere, examples run, and `print(...)  # text` prints that text."""
    text = page.read_text(encoding="utf-8")
    for target in re.findall(r"\]\(((?!https?:)[^)#]+)", text):
        assert (page.parent / target).exists(), target
    assert_prints_what_it_says(examples_of(page), page.name)


def test_the_command_line(capsys):
    main(["--n", "50", "--algo", "mfr", "chained_mifflin2"])
    row = capsys.readouterr().out.splitlines()[2].split()
    assert (row[0], row[5]) == ("chained_mifflin2", "CONVERGED")
    assert abs(float(row[3])) < 1e-8
    with pytest.raises(SystemExit):
        main(["no_such_problem"])


def test_importing_loads_no_extra_and_changes_no_setting():
    code = (
        "import sys, jax, jaxns; assert not jax.config.jax_enable_x64; "
        "assert not {'matplotlib', 'cvxpy', 'sklearn', 'tqdm'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)
