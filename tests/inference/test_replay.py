from dataclasses import dataclass
from types import SimpleNamespace
from typing import ClassVar

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

import calib
from calib.arrays import Floats
from calib.engine import memo
from calib.inference.budget import each_budget, remaining_budget
from calib.inference.packing import pack, unpack
from calib.inference.replay import remember, tell
from calib.inference.view import ContinuedSearch
from calib.problem.search import Outcome, Strategy
from calib.stats.mixture import Mixture

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@dataclass(frozen=True, eq=False)
class Nested:
    layers: list[tuple[Floats, Mixture]]
    either: "Mixture | Nested | None"
    named: dict[str, Mixture]
    numbers: tuple[float, ...]


def test_a_packed_value_keeps_its_classes_and_its_kinds_of_number():
    mixture, numbers = Mixture.prior(2), (1, 2.5, True, np.float32(3), float("inf"), 2**80)
    inner = Nested([], None, {}, ())
    value = Nested([(np.ones(2), mixture)], inner, {"a": mixture}, numbers)
    found = unpack(pack(value, Nested), Nested)
    assert repr(found) == repr(value)
    assert [type(each) for each in found.numbers] == [type(each) for each in numbers]


@given(
    st.data(),
    arrays.arrays(
        arrays.floating_dtypes() | arrays.boolean_dtypes(),
        arrays.array_shapes(min_dims=0, min_side=0),
    ),
)
def test_a_packed_array_keeps_its_bits_and_its_order_in_memory(data, array):
    array = array.transpose(data.draw(st.permutations(range(array.ndim))))
    found = unpack(pack(array, Floats), Floats)
    assert (found.dtype, found.shape, found.tobytes()) == (
        array.dtype,
        array.shape,
        array.tobytes(),
    )
    assert found.ravel("K").tobytes() == array.ravel("K").tobytes()


@pytest.mark.parametrize("value", [len, np.array([None]), Mixture.prior(1), {1}])
def test_only_data_of_the_declared_classes_is_packed(value):
    with pytest.raises(TypeError):
        pack(value, Nested)


def test_a_search_without_a_memo_just_computes():
    search = SimpleNamespace(rng=np.random.default_rng(0))
    expected = np.random.default_rng(0).random(3)
    assert remember(search, float, search.rng.random) == expected[0]
    assert remember(search, Floats, lambda: search.rng.random(2)).tolist() == expected[1:].tolist()
    tell(search, "Nobody hears this.")


COMPUTED, SEEN = [], []


class Stepper(Strategy):
    """Remembers the choice of each batch of ten, and a conclusion that depends on the budget."""

    extendable: ClassVar[bool] = True
    impure: bool = False

    def run(self, search):
        view = ContinuedSearch(search, search.known)

        def choose(budget):
            COMPUTED.append(search.used)
            if self.impure:
                view.evaluate(np.zeros((1, 1)))
            inner = remember(view, float, lambda: view.rng.spawn(1)[0].random())
            return view.rng.random((10, 1)) * inner + 1 / budget + view.best.distances.sum() / 100

        for budget in each_budget(view):
            while left := remaining_budget(view, budget):
                view.evaluate(remember(view, Floats, lambda b=budget: choose(b))[:left])
                tell(view, f"Reached {search.used}.")
        SEEN.append((remember(view, int, lambda: search.budget), view.rng.spawn(1)[0].random()))
        return Outcome(True, "Done.")


def model(params):
    return {"y": params["mu"]}


@pytest.fixture
def run(tmp_path, undrawn):
    """Starts a study or resumes it, and gives the numbers of runs at which steps were computed."""

    def run(budget, name="out", strategy=None, **settings):
        COMPUTED.clear()
        if (out := tmp_path / name).exists():
            calib.resume(out, model, budget=budget, **settings)
        else:
            settings |= {"strategy": strategy or Stepper(), "budget": budget, "out": out}
            calib.calibrate(model, {"mu": (-5, 5)}, {"y": 1.0}, tracking=False, **settings)
        return list(COMPUTED)

    return run


def test_a_larger_budget_computes_only_new_steps_and_changes_no_result(run, tmp_path):
    assert run(30) == run(30, "other") == [0, 10, 20]
    assert run(50) == [30, 40]
    assert run(50) == []
    remembered = SEEN[-1]
    for file in (tmp_path / "other" / "_memo").iterdir():
        file.unlink()
    assert run(50, "other") == [0, 10, 20, 30, 40]
    assert SEEN[-1] == remembered and remembered[0] == 50
    one, other = (calib.Result.load(tmp_path / name).evaluations for name in ("out", "other"))
    assert one.equals(other)
    # The conclusion under the first budget has been dropped.
    assert len(list((tmp_path / "out" / "_memo").iterdir())) == 6


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-30], lambda b: b"", lambda b: b[:170] + bytes([b[170] ^ 1]) + b[171:]]
)
def test_a_damaged_step_is_computed_again(run, tmp_path, damage):
    run(20)
    for file in (tmp_path / "out" / "_memo").iterdir():
        file.write_bytes(damage(file.read_bytes()))
    assert run(30) == [0, 10, 20]


def test_steps_of_other_code_are_computed_again_and_dropped(run, tmp_path, monkeypatch):
    run(20)
    monkeypatch.setattr(memo, "_code_hash", lambda: "another release")
    assert run(30) == [0, 10, 20]
    assert len(list((tmp_path / "out" / "_memo").iterdir())) == 4


def test_steps_that_outlive_their_runs_serve_only_if_the_runs_come_out_the_same(
    run, tmp_path, monkeypatch
):
    def lose_the_ledger():
        for file in (tmp_path / "out" / "evaluations").iterdir():
            file.unlink()

    run(30)
    lose_the_ledger()
    assert run(40) == [30]
    lose_the_ledger()
    monkeypatch.setattr(
        "calib.engine.scoring.OutputAligner.align",
        shifted(calib.engine.scoring.OutputAligner.align),
    )
    assert run(40) == [10, 20, 30]


def shifted(align):
    def changed(*arguments):
        outputs, *rest = align(*arguments)
        return outputs + 1e-9, *rest

    return changed


def test_a_step_that_runs_the_model_is_never_skipped(run):
    assert run(22, strategy=Stepper(impure=True)) == [0, 11]
    assert run(22) == [0, 11]


def test_steps_beyond_the_limit_on_disk_are_computed_again(run, monkeypatch):
    monkeypatch.setattr(memo, "_MOST_BYTES", 500)
    run(30)
    assert run(30) == [10, 20]


def test_nothing_is_stored_once_the_time_limit_has_passed(tmp_path):
    late = []
    steps = memo.StepMemo(tmp_path, (10,), lambda: bool(late))
    steps.recall("slow", lambda: late.append(True) or {"a": np.ones(1)})
    late.clear()
    steps.recall("next", lambda: {"a": np.ones(1)})
    assert not list(tmp_path.iterdir())


def test_a_replay_does_not_repeat_what_the_user_was_told(run, capfd):
    run(20, progress=True)
    assert capfd.readouterr().err.count("Reached") == 2
    run(30, progress=True)
    assert [line for line in capfd.readouterr().err.splitlines() if "Reached" in line] == [
        "Reached 30."
    ]
