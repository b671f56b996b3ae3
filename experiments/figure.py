"""The paper's figure: curves, the largest factor and the temporal covariance of each panel."""

import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from experiments import cells
from experiments.datasets import Dataset
from experiments.markdown import table


def structure(dataset: Dataset) -> dict[str, Any]:
    """What DF²M-GRU finds in the whole panel."""
    import jax

    import df2m_jax as df2m

    with warnings.catch_warnings(action="ignore"):
        model = df2m.fit(jax.random.key(0), dataset.y, df2m.Config.paper("gru"), dataset.grid)
    found = jax.device_get(df2m.explain(model))
    return {
        "factor": found.factors[:, 0].tolist(),
        "covariance": found.temporal_covariance.tolist(),
        "active": int(model.active_factors),
        "included": float((found.inclusion[:, found.active] > 0.5).mean()),
        "explained": float(found.variance_explained[0]),
    }


def draw(panels: Sequence[Dataset], folder: Path, path: Path) -> str:
    """Save the figure, and return the table that goes with it."""
    from matplotlib import colormaps
    from matplotlib.figure import Figure

    results = [found for (found,) in cells.run([[(structure, (p,))] for p in panels], folder)]
    figure = Figure(figsize=(3 * len(panels), 7.5), layout="constrained")
    columns, rows = figure.subplots(3, len(panels), squeeze=False).T, []
    for (top, middle, bottom), panel, found in zip(columns, panels, results, strict=True):
        colours = colormaps["coolwarm"](np.linspace(0, 1, len(panel.y)))
        for axes, curves in ((top, panel.y[:, 0]), (middle, np.array(found["factor"]))):
            axes.set_prop_cycle(color=colours)
            axes.plot(panel.grid, curves.T, linewidth=0.7)
        covariance = np.array(found["covariance"])
        scale = np.sqrt(np.diag(covariance))
        correlation = covariance / np.outer(scale, scale)
        # The white term on the diagonal would otherwise take up the whole colour range.
        bottom.imshow(covariance, vmax=np.triu(covariance, 1).max())
        top.set_title(panel.name)
        lags = (f"{np.diag(correlation, lag).mean():.2f}" for lag in (1, 3, 7))
        shares = (f"{found[share]:.0%}" for share in ("included", "explained"))
        rows.append([panel.name, found["active"], *shares, " / ".join(lags)])
    for axes, label in zip(columns[0], ("First series", "Largest factor", "Σ_X"), strict=True):
        axes.set_ylabel(label)
    figure.savefig(path, dpi=80)
    header = ["Panel", "Active factors", "Loadings included", "Largest factor's variance"]
    return "### What DF2M-GRU finds\n\n" + table([*header, "Correlation at lags 1 / 3 / 7"], rows)
