import base64
import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import jax
import numpy as np
import pytest

import df2m_jax as df2m
from tests.fixtures import samples
from tests.fixtures.samples import HORIZON, NAMES


def test_the_page_stands_alone_and_holds_the_forecast(run):
    run("report", "meters.csv", "--transform", "log")
    page = Path("report.html").read_text("utf-8")
    assert "<b>" not in page and not re.search(r'(src|href)="(?!data:)', page)
    for picture in ("Factor 1", "Loadings", "Temporal covariance", "Backtest errors by origin"):
        assert f'alt="{picture}"' in page
    data = json.loads(re.search(r'application/json">(.*?)</script>', page)[1])
    median = np.frombuffer(base64.b64decode(data["arrays"]["median"]), "<f4")
    expected = df2m.forecast(jax.random.key(0), samples.model(), HORIZON).median
    assert tuple(data["series"]) == NAMES
    np.testing.assert_allclose(median, expected.ravel(), rtol=1e-4)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_reader_picks_a_series_in_a_browser(run, tmp_path):
    df2m.save("model.df2m", samples.model())
    run("report", "model.df2m")
    with Path("report.html").open("a") as page:
        page.write("<script>byId('find').value = 'COST';")
        page.write("byId('find').dispatchEvent(new Event('input'));</script>")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = ["chromium", *(f"--{flag}" for flag in flags.split()), f"--user-data-dir={tmp_path}"]
    shown = subprocess.run(
        [*command, (tmp_path / "report.html").as_uri()], capture_output=True, check=True, timeout=90
    ).stdout.decode()
    assert html.unescape(re.search(r'<h2 id="name">(.*?)</h2>', shown)[1]) == NAMES[2]
    assert len(re.findall(r'<path class="median" d="M[\d.,hL]+"', shown)) == HORIZON + 1
