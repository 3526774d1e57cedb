"""R functions, and the outputs of R's own writers."""

import subprocess
import sys

import numpy as np
import pandas as pd
import psutil
import pytest

import calib

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("rscript")]


@pytest.fixture
def run(tmp_path):
    def run(code, targets=None, parameters=None, model=None, **options):
        (tmp_path / "my model.R").write_text(code, encoding="utf-8")
        function = calib.Function(f"{tmp_path}/my model.R:my.model", **(model or {}))
        options = {"strategy": "lhs", "budget": 10, "workers": 0, **options}
        parameters = {"x": (0, 1), **(parameters or {})}
        return calib.calibrate(
            function, parameters, {"y": 0.5} if targets is None else targets, **options
        )

    return run


@pytest.mark.slow
def test_sick_sicker_fits_alike_in_r_and_in_python(study):
    in_r, in_python = (
        study(f"experiment=sick_sicker{each}", "strategy=least_squares") for each in ("", "_python")
    )

    assert in_r.best == pytest.approx(in_python.best, rel=1e-5) and in_r.summary["converged"]
    assert len(in_r.fit) == 63 and not in_r.summary["warnings"]
    # The first year by hand: 0.5% die, and 15% fall sick.
    first = in_r.fit.set_index("name")["simulated"][["survival[1]", "prevalence[1]"]]
    assert list(first) == pytest.approx([0.995, 0.15 / 0.995])


@pytest.mark.slow
def test_r_starts_once_loses_no_digits_and_follows_the_seed(run, tmp_path):
    code = """
    cat("x", file = "loads", append = TRUE)
    my.model <- function(p) {
      print("chatter"); message("more"); warning("careful")
      result <- list(y = p$x, tiny = p$x * 1e-310, u = runif(1), pid = Sys.getpid())
      closeAllConnections(); setwd(".."); RNGkind("Wichmann-Hill")
      result
    }
    c <- t <- NULL
    """
    one, two = (run(code, workers=count).evaluations for count in (0, 2))
    by_hand = subprocess.check_output(
        ["Rscript", "-e", f"set.seed({one['seed'][3]}); cat(sprintf('%a', runif(1)))"]
    )

    assert one["y"].equals(one["x"]) and one["tiny"].equals(one["x"] * 1e-310)
    pd.testing.assert_frame_equal(
        one.drop(columns="pid"), two.drop(columns="pid"), check_exact=True
    )
    assert one["u"][3] == float.fromhex(by_hand.decode()) and one["u"].is_unique
    assert one["pid"].nunique() == 1 and len((tmp_path / "loads").read_text()) <= 3
    assert not psutil.pid_exists(int(one["pid"][0]))


@pytest.mark.slow
@pytest.mark.parametrize("workers", [0, 1])
def test_each_kind_of_death_costs_one_evaluation_and_leaves_no_process(run, tmp_path, workers):
    code = """
    my.model <- function(p) {
      cat(Sys.getpid(), "\\n", file = "pids", append = TRUE)
      switch(floor(10 * p$x) + 1,
        stop("no équilibre"), quit(status = 4), tools::pskill(Sys.getpid(), 6L),
        system("echo $$ >> pids; exec sleep 600"), return(NULL), return(list(y = NA)),
        if (!file.exists("once") && file.create("once")) tools::pskill(Sys.getpid(), 9L))
      list(y = p$x)
    }"""
    errors = run(code, model={"timeout": 2}, workers=workers).evaluations.sort_values("x")["error"]

    causes = ["no équilibre", "status 4", "signal 6", "Timed out", "must return", "Not finite"]
    assert all(cause in error for cause, error in zip(causes, errors, strict=False))
    assert errors.notna().sum() == 6
    started = set(map(int, (tmp_path / "pids").read_text().split()))
    assert all(
        each.status() == psutil.STATUS_ZOMBIE
        for each in psutil.process_iter()
        if each.pid in started
    )


@pytest.mark.parametrize(
    "body",
    [
        'c(y = unname(p["x"] * p["k"]))',
        'list(y = p["x"] * p["k"])',
        "with(as.list(p), list(y = x * k))",
        "data.frame(y = p$x * p$k)",
        "p[['x']] * 2",
    ],
)
def test_parameters_may_be_read_as_a_list_or_as_a_vector(run, body):
    ledger = run(f"my.model <- function(p) {body}", parameters={"k": 2}).evaluations

    assert ledger["y"].equals(2 * ledger["x"])


def test_fixed_values_arrive_as_r_would_hold_them(run):
    fixed = {"text": 'é"); stop("', "flag": True, "v": [1.5, 2], "m": np.arange(6.0).reshape(2, 3)}
    fixed |= {
        "s": pd.Series({"a": 1.0, "b": 2.0}),
        "d": pd.DataFrame({"k": ["u", "v"], "n": [1, 2]}),
    }
    code = """my.model <- function(p) {
      stopifnot(p$text == 'é"); stop("', isTRUE(p$flag), identical(p$v, c(1.5, 2)), p$m[1, 3] == 2,
        identical(p$s, c(a = 1, b = 2)), identical(p$d, data.frame(k = c("u", "v"), n = c(1, 2))))
      list(y = p$x)
    }"""

    assert (
        run(code, parameters={name: {"value": each} for name, each in fixed.items()}).summary[
            "failed"
        ]
        == 0
    )


TABLE = """d <- data.frame(
  year = c(2020, 2019, 2020, 2019), sex = factor(c("m", "m", "f", "f")), y = c(NA, 2.5, 3, 1.234))
"""
OBSERVED = pd.DataFrame({"year": [2019, 2019, 2020], "sex": ["f", "m", "f"], "y": [1.234, 2.5, 3]})


def test_every_form_of_result_is_joined_by_key(run):
    code = f"""{TABLE}
    my.model <- function(p) {{
      by <- tapply(d$y, d[c("year", "sex")], sum)
      pivot <- by; names(dimnames(pivot)) <- NULL
      list(table = d[4:1, ], a = by, b = pivot, ode = cbind(time = 0:2, c = c(0, 5, 6)),
           dated = data.frame(date = as.Date("2024-03-14") + 1:0, e = 7:8), f = c(m = 9, f = 10),
           g = ts(11:12, start = 2019), h = table(sex = c("f", "f", "m")))
    }}"""
    targets = [
        OBSERVED.assign(a=OBSERVED["y"], b=OBSERVED["y"]),
        {"c": {2: 6}, "e": {"14 March 2024": 8}},
    ]
    targets += [{"f": {"f": 10}, "g": {2020: 12}, "h": {"f": 2}}]

    assert run(code, targets, budget=2).summary["best_distance"] == 0


def test_what_r_writes_is_read_by_its_conventions(tmp_path):
    if subprocess.run(["Rscript", "-e", "library(jsonlite)"], capture_output=True).returncode:
        pytest.skip("jsonlite is not installed")
    writers = [
        *(
            f"write.csv{two}(d, FILE{more})"
            for two in ("", "2")
            for more in ("", ', row.names = FALSE, na = ""')
        ),
        'write.table(d[4:1, ], FILE, sep = "\\t")',
        'write.csv2(cbind(name = "y", setNames(d, c("year", "sex", "value"))), FILE)',
        *(
            f"jsonlite::write_json({each}, FILE)"
            for each in ("d", "as.list(d)", "list(fit = d, n = 1)")
        ),
    ]
    code = [each.replace("FILE", f'"{number}"') for number, each in enumerate(writers)]
    subprocess.run(
        [
            "Rscript",
            "-",
        ],
        input="\n".join([TABLE, *code]),
        text=True,
        cwd=tmp_path,
        check=True,
    )
    for number, writer in enumerate(writers):
        command = calib.Command(["cat", str(tmp_path / str(number))])
        result = calib.calibrate(
            command, {"x": (0, 1)}, OBSERVED, strategy="lhs", budget=1, workers=0
        )

        assert result.summary["best_distance"] == 0, writer


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("simulate <- function(p) 1", "no function my.model. It has: simulate"),
        ("my.model <- (", "unexpected end"),
        ("library(absent)", "absent"),
    ],
)
def test_a_file_that_cannot_be_loaded_is_bad_input(run, code, message):
    with pytest.raises(calib.InputError, match=message):
        run(code)


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
def test_a_sourced_file_guards_a_resume(run, tmp_path):
    (tmp_path / "k.R").write_text("k <- 2")
    run(
        '\ufeffsource("k.R")\r\nmy.model <- function(p) list(y = k * p$x)',
        strategy="sobol",
        out=tmp_path / "o",
    )

    assert len(calib.resume(tmp_path / "o", budget=20).evaluations) == 20
    (tmp_path / "k.R").write_text("k <- 3")
    with pytest.raises(calib.InputError, match=r"k\.R"):
        calib.resume(tmp_path / "o", budget=30)


def test_state_left_in_r_is_pointed_out(run):
    result = run("n <- 0\nmy.model <- function(p) { n <<- n + 1; list(y = p$x + n) }")

    assert "two results for the same seed" in " ".join(result.summary["warnings"])


def test_another_language_can_speak_the_documented_protocol(tmp_path):
    (tmp_path / "worker.py").write_text(
        "import os, struct\n"
        "asked = open(os.environ['CALIB_REQUESTS'], 'rb')\n"
        "told = open(os.environ['CALIB_REPLIES'], 'wb', 0)\n"
        "def send(value): told.write(struct.pack('<i', len(value)) + value)\n"
        "send(struct.pack('<ii', 0, 0))\n"
        "while size := asked.read(4):\n"
        "    x = struct.unpack('<d', asked.read(*struct.unpack('<i', size))[-8:])[0]\n"
        "    send(struct.pack('<iiii2siid', 6, 1, 2, 2, b'y', 1, 1, 2 * x))\n"
    )
    command = calib.Command([sys.executable, str(tmp_path / "worker.py")], resident=True)
    ledger = calib.calibrate(
        command, {"x": (0, 1)}, {"y": 1}, strategy="lhs", budget=9, workers=0
    ).evaluations

    assert ledger["y"].equals(2 * ledger["x"])


@pytest.mark.slow
def test_r_gets_walks_hierarchies_and_derived_vectors_whole(run):
    code = """
    my.model <- function(p) {
      stopifnot(identical(names(p$rate), c("north", "south")), length(p$w) == 4)
      list(y = p$rate[["south"]] + p$w[4])
    }
    """
    parameters = {
        "r": {"prior": "norm(0, x)", "index": ["north", "south"]},
        "rate": "exp(r)",
        "w": {"prior": "norm(0, 1)", "size": 4, "walk": "x"},
    }
    result = run(code, parameters=parameters)
    expected = np.exp(result.best["r[south]"]) + result.best["w[3]"]
    assert result.fit["simulated"][0] == pytest.approx(expected)
