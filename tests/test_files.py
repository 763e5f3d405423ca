"""Files as people save them."""

import bz2
import gzip
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import kantorovich as kv
from reference import DTYPES, noise

SMALL = np.array([[1500.0, -1.5], [-1.5, 4.25]])
MARKET = "%%MatrixMarket matrix coordinate real symmetric\n% note\n2 2 3\n1 1 1500.0\n2 1 -1.5\n2 2 4.25\n"
BOEING = (
    f"{'A title':72}KEY\n{3:14}{1:14}{1:14}{1:14}\nRSA{2:25}{2:14}{3:14}{0:14}\n"
    "(3I2)           (3I2)           (1P,3D10.3)\n 1 3 4\n 1 2 2\n 1.500D+03-1.500D+00 4.250D+00\n"
)


def dense(value):
    return value.toarray() if sp.issparse(value) else value


def read(folder, name, content):
    path = Path(folder, name)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return dense(kv.read(path))


@pytest.mark.parametrize(
    "content",
    [
        MARKET,
        MARKET.upper(),
        MARKET[1:],
        "\ufeff  " + MARKET,
        MARKET.replace("\n", "\r\n\r\n"),
        MARKET.replace(" ", "\t"),
        MARKET.replace("1500.0", "1.5D+03").replace("4.25", "+4.25"),
        MARKET.replace("2 1 -", "1 2 -"),
        MARKET.replace("note", "café").encode("cp1252"),
        MARKET.encode("utf-16"),
        MARKET.encode("utf-16-be"),
        gzip.compress(MARKET.encode(), mtime=0),
        bz2.compress(MARKET.encode()),
        "%%MatrixMarket matrix array real symmetric\n2 2\n1500\n-1.5\n4.25",
        BOEING,
        "1500 -1.5\n-1.5 4.25\n",
        "Stiffness, 2026\n\nu,v\n1500,-1.5\n,\n-1.5,4.25\n",
        ";u;v\nu;1500;-1,5\nv;-1,5;4,25\n",
        '"1500","-1,5"\n"-1,5","4,25"\n',
        pd.DataFrame(SMALL).to_csv(),
        pd.DataFrame(SMALL).to_csv(index=False),
    ],
)
def test_every_spelling_reads_as_the_clean_file(tmp_path, content):
    assert read(tmp_path, "matrix", content).tolist() == SMALL.tolist()


@pytest.mark.parametrize(
    ("word", "value"),
    [
        ("1.0D+03", 1000),
        ("+1.5", 1.5),
        ("1.0-100", 1e-100),
        ("1,5", None),
        ("1.2.3", None),
        ("1e", None),
        ("1 2", None),
    ],
)
def test_one_odd_number_in_a_long_file_is_never_cut_short(tmp_path, word, value):
    content = (
        "%%MatrixMarket matrix array real general\n200 1\n"
        + "2.5\n" * 150
        + word
        + "\n"
        + "2.5\n" * 49
    )
    if value is None:
        with pytest.raises(ValueError, match="line 153"):
            read(tmp_path, "v.mtx", content)
    else:
        assert read(tmp_path, "v.mtx", content)[150, 0] == value


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (MARKET.replace("2 2 4.25", "1 2 -1.5"), r"line 6: .* both \(1, 2\) and \(2, 1\)"),
        (MARKET.replace("2 2 4.25", "3 2 4.25"), "line 6: .*out of range"),
        (MARKET.replace("2 2 4.25\n", ""), "line 5: .*truncated"),
        (MARKET.replace("2 2 3", f"2 2 {10**15}"), "line 3: .*promises"),
        (MARKET.replace("2 2 3", f"{10**15} {10**15} 3"), "line 3: .*memory"),
        (BOEING[:-8], "line 7: .*truncated"),
        (gzip.compress(MARKET.encode(), mtime=0)[:-9], "damaged"),
        ("1,5\n2,25\n3,5\n", "line 1: .*ambiguous"),
        ("1,500;2\n3;4\n", "line 1: .*ambiguous"),
        ("1 2\n3\n", "line 2"),
        ("1 2\n3 x\n", "line 2: .*'x'"),
        ("1..5\n2\n3\n", "line 1"),
        (",1.5\n2,3\n4,5\n", "line 1: .*empty"),
        ('load\n""\n2\n3\n', "line 2: .*empty"),
        ("#DIV/0!,1.5\n2,3\n", "line 1: .*DIV"),
        ("load\nabout 1.5\n2\n", "line 2: .*about"),
        ("", "empty"),
    ],
)
def test_a_bad_file_is_refused_with_its_name_line_and_cause(tmp_path, content, cause):
    with pytest.raises(ValueError, match=f"bad.txt: .*{cause}"):
        read(tmp_path, "bad.txt", content)


@pytest.mark.parametrize(
    "suffix", [".mtx", ".mtx.gz", ".mtx.bz2", ".npy", ".npz", ".mat", ".csv", ".txt"]
)
@pytest.mark.parametrize("dtype", [*DTYPES, int])
def test_values_round_trip_exactly(tmp_path, suffix, dtype):
    values = (noise((15, 15), dtype=dtype) * np.geomspace(1e-12, 1e12, 15)).astype(dtype)
    for array in (values, sp.csc_array(values), values[0], values[:, :2], values[:2, :2]):
        kv.write(tmp_path / f"x{suffix}", array)
        assert (dense(kv.read(tmp_path / f"x{suffix}")).squeeze() == dense(array)).all()


def test_what_scipy_writes_is_read(tmp_path):
    A = kv.gallery.poisson(20, 20) / 3
    scipy.io.mmwrite(tmp_path / "a.mtx", A, symmetry="symmetric")
    scipy.io.hb_write(tmp_path / "a.hb", sp.csc_matrix(A))
    scipy.io.savemat(tmp_path / "a.mat", {"Problem": {"A": A, "name": "grid"}})
    for path in tmp_path.iterdir():
        assert abs(kv.read(path) - A).max() < 1e-15


def test_reading_never_unpickles(tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (tmp_path / "sprung",)

    np.save(tmp_path / "a.npy", np.array([Trap()]))
    np.savez(tmp_path / "a.npz", np.array([Trap()]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(ValueError, match=name):
            kv.read(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_a_failed_write_leaves_the_old_file(tmp_path):
    kv.write(tmp_path / "a.npy", SMALL)
    with pytest.raises(MemoryError):
        kv.write(tmp_path / "a.npy", sp.eye_array(10**7))
    assert os.listdir(tmp_path) == ["a.npy"] and (kv.read(tmp_path / "a.npy") == SMALL).all()


LONG = "%%MatrixMarket matrix coordinate complex hermitian\n120 120 120\n" + "".join(
    f"{k} 1 {k}.5 -1e2\n" for k in range(1, 121)
)
EDITS = st.tuples(
    st.integers(0, 10**4),
    st.integers(0, 4),
    st.text('0123456789 .,;"+-eD%\n\0é', max_size=4) | st.just("9" * 12),
)


@settings(max_examples=settings().max_examples * 25)
@given(
    st.sampled_from([MARKET, LONG, BOEING, "t\n;u;v\nu;1;2,5\nv;3;4\n"]),
    st.lists(EDITS, min_size=1, max_size=4),
)
def test_a_mangled_file_is_read_or_refused_by_the_parser_itself(content, edits):
    for at, length, text in edits:
        content = content[: at % len(content)] + text + content[at % len(content) + length :]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "f").write_bytes(content.encode())
        try:
            assert kv.read(Path(folder, "f")).dtype.kind in "ifc"
        except ValueError as error:
            assert error.__cause__ is None


def test_the_matrix_market_collection(matrix_market):
    found = {path.stem: dense(kv.read(path)) for path in (matrix_market / "valid").iterdir()}
    for name, array in found.items():
        twin = (
            "eye3"
            if "eye3" in name
            else "nist_ex1"
            if "nist" in name
            else name.removesuffix("_general")
        )
        assert (array == found[twin]).all()
    assert (found["eye3"] == np.eye(3)).all() and found["nist_ex1"][3, 1] == 250.5
    assert found["vector_array"].ndim == found["vector_coordinate"].ndim == 1
    for path in (matrix_market / "invalid").iterdir():
        with pytest.raises(ValueError, match=rf"{path.name}: line \d"):
            kv.read(path)
