"""Build the manual as a site, strictly: ``python docs/site/build.py [FOLDER]``.

The pages are written to be read on a git host too. So they are copied in the repository's own
layout, and each folder or script that they link to becomes a page.
"""

import inspect
import re
import shutil
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from sphinx.cmd.build import build_main

import kjbayes as kj

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
# The order of the side bar. A page of docs/ that is not named here joins the guide.
GUIDE = [
    "reading-data", "model", "priors", "sampling", "days", "answers", "comparison", "regression",
    "formulas", "regression-method", "sightings", "screening", "gaps", "volumes",
    "pymc", "arviz", "batches", "command-line",
]  # fmt: skip
REFERENCE = [
    "api", "files", "upgrading", "troubleshooting", "calibration", "benchmarks", "architecture",
    "sources",
]  # fmt: skip

_LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+(?=[)#])")
_PAGES = (".md", ".ipynb")
_LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml", ".txt": "text", "": "text"}


class Sources:
    """The folder that Sphinx reads."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._added = folder, set()

    def write(self, name: str, text: str) -> None:
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        (self.folder / name).write_text(text, encoding="utf-8")

    def add(self, path: Path) -> str:
        """Bring in a file or folder of the repository, and all it links to. Returns its name."""
        name = own = path.relative_to(ROOT).as_posix()
        if path in (ROOT, ROOT / "README.md"):
            return "index.md"
        if path.is_dir():
            name = f"{own}/index.md"
        elif path.suffix in _LANGUAGES:
            name = f"{own}.md"
        if path in self._added:
            return name
        self._added.add(path)

        heading = f"---\norphan: true\n---\n# {own}\n\n"
        if path.is_dir():
            self.write(name, heading + "".join(map(self._entry, sorted(path.iterdir()))))
        elif path.suffix == ".md" and path.parent != ROOT / "docs":
            # Only the manual's own pages stand in the side bar.
            self.write(name, "---\norphan: true\n---\n" + self.relinked(path))
        elif path.suffix in _PAGES:
            self.write(name, self.relinked(path))
        elif path.suffix in _LANGUAGES:
            code = path.read_text(encoding="utf-8")
            self.write(name, f"{heading}`````{_LANGUAGES[path.suffix]}\n{code}`````\n")
        else:
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, self.folder / name)
        return name

    def relinked(self, page: Path) -> str:
        def link(match: re.Match[str]) -> str:
            target = (page.parent / match[0]).resolve()
            # A broken link stays as it is, for Sphinx to report.
            known = target.exists() and target.is_relative_to(ROOT)
            return f"/{self.add(target)}" if known else match[0]

        return _LINK.sub(link, page.read_text(encoding="utf-8"))

    def _entry(self, path: Path) -> str:
        if path.name.startswith(("_", ".")) or path == HERE:
            return ""
        return f"- [{'' if path.suffix in _PAGES else path.name}](/{self.add(path)})\n"


def toctree(names: list[str], *options: str) -> str:
    return "\n".join(["\n```{toctree}", *options, "", *names, "```\n"])


def add_docstrings(sources: Sources) -> str:
    """A page for each public name, from its docstring. Returns the name of their index."""
    modules = [kj, *filter(inspect.ismodule, (getattr(kj, name) for name in kj.__all__))]
    index, described = "# Functions and classes\n", []
    for module in modules:
        names = []
        for name in sorted(module.__all__, key=str.casefold):
            member, full_name = getattr(module, name), f"{module.__name__}.{name}"
            # An object with several public names is described under the first.
            if not inspect.ismodule(member) and member not in described:
                described.append(member)
                directive = "autoclass" if inspect.isclass(member) else "autofunction"
                # Some systems cannot tell a file named estimate from one named Estimate.
                names.append(f"{directive.removeprefix('auto')}-{full_name}")
                text = f"{name}\n{'=' * len(name)}\n\n.. {directive}:: {full_name}\n"
                sources.write(f"reference/{names[-1]}.rst", text)
        index += f"\n## {module.__name__}\n\n{module.__doc__}\n{toctree(names, ':maxdepth: 1')}"
    sources.write("reference/index.md", index)
    return "reference/index.md"


def gather(sources: Sources) -> None:
    found = {page.stem: sources.add(page) for page in sorted(ROOT.glob("docs/*.md"))}
    unlisted = [name for name in found if name not in GUIDE + REFERENCE]
    reference = [found[name] for name in REFERENCE if name in found]
    reference.insert(1, add_docstrings(sources))
    chapters = {
        "Guide": [found[name] for name in GUIDE + unlisted if name in found],
        "Tutorials": [sources.add(path) for path in sorted(ROOT.glob("notebooks/*.ipynb"))],
        "Reference": reference,
    }
    contents = (toctree(names, ":hidden:", f":caption: {key}") for key, names in chapters.items())
    sources.write("index.md", sources.relinked(ROOT / "README.md") + "".join(contents))


def main(out: Path) -> int:
    with TemporaryDirectory() as scratch:
        source, site = Path(scratch, "source"), str(out)
        gather(Sources(source))
        options = ["--fail-on-warning", "--quiet", "--conf-dir", str(HERE)]
        status = build_main([*options, "--doctree-dir", f"{scratch}/trees", str(source), site])
    if not status:
        print(f"The site is in {out / 'index.html'}")
    return status


if __name__ == "__main__":
    raise SystemExit(main(Path(sys.argv[1]) if sys.argv[1:] else ROOT / "build" / "docs"))
