"""`df2m fit` and `df2m forecast`."""

from pathlib import Path
from typing import Annotated

import typer

import df2m_jax as df2m
from df2m_jax.cli import outputs, runtime, summaries
from df2m_jax.cli.inputs import Inputs
from df2m_jax.cli.options import (
    CovariateFile,
    Files,
    FilesOrModel,
    Horizon,
    Level,
    Reading,
    Seed,
    Selection,
    Settings,
)
from df2m_jax.cli.steps import fitted, forecasted
from df2m_jax.cli.terminal import columns, progress, say, show


def fit(
    files: Files,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The model to write, as NAME.df2m.")],
    selection: Selection,
    settings: Settings,
    table: CovariateFile,
    reading: Reading,
    seed: Seed = 0,
) -> None:
    """Fit the model to data files and save it."""
    inputs = Inputs(files, reading, selection, table)
    outputs.check(out, inputs.paths)
    panel = inputs.panel()
    runtime.prepare(panel.values.size)
    with progress(1) as begin:
        model = fitted(panel, settings, seed, begin)
    df2m.save(out, model)
    show(columns(summaries.of_fit(vars(model.config), vars(model)), left=2))
    say(f"Saved the model to {out}.")


def forecast(
    files: FilesOrModel,
    selection: Selection,
    settings: Settings,
    table: CovariateFile,
    reading: Reading,
    horizon: Horizon = 1,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A .csv or .parquet file; by default standard output."),
    ] = None,
    level: Level = 0.9,
    median: Annotated[bool, typer.Option("--median", help="Add a column of medians.")] = False,
    seed: Seed = 0,
) -> None:
    """Forecast from data files or a saved model.

    Writes the columns period, series, grid, mean, lower and upper, in the units of the data.
    """
    inputs = Inputs(files, reading, selection, table)
    outputs.check_table(out, inputs.paths)
    if inputs.is_model:
        model, future = inputs.model_and_future(horizon, settings)
        panel = None
    else:
        panel, future = inputs.panel_and_future(horizon)
        runtime.prepare(panel.values.size)
    with progress(1 if panel is None else 2) as begin:
        if panel is not None:
            model = fitted(panel, settings, seed, begin)
        begin("Forecasting")
        result = forecasted(model, horizon, future, seed)
    wanted = ["period", "series", "grid", "mean", "lower", "upper", *["median"] * median]
    outputs.write_table(result.to_frame(level)[wanted], out)
