"""In every convention and layout, a table comes back exactly or is refused with its cell."""

import re
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import kantorovich as kv
from kantorovich._cli import main
from test_file_layouts import A, B, petsc, saved, solve, zipped  # noqa: F401
from test_foreign_files import sheet

#: The delimiter, the decimal mark and the mark for thousands.
CONVENTIONS = [
    (delimiter, mark, thousands)
    for delimiter in ",;\t "
    for mark, marks in ((".", ["", ",", "'", "\xa0"]), (",", ["", ".", "\xa0", "\u202f"]))
    for thousands in marks
]
TITLES = [
    [],
    ["Loads on the deck"],
    ["Loads, case A", ""],
    ["2024-05-01", ""],
    ["# model 7", "% rod"],
    ["Größe"],
]
DAMAGE = [
    "",
    "n/a",
    "#DIV/0!",
    "#N/D",
    "#¡VALOR!",
    "########",
    "1..5",
    "about 1.5",
    "12 kN",
    "-",
    "oops",
]


def read(content, encoding="utf-8", **options):
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "t").write_bytes(
            content if isinstance(content, bytes) else content.encode(encoding)
        )
        return kv.read(Path(folder, "t"), **options)


@settings(max_examples=settings().max_examples * 25)
@given(
    st.integers(0, 2**32),
    st.sampled_from(CONVENTIONS),
    st.sampled_from(TITLES),
    st.sampled_from([None, "labels", "dates", "numbers"]),
    st.booleans(),
    st.sampled_from([None] * len(DAMAGE) + DAMAGE),
    st.sampled_from(
        [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n"), ("cp1252", "\r\n")]
    ),
)
def test_a_random_table_comes_back_exactly_or_is_refused_with_its_cell(
    seed, convention, titles, keys, headed, damage, saving
):
    (delimiter, mark, thousands), (encoding, end), rng = (
        convention,
        saving,
        np.random.default_rng(seed),
    )
    count = rng.choice([3, 4, 7, 450])
    # Without a header, numbered rows are told by their shape: a vector, or a square matrix.
    width = rng.choice([1, 2, 3]) if headed or keys != "numbers" else 1
    values = np.round(
        rng.standard_normal((count, width)) * 10.0 ** rng.integers(0, 6, (count, width)), 2
    )
    signs = str.maketrans(
        {",": thousands.replace("\u202f", "\u202f" if encoding != "cp1252" else "\xa0"), ".": mark}
    )
    rows = [[f"{value:,.2f}".translate(signs) for value in row] for row in values]
    order = rng.permutation(count) if keys == "numbers" else np.arange(count)
    names = {
        "labels": ["NA", *(f"p{k}" for k in range(1, count))],
        "dates": [str(np.datetime64("2024-05-01") + np.timedelta64(k, "D")) for k in range(count)],
        "numbers": [str(k + 1) for k in range(count)],
    }
    rows = [[names[keys][k]] * bool(keys) + rows[k] if keys else rows[k] for k in order]
    i, j = rng.choice([0, rng.integers(count)]), rng.integers(width) + bool(keys)
    if damage is not None:
        # A word above a single column is its header, and nothing can show otherwise.
        is_header = (
            damage == "oops"
            and width == 1
            and keys != "numbers"
            and not (headed and keys == "dates")
        )
        i += i == 0 and is_header
        rows[i][j] = damage
    # Between blanks, a word just above the labels is a row without its value.
    titles = [*titles, ""] if delimiter == " " and not headed else titles
    header = [["Knoten"] * bool(keys) + [f"F{k}" for k in range(width)]] * headed

    def quoted(cell, row):
        return (
            f'"{cell}"'
            if delimiter in cell or (not cell and (delimiter == " " or len(row) == 1))
            else cell
        )

    lines = [*titles, *(delimiter.join(quoted(cell, row) for cell in row) for row in header + rows)]
    content = end.join(lines) + end
    if damage is not None:
        with pytest.raises(
            ValueError, match=f"line {len(titles) + headed + i + 1}: in column {j + 1},"
        ):
            read(content, encoding)
        return
    try:
        found = read(content, encoding)
    except ValueError as error:
        assert not headed and re.search(
            r"line \d+: in column \d, .* is ambiguous.*decimal", str(error)
        )
    else:
        assert_array_equal(found, values.squeeze())


@pytest.mark.parametrize(
    ("content", "with_points", "with_commas"),
    [
        ("1,5\n2,5\n", [[1, 5], [2, 5]], [1.5, 2.5]),
        ("Knoten;Last\na;1.500\nb;950\n", [1.5, 950], [1500, 950]),
        ("1,500;2\n3;4\n", [[1500, 2], [3, 4]], [[1.5, 2], [3, 4]]),
        ("2,1;1,3", [[2, 1], [1, 3]], [2.1, 1.3]),
    ],
)
def test_a_doubt_names_the_cell_and_the_decimal_mark_settles_it(content, with_points, with_commas):
    with pytest.raises(
        ValueError, match=r"line \d: in column \d, '.*' is ambiguous.*decimal='\.' or decimal=','"
    ):
        read(content)
    assert read(content, decimal=".").tolist() == with_points
    assert read(content, decimal=",").tolist() == with_commas


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("id,load\n3,-3.5\n1,1.5\n2,2.25\n", [1.5, 2.25, -3.5]),
        (pd.Series([1.5, 2.25, -3.5]).sort_values().to_csv(), [1.5, 2.25, -3.5]),
        (pd.DataFrame(A).iloc[[2, 0, 3, 1], [2, 0, 3, 1]].to_csv(), A),
        ("Charge\n12 500,50\n7 250,25\n", [12500.5, 7250.25]),
        ("Load\n1,500.50\n2,250.25\n", [1500.5, 2250.25]),
        ("Loads, case A\nF\n1,5\n2,25\n-3,5\n", [1.5, 2.25, -3.5]),
        ("node,load\n1,500\n2,250\n", [500, 250]),
        ("u,v\n2,1\n1,3.5\n", [[2, 1], [1, 3.5]]),
        ("load\n−1.5\n2.5\n", [-1.5, 2.5]),
        ("n = 2\n4.5 1\n1 3.5\n", [[4.5, 1], [1, 3.5]]),
        ("2024-05-01\n4.5,1\n1,3.5\n", [[4.5, 1], [1, 3.5]]),
        ("name,load,note\n-,kN,-\nleft,1.5,checked\nright,2.5,\n", [1.5, 2.5]),
        ("#####\n# Loads\n#####\n1.5\n#2.5\n3.5\n", [1.5, 3.5]),
        ("sep=;\n1.5;2\n3;4\n", [[1.5, 2], [3, 4]]),
        ('"x"\n"1" 1.5\n"2" 2.5\n"3" 3.5\n', [1.5, 2.5, 3.5]),
        ("荷重\n1.5\n2.5\n".encode("shift_jis"), [1.5, 2.5]),
        (saved(sheet, [["load"], ["−1.5"], [1.125]]), [-1.5, 1.125]),
    ],
    ids=range(17),
)
def test_an_ordinary_table_is_read(content, expected):
    assert_array_equal(read(content), expected)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("b =\n\n   1.0e+03 *\n\n    1.5000\n    2.2500\n", "line 3"),
        ("1.5,,checked\n2.25,,\n-3.5,,\n", "line 1"),
        ("name,load\nleft,oops\nmid,2.25\nright,1\n", "line 2: in column 2, 'oops'"),
        ("left\nmid 2.25\nright 1\n", "line 1: in column 2, the cell is empty"),
        ("node,load\n1,5\n2\n3,7\n", "line 3"),
        ("name,load\nleft,1.5\nright,2\nTotal,3.5\n", "line 4: .*sum of the others"),
        ("node, load\n1,5\n2,7\n3,9\n", "ambiguous"),
        ("node\n1\n2\n3\n", "numbers the rows"),
        ("node,load\n1,1.5\n1,2.5\n2,3.5\n", "repeat"),
        ("1,500.50\n2,250.25\n3,500.00\n", "ambiguous.*header"),
    ],
)
def test_nothing_that_could_be_data_is_dropped(content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


@given(st.integers(0, 2**32), st.sampled_from([".csv", ".tsv", ".txt"]))
def test_what_was_written_is_never_taken_for_thousands_or_decimal_commas(seed, suffix):
    rng = np.random.default_rng(seed)
    pools = (
        [1.125, 100.375, 1e-5, 1e16, 2.0, 0.0, np.nan, -np.inf],
        [2**53 + 1, 2**60 + 1, 7],
        [1j, 1.125, 2 - 1j, complex(0, np.inf)],
    )
    pool = np.array(pools[rng.integers(3)])
    table = rng.choice(
        pool[: rng.integers(1, 9)], (rng.choice([1, 2, 3, 4, 500]), rng.integers(1, 6))
    )
    with tempfile.TemporaryDirectory() as folder:
        kv.write(path := Path(folder, f"t{suffix}"), table)
        assert_array_equal(kv.read(path), table.reshape(-1) if 1 in table.shape else table)


def test_the_order_of_a_settles_a_doubt_only_if_one_reading_has_it(solve):  # noqa: F811
    assert_allclose(solve("M", "b", M="2,0\n0,2\n", b="1,5"), [0.5, 2.5])
    assert "--decimal '.' or --decimal ','" in solve("M", "b", b="1,5\n2,5\n")
    assert_allclose(solve("M", "b", "--decimal", ","), [0.75, 1.25])


def test_a_comment_above_the_banner_does_not_hide_the_symmetry():
    content = (
        "% K\n%%MatrixMarket matrix coordinate real symmetric\n2 2 3\n1 1 4.5\n2 1 -1\n2 2 3.5\n"
    )
    assert read(content).toarray().tolist() == [[4.5, -1], [-1, 3.5]]


def quadruple(value):
    bits = int(np.float64(value).view(np.uint64))
    return (
        bits >> 63 << 127 | ((bits >> 52 & 2047) + 15360) << 112 | (bits % 2**52) << 60
    ).to_bytes(16)


def test_petscs_quadruple_precision_is_named_and_real_vectors_may_follow_a_complex_matrix():
    for values in ([4, -1, 2.7], [4, -1, 1]):
        with pytest.raises(ValueError, match="quadruple"):
            read(np.array([1211214, 3], ">i4").tobytes() + b"".join(map(quadruple, values)))
    values = sp.csr_array(A * (1 + 0.5j)).data
    content = (
        petsc(A)[: -8 * len(values)]
        + values.astype(">c16").tobytes()
        + petsc(A, B)[len(petsc(A)) :]
    )
    assert_array_equal(read(content).toarray(), A * (1 + 0.5j))
    assert_array_equal(read(content, name="b"), B)


def test_the_name_of_a_member_reaches_the_terminal_as_text(solve):  # noqa: F811
    message = solve("z", z=saved(zipped, **{"a\x1b[31m.csv": "1", "c.csv": "2"}))
    assert "\x1b" not in message and r"a\x1b[31m" in message


def test_advice_names_flags_that_exist(solve):  # noqa: F811
    assert "--project" in solve("[1 -1; -1 1]", "[1 0]")
    assert_allclose(solve("[1 -1; -1 1]", "[1 0]", "--project"), [0.25, -0.25])
    assert "--triangle lower" in solve("[2 0; 1 3]", "[1 0]")
    assert "Raise --maxiter" in solve("poisson2d", "--method", "cg", "--maxiter", "1")


def test_a_singular_matrix_needs_no_b(capsys):
    assert main(["solve", "[0.3 -0.1 -0.2; -0.1 0.8 -0.7; -0.2 -0.7 0.9]"]) == 0
    out = capsys.readouterr().out
    assert "x = [0. 0. 0.]" in out and "If A is singular, so do other x" in out


def test_values_are_not_taken_for_labels_to_get_past_a_bad_one():
    with pytest.raises(ValueError, match="line 2: in column 1, 'n/a' is not a number"):
        read("5.57 0.51 2,535.32\nn/a 115.78 80,053.68\n32.33 171.18 -67,713.45\n")
