"""Rebuild every table and the figure of docs/experiments.md."""

import argparse
import os
from pathlib import Path

from experiments import accuracy, datasets, figure, methods, study


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help="a folder of .npz panels")
    parser.add_argument("--quick", action="store_true", help="every row, on a reduced problem")
    parser.add_argument("--out", type=Path, default=Path("results"), help="where results are kept")
    options = parser.parse_args()
    panels, seeds, kept = datasets.chosen(options.data), 3, options.out / "cells"
    if options.quick:
        panels, seeds = [panel.reduced() for panel in panels], 1
        os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    papers = methods.papers_panels(panels)
    sections = (
        accuracy.tables(accuracy.measure(panels, seeds, kept, options.quick)),
        figure.draw(papers, kept, options.out / "figure.png"),
        study.tables(seeds, kept, options.quick),
    )
    (options.out / "tables.md").write_text("\n".join(sections), encoding="utf-8")
    print(*sections, sep="\n")


if __name__ == "__main__":
    main()
