import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calib.locations import SHIPPED
from calib.models.cervical import Cervical
from calib.problem.model import Batch

STRAINS = ["lr", "hr", "16", "18"]
STATES = ["normal", "hpv", "cin1", "cin23", "cancer"]


def published(folder):
    return dict(folder.read("curves").set_index("name")["published"])


@pytest.mark.slow
@pytest.mark.parametrize("country", ["zambia", "usa"])
def test_cohort_matches_the_original_runs(country, reference, request):
    folder = request.getfixturevalue(country)
    runs = pd.read_csv(reference / "cervical" / f"{country}_runs.csv")
    model = folder.load().model
    outputs = model.simulate(Batch.of([run | published(folder) for run in _numbers(runs)]))
    errors = np.abs(outputs.mean(axis=0) / runs[list(model.outputs)].mean() - 1)
    assert errors.max() <= 0.025
    assert errors.median() <= 0.003


def _numbers(runs):
    return runs.drop(columns="run").to_dict("records")


@pytest.mark.parametrize("country", ["zambia", "usa"])
def test_microsim_agrees_with_cohort_within_sampling_error(country, request):
    folder = request.getfixturevalue(country)
    runs = folder.simulate(published(folder), range(40), solver="microsim", women=10_000)
    z = (runs.mean() - folder.simulate(published(folder)).iloc[0]) / runs.sem()
    assert z.abs().max() < 4.5
    assert 0.6 < z.std() < 1.4


def monthly_rows(folder, values, age):
    """Axes: HIV, immune, strain, state, next state. Straight from the tables."""
    table = pd.read_csv(SHIPPED / "cervical" / "rates.csv").set_index("age")
    rate = table.loc[min(max(age, 10), 75)]
    constants = folder.read("constants").set_index("name")["value"]
    rows = np.zeros((2, 2, 4, 5, 5))
    for index, strain in enumerate(STRAINS):
        risk = "lr" if strain == "lr" else "hr"
        ratio = {"lr": 0, "hr": 1}.get(strain, constants.get(f"cancer_ratio_{strain}"))
        back, onward = rate["regression"], rate[f"cin23_{risk}"]
        rows[:, :, index, :4] = [
            [0, rate[f"infection_{strain}"], 0, 0, 0],
            [371.7, 0, rate[f"cin1_{risk}"], onward, 0],
            [0.7 * 371.7, 0.3 * 371.7, 0, onward, 0],
            [0.7 * back, 0.15 * back, 0.15 * back, 0, rate["cancer"] * ratio],
        ]
    rows /= 12_000
    rows += np.eye(5) * (1 - rows.sum(axis=-1, keepdims=True))
    every = slice(None)
    for row in folder.read("multipliers").to_dict("records"):
        value = values.get(row["name"], row["mode"])
        hiv, immune = (1 if row["applies"] == each else every for each in ("hiv", "immune"))
        entry = STRAINS.index(row["strain"]), STATES.index(row["from"]), STATES.index(row["to"])
        rows[hiv, immune, *entry] *= 1 - value if row["applies"] == "immune" else value
    powers = {
        "hpv": {(0, 1): 1, (1, 0): -1},
        "cin23": {(1, 3): 1, (2, 3): 1, (3, 2): -1, (3, 0): -1},
        "cancer": {(3, 4): 1},
    }
    for row in folder.read("curves").itertuples():
        if row.age_from <= age <= row.age_to:
            hiv = {"negative": 0, "positive": 1, "all": every}[row.hiv]
            strain = every if row.strain == "all" else STRAINS.index(row.strain)
            for entry, power in powers[row.kind].items():
                rows[hiv, :, strain, *entry] *= values[row.name] ** power
    return rows / rows.sum(axis=-1, keepdims=True)


def roll_dice_every_month(folder, values, women, last_age, local_detection):
    """The model as it is described, without either solver's shortcuts."""
    rng = np.random.default_rng(1)
    vital = folder.read("population").set_index("age") / 12_000
    survival = folder.read("constants").set_index("name")["value"].iloc[:3].to_numpy()
    state, immune = np.zeros((2, 4, women), int)
    hiv, detected, new, dead = np.zeros((4, women), bool)
    stage, living, seen = np.full(women, -1), women, {}

    def chance(probability):
        return rng.random(women) < probability

    for month in range(12 * (last_age - 8)):
        age = 9 + month // 12
        if month % 12 == 0:
            cumulative = monthly_rows(folder, values, age).cumsum(axis=-1)[..., :4]
        for strain in range(4):
            edges = cumulative[hiv.astype(int), immune[strain], strain, state[strain]]
            moved = (rng.random((women, 1)) > edges).sum(axis=1)
            moved = np.where(stage < 0, moved, state[strain])
            immune[strain] |= (moved == 0) & (state[strain] > 0)
            state[strain] = moved
            new |= (moved == 4) & (stage < 0)
            stage[(moved == 4) & (stage < 0)] = 0
        hiv |= chance(vital.at[age, "hiv_incidence"])
        stage += ~detected & chance(np.array([242.3, 303.8, 0, 0])[stage] / 12_000)
        detected |= chance(np.array([local_detection, 916.1, 0, 0])[stage] / 12_000)
        background = np.where(hiv, vital.at[age, "death_hiv"], vital.at[age, "death"])
        dead |= chance(np.where(stage < 0, background, 1 - survival[stage] ** (1 / 60)))
        if round(month / 12) != round((month + 1) / 12):
            before, living = living, (~dead).sum()
            seen[9 + round(month / 12)] = state[:, ~dead], hiv[~dead], new[~dead], before
            new[:] = False

    def single_year(row, state, hiv, new, before):
        if row.measure == "incidence":
            return 1e5 * new.sum() / ((before + len(new)) / 2)
        if row.measure == "hiv":
            return 100 * hiv.mean()
        among = hiv == (row.hiv == "positive") if row.hiv != "all" else slice(None)
        return 100 * (state[STRAINS.index(row.strain), among] == STATES.index(row.measure)).mean()

    return pd.Series(
        {
            row.name: np.mean(
                [single_year(row, *seen[age]) for age in range(row.age_from, row.age_to + 1)]
            )
            for row in folder.read("targets").itertuples()
            if row.age_to <= last_age
        }
    )


@pytest.mark.slow
def test_both_solvers_agree_with_rolling_dice_every_month(zambia):
    # Cancer and HIV are made common, so that frozen chains, stages and detection all matter.
    zambia.edit("population", lambda rows: rows.assign(hiv_incidence=60.0))
    extra = ["quicker_clearance", "16", "hpv", "cin1", "immune", 0, 0.8, 1]
    zambia.edit(
        "multipliers", lambda rows: pd.DataFrame([*rows.values, extra], columns=rows.columns)
    )
    values = published(zambia) | {f"cin23_to_cancer_{each}": 30.0 for each in STRAINS[1:]}
    dice = roll_dice_every_month(zambia, values, 20_000, last_age=34, local_detection=900.0)
    chosen = {"values": values, "local_detection": 900.0}
    runs = zambia.simulate(seeds=range(16), solver="microsim", women=20_000, **chosen)[dice.index]
    cohort = zambia.simulate(**chosen).iloc[0][dice.index]
    assert cohort["incidence_30_34"] > 2000
    for expected in (runs.mean(), cohort):
        z = (dice - expected) / runs.std()
        assert z.abs().max() < 4.5
        assert z.std() < 1.5
    assert (cohort / zambia.simulate(values).iloc[0] - 1).abs().max() > 0.03


def test_a_microsimulation_depends_on_its_own_seed_and_size_alone(zambia):
    runs = zambia.simulate(seeds=[5, 6, 5], solver="microsim", women=2000).to_numpy()
    alone = zambia.simulate(seeds=[6], size=2000, solver="microsim").to_numpy()
    np.testing.assert_array_equal(runs[0], runs[2])
    np.testing.assert_array_equal(runs[1], alone[0])
    assert (runs[0] != runs[1]).mean() > 0.9


def test_common_random_numbers_cancel_most_noise(zambia):
    def run(multiplier, seeds):
        values = {"curve_hpv_16_40_44": multiplier}
        return zambia.simulate(values, seeds, solver="microsim", women=2000)

    base, common, apart = run(1.0, range(20)), run(1.02, range(20)), run(1.02, range(20, 40))
    assert base.filter(like="30_34").equals(common.filter(like="30_34"))
    assert (common - base)["hpv_16_40_44"].std() < 0.5 * (apart - base)["hpv_16_40_44"].std()


def test_a_multiplier_that_makes_a_rate_negative_fails_the_simulation(zambia):
    assert zambia.simulate({"normal_to_hpv_16_immune": 1.5}).isna().all(axis=None)


@pytest.mark.slow
@settings(derandomize=True, max_examples=20, deadline=None)
@given(st.integers(0, 2**31 - 1))
def test_outputs_stay_possible_across_the_whole_range(seed):
    blueprint = Cervical(inputs="shipped:cervical/zambia").load(0)
    rng, model = np.random.default_rng(seed), blueprint.model
    ends = {
        each.name: rng.choice([each.prior.low, each.prior.high]) for each in blueprint.parameters
    }
    outputs = pd.Series(model.simulate(Batch.of([ends]))[0], model.outputs)
    assert outputs.filter(regex="^(hpv|cin23|hiv)").between(0, 100).all()
    assert (outputs.filter(like="incidence") > 0).all()
    assert outputs.filter(like="cause").sum() == pytest.approx(1)
