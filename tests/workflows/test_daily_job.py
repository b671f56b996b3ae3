"""A nightly job in Python: update from today's frame, forecast, backtest and report."""

import copy
import functools
import io
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import df2m_jax as df2m
from df2m_jax.panel.labelling import window_of
from tests.fixtures import samples
from tests.fixtures.interpreting import interpreted
from tests.fixtures.samples import DAYS, HORIZON, SMALL

KEY, IDS = jax.random.key(0), [7, 10, 42]
TODAY, LAST = pd.Timestamp("2024-02-29"), pd.Timestamp("2024-02-28")
DAY = pd.Timedelta(days=1)


@functools.cache
def export(days=DAYS + 3):
    text = io.StringIO()
    samples.write_readings(text, days, IDS)
    return pd.read_csv(io.StringIO(text.getvalue()), parse_dates=["time"])


def between(first, stop, frame=None):
    frame = export() if frame is None else frame
    return frame[frame.time.between(first, stop, inclusive="left")]


@functools.cache
def model():
    return df2m.fit(KEY, df2m.read(between("2024", TODAY), transform="log"))


def kinds(notes):
    return {note.kind: note.series for note in notes}


def assert_same(one, other):
    assert one.labels == other.labels
    jax.tree.map(assert_array_equal, one, other)


@pytest.mark.parametrize("slide", [False, True])
def test_a_frame_that_overlaps_is_appended_once(slide):
    frame = between(LAST - DAY, TODAY + DAY)
    once = df2m.update(model(), frame, slide=slide)
    plain = df2m.update(model(), samples.readings(DAYS + 1).values[-1:], slide=slide)
    assert_same(once, plain)
    assert "added" in kinds(once.notes) and "refitted" not in kinds(once.notes)
    twice = df2m.update(once, between("2024", TODAY + DAY), slide=slide)
    assert_same(twice, once)
    assert "unchanged" in kinds(twice.notes)


def test_a_revision_gives_the_model_of_the_revised_data(tmp_path):
    frame = between("2024", TODAY).copy()
    is_revised = (frame.meter == 10) & (frame.time.dt.day == 20)
    frame.loc[is_revised, "kwh"] *= 1.2
    frame[is_revised].to_parquet(tmp_path / "corrections.parquet")
    df2m.save(tmp_path / "m.df2m", model())
    revised = df2m.update(df2m.load(tmp_path / "m.df2m"), tmp_path / "corrections.parquet")
    assert kinds(revised.notes)["revised"] == ("10",)
    assert_same(revised, df2m.fit(KEY, df2m.read(frame, transform="log")))
    assert_same(df2m.update(revised, frame), revised)


def test_a_missed_day_is_filled_later():
    skipped = df2m.update(model(), between(TODAY + DAY, TODAY + 2 * DAY))
    assert "missing_periods" in kinds(skipped.notes)
    filled = df2m.update(skipped, between(TODAY, TODAY + DAY))
    assert kinds(filled.notes)["filled"] == ("7", "10", "42")
    assert_allclose(window_of(filled), samples.readings(DAYS + 2).values, rtol=1e-5)


def test_a_day_at_a_coarser_interval_is_named():
    today = between(TODAY, TODAY + DAY)
    updated = df2m.update(model(), today[today.time.dt.hour % 2 == 0], slide=True)
    assert kinds(updated.notes)["changed_interval"] == ("7", "10", "42")


def test_a_new_meter_joins_and_is_learnt_as_its_readings_come():
    frame = between("2024", TODAY + 3 * DAY)
    frame = frame[(frame.meter != 42) | (frame.time >= TODAY)]
    with interpreted():
        two = df2m.fit(KEY, df2m.read(between("2024", TODAY, frame), transform="log"), SMALL)
    three = df2m.update(two, between(TODAY, TODAY + DAY, frame))
    assert {"new_series": ("42",), "few_values": ("42",)}.items() <= kinds(three.notes).items()
    three = df2m.update(three, between(TODAY, TODAY + 2 * DAY, frame))
    assert "refitted" in kinds(three.notes)
    ahead = df2m.forecast_frame(KEY, three, steps=72, keep_id_type=True)
    assert ahead["series"].dtype == "int64" and ahead["series"].unique().tolist() == IDS
    assert 400 < ahead["mean"][ahead["series"] == 42].mean() < 1200


@pytest.mark.slow
def test_covariates_come_with_the_frame_or_in_a_frame_of_their_own():
    past, days = samples.model_with_covariates(), samples.readings(60).periods
    heat = pd.DataFrame({"date": days, "heat": samples.heat()})
    today = between(LAST, TODAY + DAY)
    today = today.assign(meter=today.meter.map(dict(zip(IDS, samples.NAMES, strict=True))))
    beside = today.assign(heat=samples.heat()[DAYS - 1 + (today.time >= TODAY)])
    updated = df2m.update(past, today, covariates=heat)
    assert "refitted" not in kinds(updated.notes)
    assert_same(df2m.update(past, beside), updated)
    with pytest.raises(ValueError, match=r"model uses covariates.*heat.*covariates="):
        df2m.update(past, today)
    corrected = df2m.update(past, today, covariates=heat.assign(heat=heat.heat + 1))
    assert "revised" in kinds(corrected.notes)

    future = heat[DAYS:][:HORIZON]
    wanted = df2m.forecast(KEY, past, HORIZON, covariates=future[["heat"]]).mean.ravel()
    found = df2m.forecast_frame(KEY, past, horizon=HORIZON, covariates=future)
    assert_allclose(found["mean"], wanted, rtol=1e-5)
    frame = between("2024", TODAY)
    frame = frame.assign(heat=samples.heat()[frame.time.dt.day - 1])
    found = df2m.forecast_frame(
        KEY, frame, horizon=HORIZON, covariates=future, config=SMALL, transform="log"
    )
    assert_allclose(found["mean"], wanted, rtol=1e-3)


def test_a_series_with_no_values_is_blank_and_in_no_total_and_a_silent_one_is_named():
    values = samples.readings().values.copy()
    values[:, 2], values[-9:, 0] = np.nan, np.nan
    fitted = df2m.fit(KEY, df2m.Panel(values, range(DAYS), "abc", season=7))
    assert kinds(fitted.notes) == {"no_values": ("c",), "silent": ("a",)}
    result = df2m.forecast(KEY, fitted, HORIZON)
    assert result.notes == result.to_frame().attrs["notes"] == fitted.notes
    cells = df2m.forecast_frame(KEY, fitted, horizon=HORIZON)
    assert_array_equal(cells["mean"].isna(), cells["series"] == "c")
    total = df2m.forecast_frame(KEY, fitted, horizon=HORIZON, total="series")
    assert_allclose(total["mean"].sum(), cells["mean"].sum(), rtol=1e-5)


def test_a_note_is_text_that_keeps_its_kind_and_series():
    note = df2m.Note("Mind the gap.", "silent", [7])
    for same in (pickle.loads(pickle.dumps(note)), copy.deepcopy(note)):
        assert (same, same.kind, same.series) == ("Mind the gap.", "silent", ("7",))


def test_a_backtest_from_a_gate_sees_the_morning_and_nothing_later():
    frame = between("2024", TODAY + 2 * DAY + pd.Timedelta(hours=23))
    run = functools.partial(
        df2m.backtest_frame, KEY, steps=62, origins=2, at="10:00", transform="log"
    )
    rows = run(frame, keep_id_type=True)
    assert list(rows) == ["origin", "series", "time", "truth", "mean", "lower", "upper"]
    assert rows["origin"].unique().tolist() == [
        LAST - DAY * k + pd.Timedelta("10h") for k in (1, 0)
    ]
    assert (
        rows.groupby(["origin", "series"])["time"].agg("first") == rows["origin"].unique().repeat(3)
    ).all()
    both = rows.merge(frame, left_on=["series", "time"], right_on=["meter", "time"])
    assert len(both) == 2 * 3 * 62 and (both["truth"] == both["kwh"]).all()
    assert rows["truth"].between(rows["lower"], rows["upper"]).mean() > 0.7

    is_last, gate = rows["origin"] == rows["origin"].max(), rows["origin"].max()
    spoilt = run(frame.assign(kwh=frame.kwh.where(frame.time < gate, 1e6)))
    assert_array_equal(spoilt["mean"], rows["mean"])
    busy = run(frame.assign(kwh=frame.kwh * np.where(frame.time >= LAST, 1.15, 1)))
    change = busy["mean"] / rows["mean"]
    assert (change[~is_last] == 1).all() and change[is_last & (rows.time < TODAY)].mean() > 1.02


def test_a_backtest_by_periods_has_the_forecasts_of_backtest():
    rows = df2m.backtest_frame(KEY, samples.readings(), horizon=HORIZON, origins=2, window=21)
    wanted = samples.backtest().to_frame()
    both = rows.merge(wanted, on=["origin", "period", "series", "grid"])
    assert len(both) == len(rows) == 2 * HORIZON * 3 * 24
    assert_allclose(both["mean_x"], both["mean_y"], rtol=5e-3)


def test_origins_skip_a_markets_holidays_and_must_fit_in_the_data():
    days = pd.bdate_range("2024-06-03", "2024-07-09").drop(["2024-06-19", "2024-07-04"])
    frame = pd.DataFrame({"unique_id": "fund", "ds": days, "y": np.arange(len(days)) + 0.5})
    run = functools.partial(
        df2m.backtest_frame, KEY, frame, steps=2, holidays="NYSE", config=df2m.baselines.Naive()
    )
    rows = run(origins=3)
    assert rows["time"].dt.day.tolist() == [3, 5, 5, 8, 8, 9]
    assert (rows["truth"] - rows["mean"]).tolist() == [1, 2] * 3
    with pytest.raises(ValueError, match="room for 20 origins, not 99"):
        run(origins=99)
    with pytest.raises(ValueError, match="no grid point 10:00"):
        run(at="10:00")


def test_a_report_is_written_from_a_frame(tmp_path):
    frame = between("2024", TODAY)
    notes = df2m.report(KEY, frame, page := tmp_path / "page.html", transform="log", origins=0)
    assert "has not been tested" in page.read_text("utf-8") and "reading" in kinds(notes)
    with pytest.raises(ValueError, match="one of the inputs"):
        df2m.report(KEY, page, page)


@pytest.mark.parametrize("days", [[7, 14, 21, 28], range(1, 24)], ids=["weekly", "dragged down"])
def test_mistyped_dates_with_no_long_gap_do_not_empty_the_window(days):
    today = between(TODAY, TODAY + DAY)
    strays = today[: len(days)].assign(time=[TODAY + count * DAY for count in days])
    with pytest.raises(ValueError, match=r"with only \d+ readings"):
        df2m.update(model(), pd.concat([today, strays]), slide=True)
