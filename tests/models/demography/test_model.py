from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calib.models.demography.inputs import population_of
from calib.models.demography.model import Microsimulation
from calib.models.demography.population import synthesise
from calib.models.demography.specification import MODULE_MODELS, Goal, Specification
from calib.problem.structure import Rule

NAMES = ("employment", "household_reorg", "kids_move", "mortality", "birth")
GOALS = {name: Goal.of(name, {}, Rule(0)) for name in NAMES}
USUAL = {"sex": 1, "worker": 0, "earning": 0, "edu": 16, "race_id": 1, "MAR": 5}


def simulate(table, models, modules, choose, years=1, seed=0):
    specification = Specification(
        population_of(table), range(years), modules, models, GOALS, "newton", (seed,)
    )
    run = Microsimulation(specification).run(choose)
    return run, *run.population.frames()


def after(people, models, module, **rules):
    """One step in which a model's outcome happens to those for whom a variable is 1."""
    table = pd.DataFrame([USUAL | each for each in people]).fillna(0)
    certain = {}
    for name, model in models.items():
        terms = tuple(rules.get(name, {}).values())
        values = np.full((len(model.outcomes), 1 + len(terms)), 0.0)
        values[:, 0] = -50
        for place, outcome in enumerate(rules.get(name, {}), 1):
            values[model.outcomes.index(outcome), place] = 100
        certain[name] = replace(model, terms=terms, values=values)
    _, result, _ = simulate(table, certain, (module,), lambda each, _: np.zeros(len(each.targets)))
    return result.set_index("person_id")


def person(household, relate, age, **others):
    return {"household_id": household, "relate": relate, "age": age, **others}


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.integers(0, 10**6),
    st.integers(1, 120),
    st.permutations(list(MODULE_MODELS)),
    st.floats(0, 6),
    st.integers(1, 3),
)
def test_one_head_each_and_people_are_conserved(shipped_models, seed, count, order, spread, years):
    rng = np.random.default_rng(seed)
    # Any mixture of relations and statuses, however unlikely.
    table = pd.DataFrame(
        {
            "household_id": np.sort(rng.integers(0, 1 + count // 3, count)),
            "relate": rng.choice([1, 1, 2, 2, 7, 12, 13, 13], count),
            "age": rng.integers(0, 95, count),
            "sex": rng.integers(1, 3, count),
            "worker": rng.integers(0, 2, count),
            "earning": rng.normal(3e4, 3e4, count),
            "edu": rng.integers(0, 25, count),
            "race_id": rng.integers(1, 10, count),
            "MAR": rng.choice([1, 1, 2, 3, 4, 5], count),
        }
    )
    table.loc[~table["household_id"].duplicated(), "relate"] = 0

    def choose(calibration, totals):
        return rng.normal(2, spread, len(calibration.targets))

    run, people, homes = simulate(table, shipped_models, tuple(order), choose, years, seed)
    heads = people[people["relate"] == 0]
    assert sorted(heads["household_id"]) == sorted(set(people["household_id"]))
    assert sorted(homes["household_id"]) == sorted(heads["household_id"])
    births, deaths = (
        sum(run.drawn[f"{total}[{year}]"] for year in range(years))
        for total in ("births", "deaths")
    )
    assert len(people) == count + births - deaths
    assert people["person_id"].is_unique
    survivors = people[people["person_id"] <= count]
    before = table.iloc[survivors["person_id"] - 1]
    assert (survivors["age"].to_numpy() == before["age"].to_numpy() + years).all()
    assert np.isfinite(people["earning"]).all()


def test_draws_follow_the_expected_totals(shipped_models):
    table = synthesise(60_000, np.random.default_rng(2))
    shifts = np.array([0.7, -0.4])
    run, *_ = simulate(
        table, shipped_models, tuple(MODULE_MODELS), lambda each, _: shifts[: len(each.targets)]
    )
    noise = {
        "workers": 80,
        "married": 70,
        "divorced": 35,
        "kids": 0.001,
        "deaths": 22,
        "births": 32,
    }
    for total, deviation in noise.items():
        name = f"{total}[0]"
        assert run.drawn[name] == pytest.approx(run.expected[name], abs=3.5 * deviation), name


def test_deaths_widow_spouses_but_not_partners(shipped_models):
    people = [
        person(1, 0, 80, MAR=1, dies=1),
        person(1, 6, 99),
        person(1, 1, 70, MAR=1),
        person(2, 0, 60, dies=1),
        person(2, 13, 50, MAR=3),
        person(3, 0, 60, dies=1),
        person(3, 2, 20),
        person(3, 2, 30),
        person(4, 0, 90, dies=1),
        person(5, 0, 70, MAR=1),
        person(5, 1, 70, MAR=1, dies=1),
    ]
    left = after(people, shipped_models, "fatality", mortality={"": "dies"})
    assert left[["relate", "MAR"]].T.to_dict("list") == {
        2: [6, 5],
        3: [0, 2],
        5: [0, 3],
        7: [2, 5],
        8: [0, 5],
        10: [0, 2],
    }


def test_weddings_pair_by_age_and_the_higher_earner_heads(shipped_models):
    people = [
        person(1, 0, 20, earning=10, weds=1),
        person(2, 0, 21, earning=20, weds=1, sex=2),
        person(3, 0, 40, earning=10, weds=1),
        person(4, 0, 90),
        person(4, 2, 41, earning=20, weds=1, sex=2),
        person(4, 2, 60, earning=20, weds=1),
        person(4, 12, 61, earning=10, weds=1, sex=2),
    ]
    left = after(people, shipped_models, "household_reorg", marriage={"married": "weds"})
    assert left["household_id"].tolist() == [2, 2, 3, 4, 3, 5, 5]
    assert left["relate"].tolist() == [1, 0, 1, 0, 0, 0, 1]
    assert left["MAR"].tolist() == [1, 1, 1, 5, 1, 1, 1]


def test_couples_marry_break_up_and_divorce(shipped_models):
    people = [
        person(1, 0, 30, weds=1),
        person(1, 13, 30, MAR=3),
        person(2, 0, 30, parts=1),
        person(2, 13, 30),
        person(3, 0, 30, MAR=1, parts=1),
        person(3, 1, 30, MAR=1),
    ]
    rules = {"cohabitation": {"marriage": "weds", "breakup": "parts"}, "divorce": {"": "parts"}}
    left = after(people, shipped_models, "household_reorg", **rules)
    assert left["MAR"].tolist() == [1, 1, 5, 5, 3, 3]
    assert left["relate"].tolist() == [0, 1, 0, 0, 0, 0]
    assert left["household_id"].tolist()[:4] == [1, 1, 2, 4]
    assert set(left["household_id"].tolist()[4:]) == {3, 5}


def test_babies_take_the_households_race_and_either_sex(shipped_models):
    people = [
        each
        for home in range(200)
        for each in (
            person(home, 0, 30, race_id=2),
            person(home, 1, 30, sex=2, race_id=2 + home % 2),
        )
    ]
    babies = after(people, shipped_models, "birth", birth={"": "hh_fsize_bin23"}).query("age == 0")
    assert babies["race_id"].tolist() == [2, 9] * 100
    assert 70 < (babies["sex"] == 2).sum() < 130
    assert (babies[["relate", "MAR", "edu", "worker", "earning"]] == [2, 5, 0, 0, 0]).all(axis=None)


def test_entrants_earn_like_similar_workers_and_leavers_nothing(shipped_models):
    groups = [(25, 16, 20_000), (45, 21, 80_000)]
    people = [
        person(0, 12, age, edu=edu, worker=1, earning=mean * factor, leaves=1)
        for age, edu, mean in groups
        for factor in (0.5, 1.5)
    ]
    people += [person(0, 12, age, edu=edu) for age, edu, _ in groups for _ in range(5000)]
    people[0]["relate"] = 0
    left = after(people, shipped_models, "employment", exit_labor_force={"": "leaves"})
    assert not left.iloc[:4][["worker", "earning"]].any(axis=None)
    earned = left.iloc[4:].groupby("age")["earning"]
    assert earned.mean().tolist() == pytest.approx([20_000, 80_000], rel=0.03)
    assert earned.std().tolist() == pytest.approx([10_000, 40_000], rel=0.06)


def test_the_synthetic_population_is_like_the_one_that_the_totals_describe():
    people = synthesise(100_000, np.random.default_rng(0))
    shares = [
        (people["age"] >= 15).mean(),
        people["worker"].mean(),
        (people["MAR"] == 1).mean(),
        (people["MAR"] == 3).mean(),
    ]
    assert len(people) == 100_000
    assert shares == pytest.approx(
        np.array([322_562, 188_983, 157_251, 31_066]) / 390_000, rel=0.06
    )
