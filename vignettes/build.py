"""Run the vignettes, and write each as Markdown with its output and figures.

python vignettes/build.py [NAME ...]
"""

import contextlib
import io
import sys
import warnings
from pathlib import Path

import jupytext
import matplotlib as mpl
import matplotlib.pyplot as plt

HERE = Path(__file__).parent


def sources():
    return sorted(HERE.glob("[0-9]*.py"))


def render(source, figures):
    """The page of one vignette. Its figures are saved in the folder `figures`."""
    parts, namespace, count = [], {"__name__": "__main__"}, 0
    for cell in jupytext.read(source).cells:
        if cell.cell_type == "markdown":
            parts.append(cell.source)
            continue
        output = io.StringIO()
        with contextlib.redirect_stdout(output), warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.showwarning = lambda text, kind, *_: print(f"{kind.__name__}: {text}")
            exec(compile(cell.source, source.name, "exec"), namespace)
        parts.append(f"```python\n{cell.source}\n```")
        if printed := "\n".join(line.rstrip() for line in output.getvalue().splitlines()):
            parts.append(f"```text\n{printed}\n```")
        for number in plt.get_fignums():
            count += 1
            name = f"{source.stem}_{count}.png"
            plt.figure(number).savefig(figures / name, dpi=90)
            parts.append(f"![Figure {count}](figures/{name})")
        plt.close("all")
    parts.append(f"*Built from [{source.name}]({source.name}) by `python vignettes/build.py`.*")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    mpl.use("Agg")
    (HERE / "figures").mkdir(exist_ok=True)
    for each in sources():
        if not sys.argv[1:] or any(name in each.name for name in sys.argv[1:]):
            each.with_suffix(".md").write_text(render(each, HERE / "figures"), "utf-8")
            print(f"Wrote {each.with_suffix('.md').name}")
