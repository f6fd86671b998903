"""MkDocs hooks that make the site's home page from the README, and a page from each notebook."""

import base64
import json
import re
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).parent.parent


def on_files(files, config):
    made = {"index.md": (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")}
    for path in (ROOT / "notebooks").glob("*.ipynb"):
        made |= notebook_files(path)
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    """Point links to notebooks at their pages, which are inside the docs and not beside them."""
    return re.sub(r"(?:\.\./)?(notebooks/\w+)\.ipynb\)", r"\1.md)", markdown)


def notebook_files(path):
    """A notebook's cells and stored outputs as Markdown, and its pictures, by their names."""
    blocks, pictures = [], {}
    for cell in json.loads(path.read_text("utf-8"))["cells"]:
        source = "".join(cell["source"])
        blocks.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        for output in cell.get("outputs", ()):
            data = output.get("data", {"text/plain": output.get("text")})
            if "image/png" in data:
                name = f"{path.stem}_{len(pictures)}.png"
                pictures[f"notebooks/{name}"] = base64.b64decode(data["image/png"])
                blocks.append(f"![The plot that the code above draws]({name})")
            else:
                text = "".join(data["text/plain"]).rstrip()
                blocks.append(f'```text title="Output"\n{text}\n```')
    blocks.append(f"To run this page, open `notebooks/{path.name}` in Jupyter.")
    return {f"notebooks/{path.stem}.md": "\n\n".join(blocks), **pictures}
