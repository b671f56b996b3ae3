"""The Python examples of the documentation run, and its references are complete."""

import ast
import re
import shlex
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import typer
from typer.testing import CliRunner

import df2m_jax as df2m
from df2m_jax.cli import app, runtime
from tests.fixtures import samples

ROOT = Path(__file__).parents[1]
GUIDES = [
    "mortality",
    "meters",
    "daily-job",
    "from-statsforecast",
    "from-stmomo",
    "embedding",
    "researchers",
    "reading",
    "model-files",
]
YEARS, AGES = np.arange(1975, 2003), np.arange(0, 96, 5)
"""Just what the examples select, so that a selection and the whole file share a program."""


def write_mortality(name, title, values):
    """A table as the mortality databases write them."""
    rows = [
        f"{year} {age}{'+' * (age == AGES[-1].item())} " + " ".join(map(str, values[t, :, u]))
        for t, year in enumerate(YEARS)
        for u, age in enumerate(AGES.tolist())
    ]
    Path(name).write_text("\n".join([f"Japan, {title}", "", "Year Age Female Male Total", *rows]))


@pytest.fixture
def users_files(tmp_path, monkeypatch):
    """The files that the guides expect their reader to have."""
    monkeypatch.chdir(tmp_path)
    noise = 0.03 * np.random.default_rng(0).normal(size=(len(YEARS), 3, len(AGES)))
    rates = np.exp(-9 + 0.08 * AGES - 0.02 * (YEARS - 1970)[:, None, None] + noise)
    write_mortality("JMD.Mx_1x1.txt", "Death rates (period 1x1)", rates)
    write_mortality("Deaths_1x1.txt", "Deaths (period 1x1)", 1e5 * rates)
    write_mortality("Exposures_1x1.txt", "Exposures (period 1x1)", 1e5 + 0 * rates)
    samples.write_readings("meters.csv", samples.DAYS + 2, ["A", "B", "C"])
    export = pd.read_csv("meters.csv")
    export.assign(temperature=export.index % 24, holiday=False).to_csv("export.csv", index=False)
    samples.write_heat("temperature.csv")
    df2m.save("model.df2m", samples.model())
    yield
    plt.close("all")


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", (ROOT / page).read_text("utf-8"), re.M | re.S)


def run_python(page):
    """Run a page's examples in order, and return the names that they define."""
    names, examples = {}, blocks(page, "python")
    assert examples, f"{page} has no Python example."
    for number, example in enumerate(examples, 1):
        exec(compile(example, f"{page}, example {number}", "exec"), names)
    return names


def command_lines(page):
    """The words of each line of a page's shell examples."""
    lines = "".join(blocks(page, "sh")).splitlines()
    return [words for line in lines if (words := shlex.split(line, comments=True))]


def test_the_readme_runs_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(runtime, "prepare", lambda *_, **__: None)
    run_python("README.md")
    for program, *arguments in command_lines("README.md"):
        if program == "make":
            assert f"\n{arguments[0]}:" in (ROOT / "Makefile").read_text("utf-8")
        else:
            result = CliRunner().invoke(app, arguments, catch_exceptions=False)
            assert (program, result.exit_code) == ("df2m", 0), result.output
    assert len(pd.read_csv("next.csv")) == 3 * 72


def test_the_first_forecast_runs_in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_python("docs/index.md")
    plt.close("all")


@pytest.mark.parametrize(
    "guide", [pytest.param(g, marks=[pytest.mark.slow] * (g == "researchers")) for g in GUIDES]
)
def test_the_examples_run(guide, users_files):
    names = run_python(f"docs/{guide}.md")
    if guide == "embedding":
        check_that_a_failed_panel_spoils_no_other(names["fit_each"], names["panels"])


def check_that_a_failed_panel_spoils_no_other(fit_each, panels):
    """Here, because the example has just compiled the batched fit."""
    keys = jax.random.split(jax.random.key(0), 2)
    sound, spoilt = fit_each(keys, panels), fit_each(keys, panels.at[1, 5, 1, 1].set(np.inf))
    np.testing.assert_array_equal(spoilt.status == df2m.Status.NON_FINITE, [False, True])
    np.testing.assert_allclose(
        spoilt.factor.state.factors[0], sound.factor.state.factors[0], atol=1e-4
    )


def test_every_public_name_is_documented():
    text = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in df2m.__all__ if f"`{name}`" not in text] == []
    # The site's reference leaves out whatever has no docstring.
    for module in (df2m, df2m.baselines, df2m.plots, df2m.terms):
        assert [name for name in module.__all__ if not getattr(module, name).__doc__] == []
    assert [name for name in vars(df2m.Config()) if f"{name}:" not in df2m.Config.__doc__] == []


def test_every_kind_of_note_is_documented():
    places, kinds = {"Note": 1, "on_series": 0}, set()
    for file in (ROOT / "df2m_jax").rglob("*.py"):
        for call in ast.walk(ast.parse(file.read_text("utf-8"))):
            if (
                isinstance(call, ast.Call)
                and (at := places.get(ast.unparse(call.func))) is not None
            ):
                kinds |= {
                    kind.value for kind in call.args[at:][:1] if isinstance(kind, ast.Constant)
                }
    text = (ROOT / "docs/daily-job.md").read_text("utf-8")
    assert "silent" in kinds and [kind for kind in kinds if f"`{kind}`" not in text] == []


def test_the_documented_flags_are_those_of_the_commands():
    commands = typer.main.get_command(app).commands
    flags = {
        name: {flag for option in command.params for flag in option.opts + option.secondary_opts}
        for name, command in commands.items()
    }
    known = set().union(*flags.values(), ["--help"])
    for page in ["README.md", "docs/commands.md", *(f"docs/{guide}.md" for guide in GUIDES)]:
        assert set(re.findall(r"--[a-z][a-z-]+", (ROOT / page).read_text("utf-8"))) <= known, page
        for program, name, *words in command_lines(page):
            if program == "df2m":
                assert {word for word in words if word.startswith("--")} <= flags[name], page
    # The site's tables of options come from the help.
    assert all(option.help for command in commands.values() for option in command.params)


def test_the_links_of_the_readme_lead_somewhere():
    """`make docs` checks those of the other pages."""
    links = re.findall(r"\]\((docs/[^)#]+)#?([^)]*)\)", (ROOT / "README.md").read_text("utf-8"))
    assert links
    for page, anchor in links:
        headings = re.findall(r"^#+ (.*)", (ROOT / page).read_text("utf-8"), re.M)
        anchors = [
            re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
        ]
        assert not anchor or anchor in anchors, f"{page} has no heading for #{anchor}."
