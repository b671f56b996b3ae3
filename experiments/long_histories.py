"""Long daily histories, hourly covariates and prices: the first tables of docs/accuracy.md."""

import argparse
import sys
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.markdown import table

LEVEL = 0.9
PRICE_DAYS = 728
"""The test period of Lago, Marcjasz, De Schutter and Weron (2021): each market's last two years."""
PRICE_WINDOW = 1456
"""Four years: the longest window of their ensembles."""
ENSEMBLES = {"DNN ensemble": "dnn_ensemble", "LEAR ensemble": "lear_ensemble"}


class Job(NamedTuple):
    name: str
    y: np.ndarray
    covariates: np.ndarray | None
    season: int | None
    origins: range
    window: int
    horizon: int


def days_ahead(name: str, y: np.ndarray, covariates: Any, season: int | None) -> Job:
    """Three days ahead, from every 15th day of the last year."""
    origins = range(len(y) - 363, len(y) - 3, 15)
    return Job(name, y, covariates, season, origins, min(728, origins[0]), 3)


def jobs(folder: Path | None) -> list[Job]:
    """Auckland, and each `.npz` with `y` and `season`. Those with `dnn_ensemble` are markets."""
    from df2m_jax.io.auckland import load_auckland

    counts = load_auckland().select(periods=(None, "2025")).transformed().astype(np.float32)
    found = [days_ahead("auckland", counts, None, 7)]
    for path in sorted(folder.glob("*.npz")) if folder else []:
        saved = np.load(path)
        if "y" not in saved or "season" not in saved:
            continue
        y, known, season = saved["y"], saved.get("covariates"), int(saved["season"]) or None
        found.append(days_ahead(path.stem, y, None, season))
        if known is not None:
            found.append(days_ahead(f"{path.stem}+covariates", y, known, season))
        if "dnn_ensemble" in saved:
            origins = range(len(y) - PRICE_DAYS, len(y), 8)
            found.append(Job(f"{path.stem}+market", y, known, season, origins, PRICE_WINDOW, 1))
    return found


def without_networks(model: Any) -> Any:
    """The regression is fitted before the networks, so leaving them out needs no second fit."""
    parameters, none = model.mean.parameters, 0 * model.deep_weight
    silent = parameters.networks._replace(weight=none, shape_weight=none)
    return model.replace(mean=model.mean.replace(parameters=parameters._replace(networks=silent)))


def _forecasts(job: Job, origin: int) -> tuple[np.ndarray, np.ndarray]:
    """The point forecast with and without the networks, its interval, and that of each total."""
    import jax

    import df2m_jax as df2m

    past, future = slice(origin - job.window, origin), slice(origin, origin + job.horizon)
    known, ahead = (None if job.covariates is None else job.covariates[s] for s in (past, future))
    key, config = jax.random.key(0), df2m.Config(season=job.season)
    with warnings.catch_warnings(action="ignore"):
        model: Any = df2m.fit(jax.random.key(origin), job.y[past], config, covariates=known)
    shallow = without_networks(model)
    full, linear = (df2m.forecast(key, m, job.horizon, covariates=ahead) for m in (model, shallow))
    totals = np.asarray(df2m.sample(key, model, job.horizon, covariates=ahead)).sum(-1)
    bounds = np.quantile(totals, [(1 - LEVEL) / 2, (1 + LEVEL) / 2], axis=0)
    return np.array(
        [
            *(f.quantile(0.5) if job.horizon == 1 else f.mean for f in (full, linear)),
            *full.interval(LEVEL),
        ]
    ), bounds


def _error(job: Job, forecasts: np.ndarray, truth: np.ndarray) -> float:
    """MAE one day ahead, as in price forecasting. Otherwise MSPE, in each series' own spread."""
    if job.horizon == 1:
        return float(np.nanmean(np.abs(forecasts - truth)))
    spread = np.nanstd(job.y[: job.origins[0]], (0, 2))[:, None]
    return float(np.nanmean(((forecasts - truth) / spread) ** 2))


def _held(bounds: np.ndarray, truth: np.ndarray) -> str:
    return f"{((bounds[0] <= truth) & (truth <= bounds[1]))[np.isfinite(truth)].mean():.1%}"


def _peer_errors(job: Job, truth: np.ndarray) -> list[float]:
    """The ridge autoregression and LightGBM of `baselines`, refitted at every origin."""
    import jax

    import df2m_jax as df2m

    rows, errors = slice(job.origins[0] - job.window, job.origins[-1] + job.horizon), []
    known = None if job.covariates is None else job.covariates[rows]
    for peer in (df2m.baselines.Ridge(job.season), df2m.baselines.LightGBM(job.season)):
        settings = job.y[rows], peer, job.window, job.horizon
        with warnings.catch_warnings(action="ignore"):
            report = df2m.backtest(
                jax.random.key(0), *settings, step=job.origins.step, covariates=known
            )
        errors.append(_error(job, np.asarray(report.mean), truth))
    return errors


def row(job: Job, peers: bool) -> list[str]:
    results = zip(*(_forecasts(job, origin) for origin in job.origins), strict=True)
    (full, linear, *cells), totals = (np.stack(arrays, 1) for arrays in results)
    truth = np.stack([job.y[origin : origin + job.horizon] for origin in job.origins])
    errors = [_error(job, full, truth), _error(job, linear, truth)]
    errors += _peer_errors(job, truth) if peers else []
    held = _held(np.array(cells), truth), _held(totals, truth.sum(-1))
    return [job.name, *held, *(f"{error:.4f}" for error in errors)]


def market_row(path: Path, refit_every: int) -> list[str]:
    """Every day of the test period, beside the published forecasts in the same file.

    As in their paper, a day's loss is its mean absolute error. Here the test is two-sided.
    """
    import jax

    import df2m_jax as df2m
    from df2m_jax.evaluation.significance import diebold_mariano

    saved, days = np.load(path), slice(-PRICE_WINDOW - PRICE_DAYS, None)
    report = df2m.backtest(
        jax.random.key(0),
        saved["y"][days],
        df2m.Config(season=int(saved["season"]) or None),
        PRICE_WINDOW,
        refit_every=refit_every,
        covariates=saved["covariates"][days],
        progress=lambda done, days: print(f"{path.stem}: day {done} of {days}", file=sys.stderr),
    )

    def daily_errors(forecasts: np.ndarray) -> np.ndarray:
        return np.nanmean(np.abs(forecasts[-PRICE_DAYS:] - saved["y"][-PRICE_DAYS:]), (1, 2))

    ours = daily_errors(
        np.asarray(df2m.Forecast(report.mean, report.std, report.knots).quantile(0.5)[:, 0])
    )
    cells = [path.stem, f"{report.coverage(LEVEL)[0]:.1%}", f"{ours.mean():.3f}"]
    for theirs in (daily_errors(saved[name]) for name in ENSEMBLES.values()):
        ratio, p_value = ours.mean() / theirs.mean(), diebold_mariano(ours, theirs).p_value
        cells += [f"{theirs.mean():.3f}", f"{ratio:.3f}", f"{p_value:.2g}"]
    return cells


def markets(folder: Path, names: list[str], refit_every: int) -> str:
    paths = [path for path in sorted(folder.glob("*.npz")) if "dnn_ensemble" in np.load(path)]
    chosen = [path for path in paths if path.stem in (names or [path.stem])]
    header = ["Market", "Cells held", "MAE"]
    header += [title for name in ENSEMBLES for title in (name, "Over it", "p-value")]
    return table(header, [market_row(path, refit_every) for path in chosen])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="such as zones+covariates; by default all")
    parser.add_argument("--data", type=Path, help="a folder of .npz panels")
    parser.add_argument("--peers", action="store_true", help="score Ridge and LightGBM too")
    parser.add_argument(
        "--markets",
        type=int,
        metavar="N",
        help=f"instead, forecast all {PRICE_DAYS} test days of each market, refitting every N days",
    )
    options = parser.parse_args()
    if options.markets is not None:
        if options.data is None:
            parser.error("--markets needs the folder of the markets' files: give --data.")
        print(markets(options.data, options.names, options.markets))
        return
    chosen = [job for job in jobs(options.data) if job.name in (options.names or [job.name])]
    header = ["Panel", "Cells held", "Totals held", "Error", "Without networks"]
    header += ["Ridge", "LightGBM"] if options.peers else []
    print(table(header, [row(job, options.peers) for job in chosen]))


if __name__ == "__main__":
    main()
