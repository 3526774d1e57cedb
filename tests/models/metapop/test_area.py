import json

import numpy as np
import pytest
import yaml

from calib.errors import InputError
from calib.locations import SHIPPED
from calib.models.metapop.area import by_region, read_area
from calib.problem.model import Batch


def test_constants_stand_for_daily_arrays(case, tmp_path):
    v, m = [1e-3, 2e-3, 0, 0, 5e-3], [[0.2] * 5, [0.7] * 5]
    daily = {"q": [[0.01, 0.004]] * 180, "school": [[0.5] * 2] * 180, "v": [[v, v]] * 180}
    full = case("seasonal", daily=daily | {"m": [m] * 180})
    short = {key: value for key, value in full.content.items() if key != "daily"}
    short["daily_mean"] = {"q": [0.01, 0.004], "school": 0.5, "v": v, "m": m}
    (tmp_path / "short.yaml").write_text(yaml.safe_dump(short), encoding="utf-16")
    for ours, theirs in zip(
        read_area(tmp_path / "short.yaml").constants, full.area.constants, strict=True
    ):
        np.testing.assert_array_equal(ours, theirs)


def test_a_calendar_closes_on_weekends_and_holidays_across_the_new_year(case):
    school = {"weekdays": 1, "weekends": 0.25, "holidays": ["12-26", ["12-29", "01-02"]]}
    area = case(start_date="2023-12-22", days=14, daily={"school": school}).area
    is_open = "".join("x" if each == 0.75 else "o" for each in area.constants.closed[:, 0, 0])
    assert is_open == "oxxoxooxxxxxoo"


def test_yaml_keeps_names_as_written(tmp_path):
    text = (SHIPPED / "flu" / "two_region.yaml").read_text().replace("[A, B]", "[NO, 06]")
    (tmp_path / "area.yaml").write_text(text.replace("w_M: 0.0002", "w_M: 2e-4"))
    area = read_area(tmp_path / "area.yaml")
    assert area.regions == ("NO", "06")
    assert by_region(area.constants.waning[0], 2)[0, 0] == 2e-4


def test_a_state_takes_its_people_from_either_population_table(reference):
    cdc = reference / "metapop" / "real" / "population_by_state_age.csv"
    for table in (None, cdc):
        area = read_area(SHIPPED / "flu" / "state.yaml", {"regions": ["NM"]}, table)
        people = area.initial[:10].sum(axis=0)
        np.testing.assert_allclose(people, [[110028, 349484, 857719, 379445, 403403]])
        np.testing.assert_allclose(area.initial[1], people * 1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"sigma_p": 1}, "unknown key 'sigma_p'. Did you mean 'sigma_P'"),
        ({"strech": 2}, "unknown key 'strech'"),
        ({"ihr": [0.1, 0.2]}, r"ihr has shape \(2,\)"),
        ({"p_A": 30}, "p_A must be from 0 to 1, but is 30"),
        ({"zeta": [1, 1, -1, 1, 1]}, r"zeta\[2\] must be"),
        ({"eta": "0,02"}, "eta must be numbers"),
        ({"k_M_inf": 1}, "must be below 1"),
        ({"stretch": 0}, "stretch must be above 0"),
        ({"days": 1.5}, "whole number"),
        ({"regions": ["A", "a"]}, "repeated name"),
        ({"C_school": 5, "daily": {"school": 0}}, "must include C_school"),
        ({"daily": {"q": [[0.01, 0.01]] * 100}}, r"daily.q has shape \(100, 2\)"),
        ({"daily": {"humidity": 1}}, "unknown key 'humidity'"),
        ({"start_date": "2/10/2023"}, "must be a date"),
        ({"initial": {"S": 1000}}, "no one is infected"),
        ({"initial": {"E": 1}}, "has no people"),
        ({"beta": None}, "no beta to make data with"),
    ],
)
def test_wrong_inputs_are_named(case, changes, message):
    with pytest.raises(InputError, match=message):
        case(**changes).load()


def test_a_key_unlike_any_other_is_only_warned_of(case):
    assert "not used: comment" in case(comment="From the county").load().notices[0]


def test_a_broken_file_is_named(case):
    path = case().inputs
    path.write_text(json.dumps({"regions": ["A"]})[:-2])
    with pytest.raises(InputError, match=r"inputs\.json is neither JSON nor YAML"):
        read_area(path)


def test_starts_ranges_and_penalties_do_not_depend_on_the_files_values(case):
    true = case("seasonal")
    observed = true.save(true.wide(true.admissions()))
    seeds = true.content["initial"] | {"E": 7, "IP": 3}
    other = case("seasonal", beta=[0.5, 0.01], stretch=1.7, ihr=0.2, initial=seeds)
    one, two = (each.load(observed=observed, seeds=["E", "IP"]) for each in (true, other))
    assert [(p.prior, p.value) for p in one.parameters] == [
        (p.prior, p.value) for p in two.parameters
    ]
    start = Batch.of([{each.name: each.start for each in one.parameters}])
    np.testing.assert_array_equal(one.penalty(start), two.penalty(start))
    with pytest.raises(InputError, match="from the truth"):
        true.load(start="inputs")


def test_penalties_follow_their_formulas(case):
    structure = {"weight": 10, "location": [0, 2], "age": [0, 0, 1.5, 0, 0], "weight_elsewhere": 3}
    blueprint = case().load(weights="none", seeds={"E": structure, "ISH": {"weight": 0.5}})
    batch = Batch.of([dict.fromkeys((each.name for each in blueprint.parameters), 1.0)])
    expected = 2 * 1e-6 + 10 * (1 - 3) ** 2 + 9 * 3 + 10 * 0.5
    assert np.square(blueprint.penalty(batch)).sum() == pytest.approx(expected, rel=1e-12)
    with pytest.raises(InputError, match="a location for each of A, B"):
        case().load(seeds={"E": structure | {"location": [1]}})


def test_an_override_of_a_daily_input_wins_wherever_the_file_gives_it(case):
    for section in ("daily", "daily_mean"):
        content = {"daily": {}} | {section: {"m": 0.2}}
        for overrides in ({"m": 0.7}, {"daily_mean": {"m": 0.7}}):
            area = read_area(case(**content).inputs, overrides)
            assert set(area.constants.mobility.flat) == {0.7}


def test_one_area_may_stand_under_a_name(case, tmp_path):
    path = tmp_path / "named.yaml"
    path.write_text(yaml.safe_dump({"county": case().content}))

    assert read_area(path).regions == ("A", "B")


def test_a_beta_that_differs_by_age_in_the_file_is_fitted_by_age(case):
    assert (
        len(case(beta=np.linspace(0.2, 0.3, 10).reshape(2, 5).tolist()).load().groups["beta"]) == 10
    )
