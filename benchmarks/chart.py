"""python -m benchmarks.chart: draw the first table of docs/performance.md."""

import re
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).parent.parent / "docs"
ROW = re.compile(r"^\| ([^|]+) \| ([^|]+) \| ([\d.]+) / ([\d.]+) \|$", re.MULTILINE)


def main() -> None:
    section = (DOCS / "performance.md").read_text().split("\n## ")[1]
    work, peers, *ratios = zip(*ROW.findall(section), strict=True)
    figure, axes = plt.subplots(figsize=(9, 0.9 + 0.3 * len(work)), layout="constrained")
    for values, marker, label in zip(ratios, "oD", ("JAX 0.10.2", "JAX 0.12.1"), strict=True):
        axes.plot([*map(float, values)], range(len(work)), marker, label=label, alpha=0.8)
    labels = [f"{a}  |  {b}".replace("`", "") for a, b in zip(work, peers, strict=True)]
    axes.set_yticks(range(len(work)), labels, fontsize=9)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="Times as fast as the peer")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(DOCS / "pictures/speed.png", dpi=110)


if __name__ == "__main__":
    main()
