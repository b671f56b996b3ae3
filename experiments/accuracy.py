"""The paper's tables of errors, with the comparisons that it left out."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from df2m_jax.evaluation.significance import diebold_mariano
from experiments import cells, methods
from experiments.datasets import HORIZON, Dataset
from experiments.markdown import by_horizon, table
from experiments.methods import CLASSICAL, DEFAULT, NETWORKS, PAPER, SIMPLE

Results = dict[tuple[str, str], list[dict[str, Any]]]
"""Scores for each seed, by method and panel."""

PUBLISHED = {
    "japan": {"LIN": 0.58, "LSTM": 0.73, "GRU": 0.48, "ATTN": 0.26, "Deep network": 0.93},
    "london": {"LIN": 0.82, "LSTM": 0.65, "Deep network": 1.13},
    "countries": {"LIN": 0.54, "LSTM": 0.53, "GRU": 0.58, "ATTN": 0.41, "Deep network": 0.94},
    "stocks": {"LIN": 0.72, "LSTM": 0.58, "GRU": 0.24, "ATTN": 1.03, "Deep network": 1.02},
}
"""DF²M's MSPE over the network's in the paper, summed over horizons. Misprints are left out."""


def measure(panels: Sequence[Dataset], seeds: int, folder: Path, quick: bool) -> Results:
    """The slow rows run on the paper's panels, and the others on all."""
    papers = methods.papers_panels(panels)
    groups = []
    for name in (*PAPER[::-1], DEFAULT, *CLASSICAL[::-1], *SIMPLE):
        chosen = [
            p
            for p in (papers if name in (*PAPER, "AutoETS") else panels)
            if methods.applies(name, p)
        ]
        repeats = range(seeds if name in methods.RANDOM else 1)
        by_panel = [[(methods.score, (name, panel, seed)) for seed in repeats] for panel in chosen]
        groups += [[cell for group in by_panel for cell in group]] if quick else by_panel
    results: Results = {}
    for group, scores in zip(groups, cells.run(groups, folder), strict=True):
        for (_, (name, panel, _)), score in zip(group, scores, strict=True):
            results.setdefault((name, panel.name), []).append(score)
    return results


def tables(results: Results) -> str:
    panels = list(dict.fromkeys(panel for name, panel in results if name == DEFAULT))
    papers = [panel for panel in panels if (PAPER[0], panel) in results]

    def by_seed(name: str, panel: str, score: str = "mspe") -> np.ndarray:
        return np.array([run[score] for run in results[name, panel]])

    def best(names: Sequence[str], panel: str) -> str:
        present = [name for name in names if (name, panel) in results]
        return min(present, key=lambda name: by_seed(name, panel).mean())

    def grid(names: Sequence[str], columns: Sequence[str], cell: Callable[[str, str], str]) -> str:
        rows = [[n, *(cell(n, p) if (n, p) in results else "" for p in columns)] for n in names]
        return table(["Method", *columns], rows)

    def relative(name: str, panel: str) -> np.ndarray:
        return by_seed(name, panel).mean(1) / by_seed(best(SIMPLE, panel), panel).mean()

    def with_spread(name: str, panel: str) -> str:
        ratios = relative(name, panel)
        return f"{ratios.mean():.3f}" + (f" ± {ratios.std(ddof=1):.3f}" if len(ratios) > 1 else "")

    def scaled(score: str, factor: int) -> str:
        names = (*PAPER, DEFAULT, *CLASSICAL)
        return grid(names, papers, lambda n, p: by_horizon(factor * by_seed(n, p, score).mean(0)))

    def versus(name: str, rival: str, panel: str) -> str:
        ours, theirs = (by_seed(n, panel, "mspe_by_origin").mean(0) for n in (name, rival))
        p_value = diebold_mariano(ours.mean(1), theirs.mean(1), HORIZON).p_value
        verdict = "p < 0.01" if p_value < 0.01 else f"p = {p_value:.2f}"
        return f"{by_seed(name, panel).mean() / by_seed(rival, panel).mean():.2f}, {verdict}"

    def against_network(network: str, panel: str) -> str:
        ours = best(PAPER[: len(NETWORKS)], panel) if network not in NETWORKS else f"DF2M-{network}"
        published = PUBLISHED.get(panel, {}).get(network)
        return versus(ours, network, panel) + (f" (paper {published:.2f})" if published else "")

    rivals = {panel: best((*PAPER, *CLASSICAL, *SIMPLE), panel) for panel in panels}
    overall = np.exp(np.mean([np.log(relative(DEFAULT, panel).mean()) for panel in panels]))
    default = [
        ["Best simple baseline", *(best(SIMPLE, panel) for panel in panels)],
        ["90% interval holds", *(f"{by_seed(DEFAULT, p, 'coverage').mean():.1%}" for p in panels)],
        ["Best other method", *rivals.values()],
        ["Default over it", *(versus(DEFAULT, rivals[panel], panel) for panel in panels)],
    ]
    horizons = " / ".join(map(str, range(1, HORIZON + 1)))
    sections = {
        "MSPE over that of the best simple baseline": grid(
            (DEFAULT, *PAPER, *CLASSICAL), panels, with_spread
        )
        + f"\nThe default's geometric mean is {overall:.3f}.\n",
        "The default model against the rest": table(["", *panels], default),
        "DF²M's MSPE over its network's": grid(PAPER[len(NETWORKS) :], papers, against_network),
        f"MSPE x 100 at horizons {horizons}": scaled("mspe", 100),
        f"MAPE x 10 at horizons {horizons}": scaled("mape", 10),
        "Standard deviation of MSPE x 100 across origins": scaled("mspe_std", 100),
        "Standard deviation of MAPE x 10 across origins": scaled("mape_std", 10),
    }
    return "\n".join(f"### {title}\n\n{body}" for title, body in sections.items())
