"""Adapts pages and docstrings, which are written to be read in the repository, to MkDocs."""

import posixpath
import re
from pathlib import Path

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parent.parent
FROM_THE_ROOT = {"README.md": "index.md", "CONTRIBUTING.md": "contributing.md"}


def on_files(files: Files, config: MkDocsConfig) -> None:
    for source, page in FROM_THE_ROOT.items():
        files.append(File.generated(config, page, abs_src_path=str(ROOT / source)))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    """The site holds only the pages, so a link to another file becomes that file's name."""
    within = posixpath.dirname(page.file.src_uri) or "."
    folder = ROOT if page.file.src_uri in FROM_THE_ROOT.values() else ROOT / "docs" / within

    def moved(link: re.Match[str]) -> str:
        text, target, anchor = link.groups()
        path = (folder / target).resolve().relative_to(ROOT.resolve()).as_posix()
        if path in FROM_THE_ROOT or path.startswith("docs/"):
            target = FROM_THE_ROOT.get(path, path.removeprefix("docs/"))
            return f"[{text}]({posixpath.relpath(target, within)}{anchor})"
        return f"{text} (`{path}`)"

    markdown = re.sub(r"\[([^][]*)\]\((?!https?:)([\w./-]+)(#[^)]*|)\)", moved, markdown)
    return markdown.replace('src="docs/', 'src="')


class FencedExamples(griffe.Extension):
    """Markdown would read a doctest's prompt as three nested quotations."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring is not None:
            obj.docstring.value = re.sub(
                r"^>>> .*(\n.+)*", r"```pycon\n\g<0>\n```", obj.docstring.value, flags=re.M
            )


class PublicArguments(griffe.Extension):
    """A dataclass's private fields are arguments too, but not for users."""

    def on_class(self, *, cls: griffe.Class, **_: object) -> None:
        if isinstance(init := cls.members.get("__init__"), griffe.Function):
            public = (each for each in init.parameters if not each.name.startswith("_"))
            init.parameters = griffe.Parameters(*public)
