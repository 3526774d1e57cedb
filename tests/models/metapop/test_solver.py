import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from calib.models.metapop import Metapop
from calib.models.metapop.area import area_of, by_cell, by_region
from calib.models.metapop.solver import EXITS, STATES, M, solve
from calib.problem.model import Batch


def run(content):
    area = area_of(content, "the test")
    state, out = by_cell(area.initial), np.empty((area.days, area.beta.size))
    solve(area.constants, state, by_cell(area.beta), by_cell(area.rates["ihr"]), area.stretch, out)
    return by_region(out, len(area.regions)), by_region(state, len(area.regions))


def random_area(seed, regions, ages, days=12):
    rng = np.random.default_rng(seed)

    def cells(low, high, *before):
        return rng.uniform(low, high, (*before, regions, ages))

    shares = ["p_A", "p_D", "ihr", "o_M", "o_V", "xi"]
    shares += [f"k_{kind}_{outcome}" for kind in "MV" for outcome in ("inf", "hosp", "death")]
    school, work = rng.uniform(0, 1, (2, ages, ages))
    return {
        "regions": [f"r{each}" for each in range(regions)],
        "ages": [f"a{each}" for each in range(ages)],
        "days": days,
        "steps_per_day": int(rng.integers(1, 5)),
        "stretch": rng.uniform(0.5, 2),
        "beta": cells(0, 10 ** rng.uniform(-2, 0.5)),
        "P": rng.dirichlet(np.ones(regions), regions),
        "C_total": school + work + rng.uniform(0, 3, (ages, ages)),
        "C_school": school,
        "C_work": work,
        **{key: cells(0.05, 1.5) for key in (*EXITS, "r_P", "r_A", "chi")},
        **{key: cells(0, 0.8) for key in shares},
        **{key: cells(0, 0.02) for key in ("w_M", "w_V")},
        "initial": {name: cells(0, 50) for name in STATES[:M]}
        | {"S": cells(5000, 9000), "M": cells(0, 0.3), "MV": cells(0, 0.3)},
        "daily": {key: rng.uniform(0, 1, (days, regions)) for key in ("school", "work")}
        | {"q": rng.uniform(0, 0.02, (days, regions))}
        | {"m": cells(0, 1.2, days), "v": cells(0, 0.01, days)},
    }


def slow_and_obvious(p):
    """The equations of docs/studies/flu.md, line by line."""
    x, h, daily = dict(p["initial"]), 1 / p["steps_per_day"], p["daily"]
    people, eye = sum(x[name] for name in STATES[:M]), np.eye(len(p["P"]))
    travel = p["P"] * (1 - eye)
    out = travel.sum(axis=1)[:, None]
    admissions = np.zeros((p["days"], *people.shape))
    for day in np.repeat(range(p["days"]), p["steps_per_day"]):
        m = daily["m"][day]
        contacts = p["C_total"] - sum(
            (1 - daily[key][day])[:, None, None] * p[f"C_{key}"] for key in ("school", "work")
        )
        w = m[:, None] * travel[..., None] + eye[..., None] * np.maximum(0, 1 - m * out)[:, None]
        infectious = x["ISR"] + x["ISH"] + p["r_P"] * x["IP"] + p["r_A"] * x["IA"]
        mobile = people - x["HR"] - x["HD"]
        present = people + m * (travel.T @ mobile - out * mobile)
        prevalence = np.einsum("kjb,kb->jb", w, infectious) / present
        met = np.einsum("lja,jab,jb->la", w, contacts, prevalence)
        f = {
            key: 1
            + x["M"] * p[f"k_M_{key}"] / (1 - p[f"k_M_{key}"])
            + x["MV"] * p[f"k_V_{key}"] / (1 - p[f"k_V_{key}"])
            for key in ("inf", "hosp", "death")
        }
        season = 1 + p["xi"] * np.exp(-180 * daily["q"][day])[:, None]
        force = p["beta"] * season * p["chi"] * met / f["inf"]
        left = {"S": x["S"] * (1 - np.exp(-force * h))}
        for name, rate in zip(STATES[1:], EXITS, strict=False):
            left[name] = x[name] * (1 - np.exp(-p[rate] * h / p["stretch"]))
        severe, fatal = p["ihr"] / f["hosp"], p["p_D"] / f["death"]
        came = {
            "S": left["R"],
            "E": left["S"],
            "IP": left["E"] * (1 - p["p_A"]),
            "IA": left["E"] * p["p_A"],
            "ISR": left["IP"] * (1 - severe),
            "ISH": left["IP"] * severe,
            "HR": left["ISH"] * (1 - fatal),
            "HD": left["ISH"] * fatal,
            "R": left["IA"] + left["ISR"] + left["HR"],
            "D": left["HD"],
            "M": left["R"] / people * (1 - p["o_M"] * x["M"] - p["o_V"] * x["MV"]),
            "MV": daily["v"][day] * h,
        }
        left |= {"M": p["w_M"] * x["M"] * h, "MV": p["w_V"] * x["MV"] * h}
        x = {name: x[name] + came[name] - left.get(name, 0) for name in STATES}
        admissions[day] += left["ISH"]
    return admissions, np.array([x[name] for name in STATES])


@pytest.mark.parametrize("name", ["two_region", "three_region", "seasonal"])
def test_every_cell_matches_the_reference(reference, name):
    inputs = reference / "metapop" / f"{name}_inputs.json"
    expected = pd.read_csv(reference / "metapop" / f"{name}_admissions.csv", index_col="day")
    blueprint = Metapop(inputs=inputs, loss="location_age", noise="none").load(0)
    values = {p.name: p.value if p.known is None else p.known for p in blueprint.parameters}
    assert blueprint.model.outputs == tuple(f"{c}[{day}]" for c in expected for day in range(180))
    simulated = blueprint.model.simulate(Batch.of([values]))[0]
    np.testing.assert_allclose(simulated, expected.to_numpy().T.ravel(), rtol=1e-7, atol=1e-9)


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from([1, 2, 3, 7, 20]), st.integers(1, 6))
def test_any_area_follows_the_equations_and_keeps_its_people(seed, regions, ages):
    content = random_area(seed, regions, ages)
    (admissions, state), expected = run(content), slow_and_obvious(content)
    np.testing.assert_allclose(admissions, expected[0], rtol=1e-8)
    np.testing.assert_allclose(state, expected[1], rtol=1e-8)
    assert (state >= 0).all()
    people = sum(content["initial"][name] for name in STATES[:M])
    np.testing.assert_allclose(state[:M].sum(axis=0), people, rtol=1e-12)


def test_an_unseeded_area_has_no_epidemic_even_with_an_empty_cell():
    content = random_area(1, 2, 2) | {"P": 0, "initial": {"S": [[1000, 0], [500, 500]]}}
    admissions, state = run(content)
    assert not admissions.any()
    assert state[0].tolist() == [[1000, 0], [500, 500]]


@pytest.mark.parametrize("offset", [-9, 6])
def test_data_day_t_plus_offset_is_model_day_t(case, offset):
    area = case("seasonal")
    plain, shifted = area.admissions(), area.admissions(150, offset)
    expected = np.concatenate([np.zeros((max(offset, 0), 2, 5)), plain[max(-offset, 0) :]])
    np.testing.assert_array_equal(shifted, expected[:150])


def test_the_last_week_of_the_calendar_repeats(case):
    np.testing.assert_array_equal(
        case("seasonal", days=40).admissions(50), case("seasonal").admissions(50)
    )
