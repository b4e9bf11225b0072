"""Parsing, learning a design once, and building matrices from it."""

import pickle

import numpy as np
import pandas as pd
import patsy
import pytest
from hypothesis import given
from hypothesis import strategies as st

import lrbayes as lb
from lrbayes._formulas import columns_of, learn_design, parse


def table(n=90, seed=0):
    rng = np.random.default_rng(seed)
    numbers = {name: rng.normal(size=n) for name in "yxz"}
    return pd.DataFrame(numbers).assign(
        k=rng.integers(4, size=n),
        a=rng.integers(2, size=n),
        b=rng.integers(2, size=n),
        g=pd.Series(rng.choice(["p", "q", "r"], n), dtype=object),
        h=pd.Categorical(rng.choice(["low", "high"], n), ["low", "high"], ordered=True),
        flag=rng.random(n) < 0.5,
        day=pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(900, size=n), "D"),
    )


TABLE = table()


def design_of(text, *frames):
    formula = parse(text, frames[0].columns)
    return learn_design(formula, [columns_of(frame, formula.labels) for frame in frames])


def matrix_of(design, frame):
    return design.matrix(columns_of(frame, design.formula.labels))


def pooled(text, frame, **options):
    return lb.Imputations.from_tables([frame, frame]).pool(text, **options)


PATSY_FORMULAS = [
    "1",
    "x+z",
    "x * g * h",
    "g:h",
    "0 + g:x",
    "g / x",
    "(x + z + g)**2 - x:z",
    "x - 1",
    "(x - 1) + z",
    "x + flag",
    "C(k)",
    "C(k, Treatment(reference=2)) * x",
    "C(g, Treatment('q'))",
    "C(g, Sum) + C(k, Poly)",
    "C(k, Helmert)",
    "0 + C(k, Diff)",
    "C(g, levels=['r', 'p', 'q'])",
    "C(g, [[1, 0], [0, 2], [0, 0]])",
    "C(k * a)",
    "C(k // 2)",
    "C(k % 2)",
    "I(x**2) + I(x * z) + I(x / 2 - 1)",
    "I(-x)",
    "np.log(np.abs(x) + 1e-3)",
    "abs(x)",
    "np.power(k, 2)",
    "pow(x, 2)",
    "x > 0",
    "(x > 0) * z",
    "I((x > 0) & (z > 0))",
    "I((x > 0) | ~flag)",
    "I((x > 0) * (z > 0))",
    "I(a & b)",
    "I(a | b)",
    "I((x > 0) ^ (z > 0))",
    "I(1 * (g == 'p'))",
    'I(g != "q")',
    "I(h > 'low')",
    "np.where(x > 0, x, 0)",
    "x.clip(-1, 1)",
    "I((x > 0).astype(int))",
    "g.isin(['p', 'r'])",
    "g.str.upper()",
    "g.map({'p': 1, 'q': 2, 'r': 5})",
    "h.cat.codes",
    "I(x - x.mean())",
    "I(x / np.std(x))",
    "I(x.values - 1)",
    "x.rank()",
    "x.groupby(g).transform('mean')",
    "day.dt.year",
    "I((day - day.min()).dt.days)",
    "np.log(x - x.min() + 1)",
    "center(x) * standardize(z)",
    "scale(x, ddof=0)",
    "bs(x, df=5)",
    "bs(x, 4, degree=2):h",
    "0 + bs(x, knots=[0], include_intercept=True, lower_bound=-9, upper_bound=9)",
    "bs(center(x), df=4)",
    "bs(x, knots=np.quantile(x, [0.3, 0.6]))",
    "0 + cr(x, df=4)",
    "cc(x, df=4, constraints='center')",
    "te(cr(x, df=3), cr(z, df=3), constraints='center')",
    "Q('x') + C(Q('g'))",
    "np.column_stack([x, z])[:, 1]",
]


@pytest.mark.parametrize("terms", PATSY_FORMULAS)
def test_patsys_formulas_keep_their_matrices_and_names(terms):
    expected = patsy.dmatrix(terms, TABLE, return_type="dataframe")
    design = pickle.loads(pickle.dumps(design_of(f"y ~ {terms}", TABLE, TABLE, TABLE)))
    assert design.names == list(expected.columns)
    np.testing.assert_allclose(matrix_of(design, TABLE), expected, atol=1e-10)


LEARNED = ["bs(x, df=5)", "ns(x, 3)", "poly(x, 3)", "cr(x, df=4)", "center(x)", "scale(x)", "I(x - mean(x))"]
LEARNED += ["I(x / x.std())", "I(x > median(x))", "log(x - min(x) + 0.01)", "cut(x, quantile(x), include.lowest=T)"]


@pytest.mark.parametrize("term", LEARNED)
def test_a_row_has_the_same_design_in_every_table_and_alone(term):
    frames = [TABLE.assign(x=TABLE["x"].mask(TABLE.index < 30, fill)) for fill in (-6.0, 0.3, 7.0)]
    design = design_of(f"y ~ {term} + g", *frames)
    first, *others = (matrix_of(design, frame) for frame in frames)
    for other in others:
        assert np.isfinite(other).all() and np.isfinite(first).all()
        np.testing.assert_allclose(other[30:], first[30:])
    plain = {"x": TABLE["x"].to_numpy()[-1:], "g": TABLE["g"].to_numpy(str)[-1:]}
    np.testing.assert_allclose(design.matrix(plain), first[-1:])


def test_a_centre_is_the_mean_of_all_the_tables():
    frames = [TABLE.assign(x=TABLE["x"] + shift) for shift in (0, 1, 5)]
    for term in ("center(x)", "I(x - np.mean(x))"):
        assert matrix_of(design_of(f"y ~ {term}", *frames), TABLE)[:, 1].mean() == pytest.approx(-2)


def test_natural_splines_go_on_as_lines_in_new_rows():
    basis = design_of("y ~ ns(x, 3)", TABLE).matrix({"x": np.array([10.0, 20.0, 30.0, np.nan])})
    np.testing.assert_allclose(basis[0] + basis[2], 2 * basis[1])
    assert np.isnan(basis[3, 1:]).all()


def test_an_unseen_level_in_new_rows_is_named():
    with pytest.raises(lb.DataError, match="'new'"):
        design_of("y ~ g", TABLE).matrix({"g": np.array(["p", "new"])})


@pytest.mark.parametrize("dtype", ["int8", "uint8", "Int8", "int8[pyarrow]", "float16", object])
def test_narrow_numbers_do_not_overflow(dtype):
    ages = TABLE.assign(k=20 + 30 * TABLE["k"] + TABLE["a"])
    formula = "y ~ I(k * k) + I(k - 100) + np.log(k) + I(k^12)"
    expected = pooled(formula, ages.astype({"k": float})).table
    pd.testing.assert_frame_equal(pooled(formula, ages.astype({"k": dtype})).table, expected)


@pytest.mark.parametrize("dtype", ["str", "string[pyarrow]", "category"])
def test_text_of_any_dtype_is_a_category(dtype):
    formula = "y ~ g + I(g == 'p'):x"
    pd.testing.assert_frame_equal(pooled(formula, TABLE.astype({"g": dtype})).table, pooled(formula, TABLE).table)


@given(name=st.text(min_size=1).filter(lambda name: name not in ("y", "z", "Intercept") and "`" not in name))
def test_any_name_in_backticks_is_a_column(name):
    frame = pd.DataFrame({"y": TABLE["y"], "z": TABLE["z"], name: TABLE["x"]})
    design = design_of(f"y ~ z + `{name}`", frame)
    assert design.names == ["Intercept", "z", name]
    np.testing.assert_array_equal(matrix_of(design, frame)[:, 2], TABLE["x"])


@pytest.mark.parametrize("name", ["class", "lambda", "in", "C", "I", "np", "log", "T", "pi", "µg", "a.b.", "आयु", "f0"])
def test_a_bare_name_is_a_column_even_if_python_or_r_has_a_use_for_it(name):
    frame = TABLE[["y", "g"]].assign(**{name: TABLE["x"]})
    result = pooled(f"y ~ C(g) + {name} + I(np.exp({name}))", frame)
    assert result.table.loc[name].equals(pooled("y ~ C(g) + x + I(np.exp(x))", TABLE).table.loc["x"].rename(name))


def test_a_name_that_holds_backticks_is_never_evaluated(capsys):
    name = "x` + I(print('evaluated')) + `z"
    frame = TABLE[["y"]].assign(**{name: TABLE["k"]})
    assert list(pooled(f"y ~ `{name}`", frame).table.index) == ["Intercept", name]
    frame = frame.assign(x=TABLE["x"])
    with pytest.raises(lb.ModelError, match="could mean"):
        pooled(f"y ~ `{name}`", frame)
    escaped = name.replace("`", "\\`")
    assert name in pooled(f"y ~ `{escaped}`", frame).table.index and name in pooled("y ~ .", frame).table.index
    assert not capsys.readouterr().out


def test_labels_that_are_no_text_can_be_named():
    assert list(pooled("x0 ~ x1", TABLE[["y", "x"]].to_numpy()).table.index) == ["Intercept", "x1"]
    assert list(pooled("y ~ `2020`", TABLE.rename(columns={"x": 2020})).table.index) == ["Intercept", "2020"]


def test_a_dot_takes_a_wide_table():
    assert len(parse("x0 ~ .", range(1200)).terms) == 1200


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("", "one ~"),
        ("y + x", "one ~"),
        ("~ x", "one ~"),
        ("y ~", "one ~"),
        ("y ~ x ~ z", "one ~"),
        ("y = x", "one ~"),
        ("y ~ 0", "no term"),
        ("y ~ x +", "cannot be read"),
        ("y ~ x z", "Join terms"),
        ("y ~ x, z", "cannot be evaluated|one value for each row"),
        ("y ~ (x + z", "pair up"),
        ("y ~ x + 2", "arithmetic in I"),
        ("y ~ ()", "cannot be read"),
        ("y ~ `x", "backtick"),
        ("y ~ 'x'", "backticks, not in quotes"),
        ("y ~ falg", "Did you mean 'flag'"),
        ("y ~ . - falg", "falg"),
        ("y ~ sum", "no column"),
        ("y ~ lag(x)", "no function lag"),
        ("y ~ np.lag(x)", "cannot be evaluated"),
        ("y ~ y + x", "among its terms"),
        ("y ~ mean(x)", "one value for each row"),
        ("y ~ log(g)", "used as a number"),
        ("y ~ I(g == 'P')", "in every row"),
        ("y ~ C(g, Treatment('P'))", "reference level"),
        ("y ~ C(g, levels=['p', 'q'])", "lack 'r'"),
        ("y ~ C(g, [[1], [2]])", "Check the contrast"),
        ("y ~ bs(x, df=2)", "too small"),
        ("y ~ bs(x, df=4.5)", "cannot be evaluated"),
        ("y ~ bs()", "uses no column"),
        ("y ~ I(day - day.min())", "duration"),
        ("y ~ C(x)", r"'C\(x\)' alone has 89"),
        ("y ~ x.map(lambda x: x)", "assign"),
        ("y ~ " + " * ".join(f"I(x^{power})" for power in range(1, 30)), "too many terms"),
        ("g ~ x", "3 levels"),
    ],
)
def test_a_slip_is_explained(formula, message):
    with pytest.raises((lb.DataError, lb.ModelError), match=message):
        pooled(formula, TABLE)


PIECES = [*"xgk.+-*/:^()~|&!,01[]=<", "I(", "C(", "log(", "bs(", "c(", "%in%", "%%", "2", "'p'", "`x`", "flag", ".T"]


@given(st.lists(st.lists(st.sampled_from(PIECES), max_size=7), min_size=30, max_size=30))
def test_any_jumble_is_read_or_gets_one_of_our_errors(jumbles):
    for pieces in jumbles:
        try:
            design = design_of("y ~ " + " ".join(pieces), TABLE)
        except (lb.DataError, lb.ModelError):
            continue
        assert matrix_of(design, TABLE).shape == (len(TABLE), len(design.names))


def test_an_identifier_is_refused_before_it_fills_the_memory():
    frame = pd.DataFrame({"y": np.arange(40_000.0), "person": np.arange(40_000) // 2}).astype({"person": str})
    with pytest.raises(lb.DataError, match="'person' alone has 19,999"):
        pooled("y ~ person", frame)


def test_a_column_called_intercept_is_not_confused_with_the_intercept():
    with pytest.raises(lb.DataError, match="two terms called 'Intercept'"):
        pooled("y ~ Intercept", TABLE.assign(Intercept=TABLE["x"]))
