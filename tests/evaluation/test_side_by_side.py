import numpy as np
import pandas as pd
import pytest

import geospec as gs
from tests.messages import raises

FORMULA = "CRIME ~ INC + HOVAL"


@pytest.fixture(scope="module")
def fits(columbus):
    return [gs.sem(FORMULA, columbus), gs.sdm(FORMULA, columbus), gs.ols(FORMULA + " + C(CP)", columbus)]


def test_the_frame_holds_each_fits_numbers_in_the_usual_order(fits):
    frame = gs.table(*fits).to_frame()
    for fit in fits:
        for quantity, expected in {"estimate": fit.params, "se": fit.bse, "pvalue": fit.pvalues}.items():
            assert frame.xs(quantity, level=1)[fit.name].dropna().to_dict() == expected.to_dict()
        assert frame.loc[("AIC", "value"), fit.name] == fit.aic
    terms = frame.xs("estimate", level=1).index.tolist()
    assert terms == [*fits[2].params.index, "W_INC", "W_HOVAL", "rho", "lambda"]


def test_lists_dicts_and_repeated_names(fits):
    pd.testing.assert_frame_equal(gs.table(fits).to_frame(), gs.table(*fits).to_frame())
    assert list(gs.table({"A": fits[0], 2: fits[1]}).to_frame()) == ["A", "2"]
    assert list(gs.table(fits[0], fits[1], fits[0]).to_frame()) == ["sem (1)", "sdm", "sem (3)"]


def test_every_form_shows_the_same_cells(fits):
    table = gs.table(fits)
    cells = [f"{fits[0].params['lambda']:.4f}", f"({fits[0].bse['lambda']:.4f})", "Observations"]
    for form in (str(table), table.as_html(), table.as_latex()):
        assert all(cell in form for cell in cells)
    assert f"{cells[0]}***" in table.as_text()
    assert "*" not in gs.table(fits, stars=False).as_text()
    assert {line.count(" & ") for line in table.as_latex().splitlines()} == {0, 3}


def test_impacts(fits):
    frame = gs.table(fits, show="total").to_frame()
    assert (
        frame.loc["INC", "sdm"][:2].tolist() == fits[1].impacts().loc["INC", ["total", "total_se"]].tolist()
    )
    assert "rho" not in frame.index.get_level_values("term")


def test_omitted_terms_leave_a_row(columbus, fits):
    text = gs.table(fits[0], gs.slx("CRIME ~ INC + C(CP)", columbus), omit="C(CP)").as_text()
    assert [line.split() for line in text.splitlines() if "CP" in line] == [["C(CP)", "no", "yes"]]


def test_smoothers_show_the_spread_of_their_coefficients(columbus, fits):
    local, partly = gs.cpar(FORMULA, columbus, window=0.8), gs.semiparametric(FORMULA, columbus, window=0.8)
    table = gs.table(fits[0], local, partly)
    rows = table.to_frame().loc["INC"]
    expected = local.params["INC"].quantile([0.5, 0.25, 0.75])
    np.testing.assert_allclose(rows.loc[["estimate", "lower_quartile", "upper_quartile"], "cpar"], expected)
    assert rows["semiparametric"].dropna().index.tolist() == ["estimate", "se", "pvalue"]
    assert "quartiles" in table.as_text()


def test_names_are_plain_text(columbus):
    name = "<script>$x_1% & {y}"
    table = gs.table({"[a]\\b\n<i>": gs.ols(f"CRIME ~ `{name}`", columbus.rename(columns={"INC": name}))})
    assert "<script>" not in table.as_html()
    assert "<i>" not in table.as_html()
    assert r"\textless{}script\textgreater{}\$x\_1\% \& \{y\}" in table.as_latex()
    assert r"{}[a]\textbackslash{}b \textless{}i" in table.as_latex()


def test_notes_say_what_cannot_be_compared(columbus, fits):
    text = gs.table(fits[0], gs.ols("log(CRIME) ~ INC", columbus, cov="robust")).as_text()
    assert "cannot be compared" in text
    assert "robust (HC1)" in text
    assert "cannot be compared" not in gs.table(fits).as_text()


def test_refusals(fits):
    for arguments, options, code in [
        ((), {}, "not-a-fit"),
        ((fits[0], "sar"), {}, "not-a-fit"),
        (fits, {"show": "all"}, "bad-value: show"),
        (fits, {"omit": "inc"}, "no-term: omit"),
        (fits, {"stars": "no"}, "bad-value: stars"),
    ]:
        with raises(code):
            gs.table(*arguments, **options)
