"""MkDocs hooks: the README as the home page, and a page of reference for each module that reference.md lists."""

import importlib
import inspect
import logging
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

DOCS = Path(__file__).parent
LISTED = re.compile(r"^- `(torchfrechet[\w.]*)`", re.MULTILINE)
MODULES = LISTED.findall((DOCS / "reference.md").read_text("utf-8"))


class Docstrings(griffe.Extension):
    """Two habits of our docstrings that the parser does not know: a heading `Example`, and `a, b:` for two fields."""

    def on_instance(self, *, obj, **_):
        if obj.docstring:
            text = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
            obj.docstring.value = re.sub(r"(?m)^    (\w+), (\w+): ", r"    \1: See `\2`.\n    \2: ", text)


def public(path):
    """A module's public objects by name, the functions first."""
    module = importlib.import_module(path)
    names = sorted(module.__all__, key=lambda name: (name[0].isupper(), name))
    return {name: getattr(module, name) for name in names}


def reference(path):
    """A table of the module's names, then their docstrings. A result with no public name follows its function."""
    rows, entries = [], []
    named = [one for module in MODULES for one in public(module).values()]
    for name, one in public(path).items():
        summary = " ".join(inspect.getdoc(one).split("\n\n")[0].split())
        rows.append(f"| [`{name}`](#{path}.{name}) | {summary} |")
        entries.append(f"::: {path}.{name}\n    options: {{toc_label: {name}}}")
        result = inspect.get_annotations(one).get("return")
        if inspect.isclass(result) and result.__module__.startswith("torchfrechet") and result not in named:
            options = f"heading: The result of {name}, toc_label: result, heading_level: 3, show_signature: false"
            entries.append(f"::: {result.__module__}.{result.__name__}\n    options: {{{options}}}")
    return "\n\n".join([f"# {path}", "\n".join(["| Name | Purpose |", "|---|---|", *rows]), *entries])


def on_config(config):
    config.nav.append({"API reference": ["reference.md", *(f"reference/{module}.md" for module in MODULES)]})


def on_files(files, config):
    readme = (DOCS.parent / "README.md").read_text("utf-8")
    pages = {"index.md": readme.replace("](docs/", "](").replace("[MIT](LICENSE)", "MIT")}
    pages |= {f"reference/{module}.md": reference(module) for module in MODULES}
    for path, content in pages.items():
        files.append(File.generated(config, path, content=content))


def on_page_markdown(markdown, page, **_):
    return LISTED.sub(r"- [`\1`](reference/\1.md)", markdown) if page.file.src_uri == "reference.md" else markdown


def on_post_build(config):
    """Fail a strict build whose reference lacks a public name."""
    for module in MODULES:
        html = Path(config.site_dir, "reference", f"{module}.html").read_text("utf-8")
        for name in public(module):
            if f'id="{module}.{name}"' not in html:
                logging.getLogger("mkdocs").warning(f"the reference lacks {module}.{name}")
