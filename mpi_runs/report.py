"""Make the tables and the plot of docs/performance.md from the JSON in results/."""

import json
import re
from pathlib import Path

import measure

DOCS = Path(__file__).parents[1] / "docs"
TABLE = re.compile(r"(<!-- results: (\w+) -->\n\n)(?:\|.*\n)*")


def rows_of(name):
    return json.loads((measure.RESULTS / f"{name}.json").read_text())


def with_tables(page):
    """The page with the table under each of its markers made anew."""
    return TABLE.sub(lambda found: found[1] + measure.as_table(rows_of(found[2])), page)


def draw(rows, path):
    from matplotlib.figure import Figure

    figure = Figure((8.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, marker in zip(dict.fromkeys(row["solver"] for row in rows), "oPsXD^v"):
        points = [(row["error"], row["seconds"]) for row in rows if row["solver"] == name]
        axes.loglog(*zip(*points), marker=marker, ms=4, label=name)
    axes.set(
        xlabel="largest error", ylabel="seconds on one core", title="Poisson's equation on a cube"
    )
    axes.invert_xaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right upper")
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    page = DOCS / "performance.md"
    page.write_text(with_tables(page.read_text()))
    draw(rows_of("compare"), DOCS / "compare.png")
