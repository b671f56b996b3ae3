"""`df2m life-table`. The example of docs/mortality.md runs a real fit; here the paths are known."""

import io
import sys
from pathlib import Path
from types import SimpleNamespace

import jax
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import df2m_jax as df2m
from df2m_jax.workflows.frames import Request
from tests.fixtures import deaths
from tests.fixtures.death_rates import falling, paths_of

PANEL = falling()
PAST = PANEL.select(periods=(None, 2009))


@pytest.fixture
def table(run, monkeypatch):
    def sample(key, model, horizon, covariates, draws):
        return paths_of(PANEL.select(periods=(2010, 2009 + horizon), grid=(0, model[-1])), draws)

    def outlook(request, fit):
        return SimpleNamespace(model=request.source.grid, covariates=None)

    monkeypatch.setattr(Request, "outlook", outlook)
    monkeypatch.setattr(df2m, "sample", sample)
    index = pd.MultiIndex.from_product(
        [PAST.periods, PAST.series, PAST.grid_labels], names=["Year", "Sex", "Age"]
    )
    pd.DataFrame({"mx": PAST.values.ravel()}, index).to_csv("rates.csv")

    def invoke(*options):
        result = run("life-table", "rates.csv", *options)
        return pd.read_csv(io.StringIO(result.stdout)), result.stderr

    return invoke


def test_observed_years_need_no_fit(table):
    frame, messages = table("--abridged", "--interest", "0.03")
    expected = df2m.life_table(PAST)
    assert list(frame)[:4] == ["period", "series", "age", "mx"]
    assert_allclose(frame["ex"], expected.abridged().ex.ravel(), rtol=1e-5)
    annuities = frame.query("age == 65")["annuity"]
    assert_allclose(annuities, expected.annuity(65, 0.03).values.ravel(), rtol=1e-5)
    assert f"{expected.ex[-1, 1, 0]:.2f}" in messages


def test_the_terms_of_an_annuity_and_the_sex_are_those_of_python(table, run):
    terms = "--term", "10", "--deferred", "2.5", "--payments-per-year", "12", "--arrears"
    frame, _ = table("--age", "0", "--interest", "0.03", "--sex", "total", *terms)
    expected = df2m.life_table(PAST, sex="total")
    annuity = expected.annuity(0, 0.03, term=10, deferred=2.5, payments_per_year=12, due=False)
    assert_allclose(frame["annuity"], annuity.values.ravel(), rtol=1e-5)
    assert_allclose(frame["ax"], expected.ax[..., 0].ravel(), rtol=1e-5)
    assert "--interest" in run("life-table", "rates.csv", "--term", "10", status=1).stderr


def test_a_forecast_has_intervals(table):
    frame, _ = table("--horizon", "3", "--age", "0", "--level", "0.8", "--draws", "21")
    expected = df2m.life_table(paths_of(PANEL.select(periods=(2010, 2012)), 21)).life_expectancy()
    assert frame["period"].tolist() == [2010, 2010, 2011, 2011, 2012, 2012]
    assert_allclose(frame["ex_upper"], expected.interval(0.8)[1].ravel(), rtol=1e-5)


def test_a_cohort_is_forecast_as_far_as_it_needs(table):
    frame, _ = table("--cohort", "1940", "--age", "65", "--interest", "0.02", "--draws", "21")
    expected = df2m.life_table(PANEL.select(periods=(None, 2040)), cohort=1940).annuity(65, 0.02)
    assert_allclose(frame["annuity"], expected.values[0], rtol=1e-5)
    assert (frame["annuity_lower"] < frame["annuity"]).all() and set(frame["cohort"]) == {1940}


def test_a_cohort_is_followed_past_the_last_closed_age(table):
    frame, _ = table("--cohort", "1940", "--grid-end", "89", "--age", "65", "--draws", "21")
    expected = df2m.life_table(PANEL.select(periods=(None, 2040), grid=(0, 89)), cohort=1940)
    assert_allclose(frame["ex"], expected.ex[0, :, 65], rtol=1e-5)


@pytest.mark.slow
def test_a_basis_gives_projected_tables_improvements_and_deaths_as_in_python(run):
    panel = deaths.panel(with_exposures=False)
    cells = pd.MultiIndex.from_product(
        [panel.periods, panel.series, panel.grid_labels], names=["Year", "Sex", "Age"]
    )
    pd.DataFrame({"mx": panel.values.ravel()}, cells).to_csv("rates.csv")
    members = pd.DataFrame({"sex": ["F", "M"], "age": [70, 80], "exposure": [900, 400]})
    members.to_csv("members.csv", index=False)
    options = "rates.csv --encoder none --improvement 0.01 --half-life 2 --weight 2018=0.5"
    basis = options.split()
    config = df2m.Config(encoder=None, improvement=0.01, half_life=2, weights={2018: 0.5})
    key = jax.random.key(0)
    model = df2m.fit(key, df2m.read("rates.csv"), config)
    expected = df2m.life_table(df2m.sample(key, model, 50, draws=21))

    said = run("life-table", *basis, "--draws", "21", "--age", "65", "--out", "t.xlsx").stderr
    sheets = pd.read_excel("t.xlsx", sheet_name=None)
    assert_allclose(sheets["Life tables"]["ex"], expected.to_frame().query("age == 65")["ex"], 1e-4)
    assert list(sheets["Basis"].itertuples(False, None))[:6] == df2m.basis(model).rows()
    assert "1% a year (as set)" in said and "2018 has 0.5" in said

    written = pd.read_csv(io.StringIO(run("improvements", *basis).stdout))
    assert_allclose(written["improvement"], df2m.improvements(model, 50).values.ravel(), atol=1e-5)

    ahead = "--portfolio", "members.csv", "--horizon", "50", "--draws", "21"
    written = pd.read_csv(io.StringIO(run("deaths", *basis, *ahead).stdout))
    assert_allclose(written["expected"], expected.expected_deaths(members)["expected"], 1e-4)

    run("report", *basis, "--horizon", "50", "--origins", "0")
    page = Path("report.html").read_text("utf-8")
    assert page.count('alt="Improvements"') == 2 and "halves every 2 years (as set)" in page


def test_fertility_is_summed(run):
    rows = [(year, age, 50) for year in (2000, 2001) for age in range(15, 50)]
    pd.DataFrame(rows, columns=["year", "age", "ASFR"]).to_csv("births.csv", index=False)
    written = run("life-table", "births.csv", "--fertility").stdout
    assert_allclose(pd.read_csv(io.StringIO(written))["value"], 1.75)


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("meters.csv --horizon 5", 1, "ages in years"),
        ("rates.csv --cohort 1950 --horizon 5", 1, "takes --horizon 41"),
        ("rates.csv --cohort 9999", 1, "earlier year of birth"),
        ("rates.csv --fertility", 1, "These are death rates"),
        ("rates.csv --abridged --age 67", 1, "no row for --age 67"),
        ("rates.csv --fertility --abridged", 1, "--abridged does not apply"),
        ("rates.csv --horizon 1000", 1, "Give at most 200"),
        ("rates.csv --improvement 1.5", 2, "0.015 for 1.5%"),
        ("rates.csv --weight 2005", 2, "YEAR=WEIGHT"),
        ("rates.csv --weight 2005=0 --weight 2005=1", 2, "twice"),
        ("rates.csv --interest 3", 2, "0.03"),
    ],
)
def test_mistakes_are_named(table, run, arguments, status, message):
    assert message in run("life-table", *arguments.split(), status=status).stderr


def test_a_missing_optional_package_is_named(run, monkeypatch):
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    result = run("backtest", "meters.csv", "--baseline", "lightgbm", status=1)
    assert "df2m_jax[lightgbm]" in result.stderr
