"""A hook for MkDocs. The site has the repository's layout, so that one link serves in both."""

from importlib import import_module
from pathlib import Path
from types import ModuleType

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel

import psotrain

ROOT = Path(__file__).parents[1]
PAGES = ("README.md", "CHANGELOG.md", "CONTRIBUTING.md", "LICENSE", "docs/**/*.md", "docs/images/*")
LINKED = (
    "data/*/README.md",
    "examples/[a-z]*.py",
    "experiments/results/*/report.md",
    "experiments/common/[blnps]*.py",
)
FIRST = (
    "fit",
    "FitResult",
    "explain",
    "Plan",
    "evolve",
    "EvolveResult",
    "fit_policy",
    "PolicyResult",
    "minimize",
    "Result",
)
MODULES = ("psotrain", "psotrain.algorithms", "psotrain.functions", "psotrain.stats")


def api_reference() -> str:
    lines = ["# API reference", "Made from the docstrings, which `help()` also shows."]
    for module in map(import_module, MODULES):
        lines.append(f"## {module.__name__}")
        names = [*module.__all__, *psotrain._ESTIMATORS * (module is psotrain)]
        for name in dict.fromkeys([*FIRST * (module is psotrain), *names]):
            if name in psotrain._ESTIMATORS or not isinstance(getattr(module, name), ModuleType):
                members = psotrain.algorithms._OFFERED.get(name, "false")
                options = f"\n    options: {{members: {members}}}" * (module is psotrain.algorithms)
                lines.append(f"::: {module.__name__}.{name}{options}")
    return "\n\n".join(lines)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    kept = [file for file in files if file.src_dir != config.docs_dir]  # The theme's.
    for path in (path for pattern in PAGES + LINKED for path in ROOT.glob(pattern)):
        name = path.relative_to(ROOT).as_posix()
        kept.append(
            File(name, str(ROOT), config.site_dir, False, inclusion=InclusionLevel.INCLUDED)
        )
    return Files([*kept, File.generated(config, "docs/api.md", content=api_reference())])
