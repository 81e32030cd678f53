"""What a release promises: its interface, and a wheel that works by itself."""

import ast
import inspect
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import psotrain
from tests import interface

ROOT = Path(__file__).parents[1]


def test_nothing_that_was_offered_has_changed():
    assert interface.recorded() - interface.describe() == set()


def test_nothing_is_offered_by_accident():
    assert interface.describe() - interface.recorded() == set(), "run python -m tests.interface"


def test_public_names_are_documented_and_what_users_call_has_an_example():
    for name, value in interface.public():
        assert value.__doc__ and not value.__doc__.startswith(f"{value.__name__}("), name
        if inspect.isfunction(value) or value.__name__ in interface.MADE_BY_USERS:
            assert ">>>" in value.__doc__, name


def test_the_package_imports_what_it_declares_and_nothing_else():
    imported = set()
    for path in (ROOT / "psotrain").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                imported.update(alias.name.split(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                imported.add(node.module.split(".")[0])
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = {
        re.match(r"\w+", line)[0].replace("pillow", "PIL") for line in project["dependencies"]
    }
    extras = "cocoex", "gymnasium", "pi_heif", "sklearn", "tifffile"
    assert imported - sys.stdlib_module_names - {"psotrain", *extras} == declared


NEW_USER = """
import psotrain
from psotrain.cli.main import main

for line in [
    "autoencode --ratios 16 --methods pso-rank+readout --max-evals 60 --out demo",
    "compress demo/restored/pso-rank+readout-ratio16-seed0.png -o a.psoz --quality 5 --no-tune",
    "decompress a.psoz -o a.png",
    "bench --functions sphere --dim 2 --runs 3 --max-evals 100",
]:
    assert main(line.split()) == 0
print(psotrain.__file__)
"""


@pytest.mark.slow
def test_the_wheel_works_away_from_the_checkout(tmp_path):
    source, site, home = (tmp_path / name for name in ("source", "site", "home"))
    shutil.copytree(
        ROOT / "psotrain", source / "psotrain", ignore=shutil.ignore_patterns("__pycache__", ".*")
    )
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, source)
    home.mkdir()

    def run(*command):
        environment = os.environ | {"PYTHONPATH": str(site), "OMP_NUM_THREADS": "1"}
        done = subprocess.run(command, cwd=home, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    def files(folder):
        return {path.relative_to(folder) for path in (folder / "psotrain").rglob("*.*")}

    pip, offline = (sys.executable, "-m", "pip"), ("--no-deps", "--no-index")
    run(*pip, "wheel", *offline, "--no-build-isolation", source)
    run(*pip, "install", *offline, "--no-compile", "--target", site, *home.glob("*.whl"))
    assert files(site) == files(source) and Path("psotrain/py.typed") in files(site)
    assert list(site.glob("*.dist-info/licenses/LICENSE"))
    assert run(site / "bin" / "psotrain", "--version") == f"psotrain {psotrain.__version__}\n"
    assert Path(run(sys.executable, "-c", NEW_USER).splitlines()[-1]).is_relative_to(site)
    assert (home / "a.png").exists() and (home / "results/bench/report.md").exists()
