"""The manual's examples run, its links lead somewhere, and its site builds."""

import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import pytest

import tvopt
from tvopt.compiler import registry
from tvopt.problems import MODELS

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def name(page):
    return str(page.relative_to(ROOT))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_FUNCTIONS", dict(registry._FUNCTIONS))
    names = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, name(page), "exec"), names)
    assert len(names) > 2


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(), flags=re.DOTALL)
    broken = []
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append((file, anchor))
    assert broken == []


def test_every_page_is_in_the_sites_menu():
    listed = re.findall(r"\S+\.md$", (ROOT / "mkdocs.yml").read_text(), re.MULTILINE)
    pages = [page.relative_to(ROOT / "docs").as_posix() for page in PAGES[1:]]
    notebooks = [f"notebooks/{path.stem}.md" for path in (ROOT / "notebooks").glob("*.ipynb")]
    assert sorted(listed) == sorted(["index.md", *pages, *notebooks])


@pytest.mark.parametrize("model", MODELS)
def test_every_model_has_a_small_picture(model):
    assert (ROOT / f"docs/pictures/{model}.png").stat().st_size < 70_000
    assert f"(pictures/{model}.png)" in (ROOT / "docs/which-model.md").read_text()


def test_the_site_builds_with_every_public_name_in_its_reference(tmp_path):
    pytest.importorskip("mkdocstrings", reason="needs the docs extra")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr

    reference = "".join(page.read_text("utf-8") for page in (tmp_path / "reference").iterdir())
    modules = [tvopt, *(import_module(f"tvopt.problems.{m}") for m in (*MODELS, "estimators"))]
    public = [f"{module.__name__}.{each}" for module in modules for each in module.__all__]
    assert [each for each in public if f'id="{each}"' not in reference] == []
    assert "make test" in (tmp_path / "index.html").read_text("utf-8")
