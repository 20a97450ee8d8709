"""Every error and warning has a code, and a remedy names an option that its reader can give."""

import ast
import functools
import inspect
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import typer

import geospec as gs
from geospec.cli.app import app
from geospec.errors import addressing, advice, keyword
from geospec.keywords import Call
from geospec.models.registry import MODELS
from geospec.numerics.parallel import forking, run_all
from tests.messages import codes, having, raises

PACKAGE = Path(gs.__file__).parent
COMMANDS = typer.main.get_command(app).commands
FORMULA = "y ~ x1 + x2"


@functools.cache
def _nodes():
    return [
        (f"{path.relative_to(PACKAGE)}:{getattr(node, 'lineno', '')}", node)
        for path in sorted(PACKAGE.rglob("*.py"))
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
    ]


@pytest.fixture(scope="module")
def calls():
    """Each call in the source: where it is, the name that is called, and its node."""
    return [
        (where, getattr(node.func, "id", None) or getattr(node.func, "attr", ""), node)
        for where, node in _nodes()
        if isinstance(node, ast.Call)
    ]


def _texts(function):
    """The names to which a function gives a sentence."""
    return {
        target.id
        for node in ast.walk(function)
        if isinstance(node, ast.Assign) and isinstance(node.value, ast.Constant | ast.JoinedStr | ast.BinOp)
        for target in node.targets
        if isinstance(target, ast.Name)
    }


def test_no_text_is_raised_or_warned_without_a_code(calls):
    """A message that is handed on has its code already, which conftest.py checks as the tests run."""
    coded = {node.func.value for _, name, node in calls if name == "coded"}
    texts = {
        node
        for _, function in _nodes()
        if isinstance(function, ast.FunctionDef) and (names := _texts(function))
        for node in ast.walk(function)
        if isinstance(node, ast.Name) and node.id in names
    }
    lacking = [
        where
        for where, name, node in calls
        if name in ("GeospecError", "UnknownOptionError", "Message", "warn")
        and len(node.args) < 2
        and node not in coded
        and (isinstance(node.args[0], ast.Constant | ast.JoinedStr | ast.BinOp) or node.args[0] in texts)
    ]
    assert lacking == []


def test_codes_are_words_with_hyphens(calls):
    places = {"GeospecError": 1, "Message": 1, "warn": 1, "coded": 0}
    given = [node.args[places[name] :][:1] for _, name, node in calls if name in places]
    found = {code.value for codes in given for code in codes if isinstance(code, ast.Constant)}
    assert len(found) > 100
    assert [code for code in found if not re.fullmatch(r"[a-z]+(-[a-z]+)*", code)] == []


def _parameters(function):
    return inspect.signature(getattr(gs, function)).parameters


def test_every_mention_is_of_a_real_function_and_option(calls):
    functions = [name for name in gs.__all__ if inspect.isfunction(getattr(gs, name))]
    known = {option for function in functions for option in _parameters(function)}
    for method in (gs.Result.plot, gs.Result.marginal_effects, gs.Result.effect_curve):
        known |= set(inspect.signature(method).parameters)
    for where, name, node in calls:
        first = getattr(node.args[0], "value", None) if node.args else None
        options = {option.arg for option in node.keywords} - {None}
        if name == "call" and isinstance(first, str):
            assert options <= set(_parameters(first)), where
        elif name == "advice":
            assert options <= known, where
        elif name == "keyword" and isinstance(node.func, ast.Name) and isinstance(first, str):
            assert first in known, where


def test_codes_and_data_reach_the_caller(lattice):
    data = lattice(5)
    data.loc[:2, "x1"] = np.nan
    with pytest.warns(gs.GeospecWarning) as caught:
        fit = gs.ols(FORMULA, data)
    assert (caught[0].message.code, caught[0].message.data) == ("dropped-rows", {"rows": 3})
    for copy in (fit, pickle.loads(pickle.dumps(fit))):
        assert type(copy.warnings) is tuple
        assert copy.warnings[0] == str(caught[0].message)
        assert having(copy.warnings, "dropped-rows", rows=3)
    with raises("no-column", column="x3") as error:
        gs.ols("y ~ x3", data)
    assert vars(pickle.loads(pickle.dumps(error.value))) == vars(error.value)


def test_codes_and_data_come_back_from_other_processes(lattice):
    data = lattice(5).assign(x1=lambda frame: frame["x1"].mask(frame.index < 3))
    with forking(), pytest.warns(gs.GeospecWarning) as caught:
        kept = run_all([lambda: gs.ols(FORMULA, data).warnings] * 4, 0, "Fitting")
    assert all(having(each, "dropped-rows", rows=3) for each in kept)
    assert codes(caught).count("dropped-rows") == 4
    with forking(), raises("no-column", column="x3"):
        run_all([lambda: None, lambda: gs.ols("y ~ x3", data)], 0, "Fitting")


def test_advice_is_left_out_where_the_call_refuses_the_option_or_its_value():
    with addressing(Call(gs.search)):
        assert advice("Use {}.", method="ml") == "Use method='ml'."
        assert advice("Use {}.", method="gmm") == advice("Use {}.", cov="robust") == ""
        assert keyword("cov", "robust") == "cov='robust' (in the model's own function)"


@pytest.fixture(scope="module")
def awkward(lattice):
    """Data sets that draw many warnings, each with its formula."""
    data, rng = lattice(12).assign(pair=np.arange(144) // 2), np.random.default_rng(1)
    east = data.centroid.x.rank(method="dense")
    noise = rng.normal(size=len(data))
    alone = data.assign(y=data["y"] + 50, x2=data["x2"].mask(data.index == 7, -9999))
    alone.loc[0, "geometry"] = data.translate(-5000).geometry[0]
    return {
        "unequal variances": data.assign(y=data["x1"] + noise * np.exp(1.5 * data["x1"])),
        "a trend": data.assign(y=east**2 + 0.1 * noise),
        "counts": data.assign(y=rng.poisson(np.exp(1 + noise))),
        "yes or no": data.assign(y=(noise > 0) * 1),
        "an island and a code": alone,
        "an exact fit": data.assign(y=data["x1"]),
        "no CRS": data.set_crs(None, allow_override=True),
        "two years": data.iloc[np.tile(np.arange(36), 2)].assign(y=noise[:72]).reset_index(drop=True),
        "few rows": data.iloc[:5],
    }


CALLS = [
    *((name, {}) for name in MODELS if name in gs.__all__),
    ("sar", {"method": "gmm"}),
    ("sem", {"method": "durbin"}),
    ("compare", {"blocks": 0, "explain": False}),
    ("compare", {"models": ["sar", "sem"], "cov": "robust", "blocks": 0, "explain": False}),
    ("compare", {"models": ["sar"], "absorb": "pair", "blocks": 0, "explain": False}),
    ("rho_check", {"replications": 0, "windows": [0.5]}),
    ("diagnose", {"draws": 9}),
    ("search", {}),
    ("search", {"strategy": "moran", "method": "durbin"}),
    ("sensitivity", {"w": ["queen"], "models": ["ols", "sar"]}),
]


@pytest.mark.parametrize(("function", "options"), CALLS, ids=str)
def test_a_call_advises_only_keywords_that_it_takes(awkward, function, options):
    for case, data in awkward.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found = getattr(gs, function)(FORMULA, data, **options)
                said = list(found.attrs["warnings"] if function == "diagnose" else found.warnings)
            except gs.GeospecError as error:
                said = [error.message]
        said += [one.message.message for one in caught if one.category is gs.GeospecWarning]
        for message in said:
            assert codes([message])[0], (case, message)
            text = re.sub(r"gs\.\w+\(.*?\)", "", message)  # those of another function are named with it
            assert set(re.findall(r"\b([a-z_]+)=", text)) <= set(_parameters(function)), (case, message)
            assert not re.search(r"\s--\w", text), (case, message)


@pytest.mark.parametrize(
    "arguments",
    [
        "compare --blocks 0 --no-explain",
        "diagnose --draws 9",
        "search",
        "search --strategy moran --method durbin",
        "fit --model ols,sar,sem",
        "fit --model cpar",
        "fit --model svc",
        "smooth",
    ],
)
def test_a_command_advises_only_flags_that_it_takes(awkward, run, tmp_path, arguments):
    command, *flags = arguments.split()
    taken = {flag for one in COMMANDS[command].params for flag in (*one.opts, *one.secondary_opts)}
    for case, data in awkward.items():
        data.to_parquet(tmp_path / "data.parquet")
        done = run(command, tmp_path / "data.parquet", FORMULA, *flags)
        said = " ".join((done.out + done.err).split())
        said = re.sub(r"geospec \w+( --[\w-]+[ =]?[\w-]*)*", "", said)  # another command, in full
        assert set(re.findall(r"(?<=\s)--[a-z][\w-]*", said)) <= taken, (case, said)
        assert not re.search(r"gs\.\w|set_crs|\s[a-z_]+=", said), (case, said)


@pytest.mark.parametrize(
    ("mistake", "meant"),
    [
        (lambda data: gs.ols("y ~ X1", data), "x1"),
        (lambda data: gs.ols("y ~ household_income", data.assign(household_=1)), "household_"),
        (lambda data: gs.ols("y ~ lg(x1)", data), "log"),
        (lambda data: gs.read(data, query="X1 > 0"), "x1"),
        (lambda data: gs.weights(data, "quen"), "queen"),
        (lambda data: gs.weights(data, "queen,islnds=drop"), "islands"),
        (lambda data: gs.search(FORMULA, data, strategy="hendri"), "hendry"),
        (lambda data: gs.slx(FORMULA, data, lagged=["X1"]), "x1"),
        (lambda data: gs.sar(FORMULA, data, method="gm"), "gmm"),
        (lambda data: gs.cpar(FORMULA, data, kernel="tricub"), "tricube"),
    ],
)
def test_a_misspelt_name_draws_the_right_one(lattice, mistake, meant):
    with pytest.raises(gs.GeospecError, match=f"Did you mean '{meant}'"):
        mistake(lattice(4))
