import numpy as np
import pandas as pd
import pytest

from calib.errors import InputError
from calib.locations import SHIPPED
from calib.models.metapop import Metapop
from calib.problem.model import Batch


def targets(blueprint):
    return dict(zip(blueprint.targets.names, blueprint.targets.values, strict=True))


def at_truth(blueprint):
    values = {p.name: p.value if p.known is None else p.known for p in blueprint.parameters}
    return blueprint.model.simulate(Batch.of([values]))[0]


@pytest.mark.parametrize("loss", ["regional", "location_age"])
def test_weeks_run_from_sunday_to_saturday_and_gaps_are_not_zeros(case, loss):
    area = case("seasonal")
    table = area.weekly(area.admissions())
    table = table[~table["date"].isin(pd.to_datetime(["2023-10-21", "2023-12-02"]))]
    table.loc[table.index[0], "value"] = np.nan
    table = table.drop(table.index[-1]).sample(frac=1, random_state=0)
    blueprint = area.load(observed=area.save(table), loss=loss)
    assert len(blueprint.targets) == 22 * (10 if loss == "location_age" else 2) - 2
    np.testing.assert_allclose(at_truth(blueprint), blueprint.targets.values, rtol=1e-12)


def test_layouts_and_spellings_give_the_same_targets(case):
    area = case(regions=["Texas", "Alabama"])
    long = area.weekly(area.admissions()).round({"value": 4})
    expected = targets(area.load(observed=area.save(long), loss="location_age"))
    by_age = long.pivot(index=["date", "location"], columns="age_group", values="value")
    wide = by_age.unstack()
    wide.columns = [f"{region.upper()}: {age}" for age, region in wide.columns]
    spreadsheet = long.replace({"5-17": "17-May", "65+": "65-130", "Texas": "48", "Alabama": "1"})
    sundays = long.assign(date=long["date"] - pd.Timedelta(days=6))
    for table, options in [
        (by_age.reset_index(), {}),
        (wide.reset_index(), {"sep": "\t", "encoding": "utf-16"}),
        (spreadsheet, {"sep": ";", "decimal": ",", "date_format": "%d.%m.%Y"}),
        (sundays.rename(columns={"date": "Week Starting"}), {"encoding": "utf-8-sig"}),
    ]:
        blueprint = area.load(observed=area.save(table, **options), loss="location_age")
        assert targets(blueprint) == expected
        assert not blueprint.notices


def test_a_region_counts_as_one_minus_its_r_squared_whatever_its_size(case):
    blueprint = case("three_region").load()
    values, weights = (
        e.reshape(3, -1) for e in (blueprint.targets.values, blueprint.targets.weights)
    )
    np.testing.assert_allclose((weights * (values.T - values.mean(axis=1)).T ** 2).sum(axis=1), 1)
    assert set(case().load(weights="none").targets.weights) == {1}


def test_poisson_weights_are_normalised_and_do_not_favour_low_counts(case):
    area = case(days=3000)
    counts = np.random.default_rng(0).poisson([[3], [300]], (3000, 2, 5))
    made = area.load(observed=area.save(area.wide(counts)), weights="poisson", loss="location_age")
    values, weights = made.targets.values.reshape(2, -1), made.targets.weights.reshape(2, -1)
    np.testing.assert_allclose((weights * values**2).sum(axis=1), 1)
    np.testing.assert_allclose(np.average(values, 1, weights), [3, 300], rtol=0.02)


def test_rho_scales_daily_visits_to_weekly_admissions(case):
    area = case()
    true = area.admissions()
    visits = area.save(area.wide(true * np.arange(3, 13).reshape(2, 5)), "ed.csv")
    admissions = area.save(area.weekly(true).iloc[20:])
    blueprint = area.load(observed=admissions, ed=visits, loss="location_age")
    np.testing.assert_allclose(blueprint.targets.values, np.moveaxis(true, 0, -1).ravel())


def test_visits_by_age_split_admissions_that_are_only_totals(case):
    area = case()
    true = area.admissions()
    totals = area.save(pd.DataFrame(true.sum(axis=2), columns=["A", "B"]).reset_index(names="day"))
    assert "not by age" in area.load(observed=totals, loss="location_age").unavailable
    visits = area.save(area.wide(true * [[4], [9]]), "ed.csv")
    blueprint = area.load(observed=totals, ed=visits, loss="location_age")
    np.testing.assert_allclose(blueprint.targets.values, np.moveaxis(true, 0, -1).ravel())
    assert "one rho serves all ages" in blueprint.notices[0]


def state(**settings):
    season = SHIPPED / "flu" / "season_2024_25.csv"
    return Metapop(inputs=SHIPPED / "flu" / "state.yaml", **{"observed": season} | settings).load(0)


def test_unedited_cdc_files_agree_with_the_shipped_season(reference):
    real, shipped = reference / "metapop" / "real", targets(state())
    assert len(shipped) == 26
    assert shipped["Texas[2024-11-09]"] == 17 + 14 + 42 + 30 + 81
    assert targets(state(observed=real / "admissions_by_state_age.csv")) == shipped
    totals = targets(state(observed=real / "admissions_by_state.csv"))
    assert totals == pytest.approx(shipped, rel=0.03)
    shares = state(ed=real / "ed_share_by_state.csv")
    assert targets(shares) == targets(state(signal="ed")) != shipped
    assert shares.targets.values.sum() == pytest.approx(sum(shipped.values()))
    assert any("not by age" in each for each in shares.notices)
    national = state(ed=real / "ed_percent_national_age.csv", loss="location_age")
    assert national.targets.values.sum() == pytest.approx(sum(shipped.values()))
    assert any("national" in each for each in national.notices)
    with pytest.raises(InputError, match="shares and not admissions"):
        state(observed=real / "ed_share_by_state.csv")
    with pytest.raises(InputError, match="no column ed_visits or ed_share"):
        state(observed=real / "admissions_by_state.csv", signal="ed")


@pytest.mark.parametrize("signal", ["admissions", "ed"])
def test_held_out_weeks_reach_no_target_weight_or_start(tmp_path, signal):
    table = pd.read_csv(SHIPPED / "flu" / "season_2024_25.csv")
    table.loc[table["week_ending"] > "2025-03-22", ["65+", "ed_share"]] *= 50
    table.to_csv(tmp_path / "changed.csv", index=False)
    one = state(hold_out=6, signal=signal)
    two = state(hold_out=6, signal=signal, observed=tmp_path / "changed.csv")
    assert len(one.targets) == 20
    assert targets(one) == targets(two)
    assert one.parameters == two.parameters
    np.testing.assert_array_equal(one.targets.weights, two.targets.weights)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,A,B\n0,1,2\n", "no column of times"),
        ("day,A:0-4,C:0-4\n0,1,2\n", "'C:0-4' is no region:age"),
        ("day,A,B\n0,1,2\n1,-9,2\n", "row 3, column 'A': -9 is negative"),
        ("day,A,B\n0,1,2\n0,3,2\n", "row 3.*second value for A, all ages"),
        ("day,A,B\n0,0,0\n1,0,0\n", "every value is 0"),
        ("day,value\n0,1\n", "Add a column region"),
        ("day,region,value\n0,X,1\n", "no rows for A, B"),
        ("day,region,age,value\n0,A,5-9,1\n", "row 2, column 'age': '5-9' is not an age group"),
        ("day,region,0-4,5-9\n0,A,1,1\n", "column '5-9' is not an age group"),
        ("date,A,B\n2030-01-05,1,2\n", "no value in the model's days"),
        ("day,A\n5,1\n12,1\n19,1\n26,1\n33,1\n41,1\n", "33 and 41 are 8 days apart"),
    ],
)
def test_wrong_tables_are_named(case, tmp_path, text, message):
    (tmp_path / "observed.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        case().load(observed=tmp_path / "observed.csv")


def test_what_is_left_out_or_assumed_is_said(case, tmp_path):
    rows = "".join(f"{day},{name},3\n" for day in (6, 13, 27, 699) for name in ("A", "Bb"))
    (tmp_path / "observed.csv").write_text("day,region,value\n" + rows)
    notices = " ".join(case().load(observed=tmp_path / "observed.csv").notices)
    for words in ("not used: Bb", "last day of its week", "1 of 4 weeks", "no values for B"):
        assert words in notices


def test_thousands_among_whole_counts_and_a_missing_column(case, tmp_path):
    (tmp_path / "observed.csv").write_text('day,A,B:0_4\n0,900,1\n1,"1,234",2\n2,,3\n3,7,4\n')
    blueprint = case().load(observed=tmp_path / "observed.csv")
    assert targets(blueprint) == {"A[0]": 900, "A[1]": 1234, "A[3]": 7}
    assert "no values for B 5-17" in blueprint.notices[0]


def test_flat_counts_weigh_as_if_they_varied_by_chance(case):
    area = case(days=10)
    blueprint = area.load(observed=area.save(area.wide(np.full((10, 2, 5), 4))))

    assert set(blueprint.targets.weights) == {1 / 200}


def test_penalties_are_in_squared_admissions_whatever_the_weights(case):
    plain, weighted = case().load(weights="none"), case().load()
    batch = Batch.of([{each.name: each.start for each in plain.parameters}])
    ratio = np.square(weighted.penalty(batch) / plain.penalty(batch))

    np.testing.assert_allclose(ratio, weighted.targets.weights.min())


def test_too_few_periods_leave_a_stage_out(case):
    area = case()

    def load(days):
        return area.load(observed=area.save(area.wide(np.ones((days, 2, 5)))))

    assert load(2).unavailable and not load(3).unavailable


def test_a_week_may_begin_before_day_zero_but_not_in_a_lead_in(case, tmp_path):
    path = tmp_path / "observed.csv"
    path.write_text("day,A\n" + "".join(f"{day},5\n" for day in range(2, 40, 7)))

    assert case().load(observed=path).targets.names[0] == "A[2]"
    assert case(lead_in=5).load(observed=path).targets.names[0] == "A[16]"


def test_days_that_never_adjoin_are_pointed_out(case, tmp_path):
    (tmp_path / "observed.csv").write_text("day,A,B\n0,1,1\n3,2,2\n6,4,4\n")

    assert "no two days in a row" in case().load(observed=tmp_path / "observed.csv").notices[0]


def test_only_rows_for_influenza_are_read(case, tmp_path):
    labels = {"inc flu hosp": 5, "inc covid hosp": 70, "inc rsv hosp": 80, "inc flu death": 90}
    rows = [f"{day},A,{label},{n}\n" for day in range(3) for label, n in labels.items()]
    (tmp_path / "observed.csv").write_text("day,region,target,value\n" + "".join(rows))

    assert case().load(observed=tmp_path / "observed.csv").targets.values.tolist() == [5] * 3


def test_columns_for_ages_win_over_a_column_of_their_total(case, tmp_path):
    rows = "".join(f"{day},A,15,1,2,3,4,5\n" for day in range(3))
    (tmp_path / "observed.csv").write_text("day,region,value,0-4,5-17,18-49,50-64,65+\n" + rows)
    blueprint = case().load(observed=tmp_path / "observed.csv", loss="location_age")

    assert targets(blueprint)["A:5-17[0]"] == 2


def test_the_drift_has_a_knot_at_the_last_data_and_spans_the_forecast(case):
    area = case()
    observed = area.save(area.wide(area.admissions()))
    layout = area.load(observed=observed, cut_off=45, horizon=20, drift=0.1).model.layout

    assert layout.knots == (3, 17, 31, 45, 59, 73)


def test_visits_after_a_cut_off_do_not_reach_rho(tmp_path):
    table = pd.read_csv(SHIPPED / "flu" / "season_2024_25.csv")
    table.loc[table["week_ending"] > "2025-01-04", "ed_share"] *= 50
    table.to_csv(tmp_path / "changed.csv", index=False)
    settings = {"cut_off": "2025-01-04", "signal": "ed"}

    assert targets(state(**settings)) == targets(
        state(**settings, observed=tmp_path / "changed.csv")
    )


def test_values_below_one_are_taken_for_shares_only_in_the_long_layout(case, tmp_path):
    path = tmp_path / "observed.csv"
    path.write_text("day,A\n0,0.1\n1,0.2\n2,0.4\n")
    assert len(case().load(observed=path).targets) == 3
    path.write_text("day,region,value\n0,A,0.1\n1,A,0.2\n2,A,0.4\n")
    with pytest.raises(InputError, match="shares"):
        case().load(observed=path)


def test_visits_without_ages_give_every_age_its_regions_curve(case):
    area = case()
    true = area.admissions()
    totals = true.sum(axis=2)
    visits = area.save(pd.DataFrame(7 * totals, columns=["A", "B"]).reset_index(names="day"), "v")
    blueprint = area.load(observed=area.save(area.wide(true)), ed=visits, loss="location_age")
    expected = totals[..., None] * true.sum(axis=0) / totals.sum(axis=0)[:, None]

    np.testing.assert_allclose(blueprint.targets.values, np.moveaxis(expected, 0, -1).ravel())


def test_other_states_rows_need_no_notice(case, tmp_path):
    rows = "".join(f"{day},{name},3\n" for day in range(3) for name in ("TX", "AL", "Ohio", "US"))
    (tmp_path / "observed.csv").write_text("day,region,value\n" + rows)

    assert not case(regions=["Texas", "Alabama"]).load(observed=tmp_path / "observed.csv").notices
