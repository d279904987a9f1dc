"""The code in the README and the manual runs, and prints what the page says it does."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE_AND_OUTPUT = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.DOTALL)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda p: p.name
)
def test_code(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    variables = {}
    for code, output in CODE_AND_OUTPUT.findall(page.read_text("utf-8")):
        exec(compile(code, page.name, "exec"), variables)
        assert capsys.readouterr().out == output
    plt.close("all")


def test_the_readme_links_every_page_and_no_missing_file():
    links = set(re.findall(r"\]\(([^)#:]+)[)#]", PAGES[0].read_text("utf-8")))
    assert all((ROOT / link).exists() for link in links)
    assert {f"docs/{page.name}" for page in PAGES[1:] if page.stem != "index"} <= links
