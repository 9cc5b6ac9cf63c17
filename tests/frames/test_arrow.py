"""Arrow and Polars tables lose nothing on their way to pandas."""

from decimal import Decimal

import pandas as pd
import pytest

import depletion_formula as dpl
from depletion_formula._frames.columns import to_pandas

pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
dataset = pytest.importorskip("pyarrow.dataset").dataset

FORMS = {
    "table": lambda table: table,
    "batch": lambda table: table.to_batches()[0],
    "reader": lambda table: table.to_reader(),
    "dataset": dataset,
    "scanner": lambda table: dataset(table).scanner(),
    "polars": pl.from_arrow,
    "lazy": lambda table: pl.from_arrow(table).lazy(),
}
KEYS = {
    "int64": (2**60, pa.int64()),
    "negative": (-(2**60), pa.int64()),
    "uint64": (2**63 + 5, pa.uint64()),
    "decimal": (Decimal(10**18), pa.decimal128(20, 0)),
    "long decimal": (Decimal(10**24), pa.decimal128(30, 0)),
    "fine decimal": (Decimal(10**20) + Decimal("0.5"), pa.decimal128(30, 1)),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("key", KEYS)
def test_long_keys_beside_a_null_stay_apart(form, key):
    first, kind = KEYS[key]
    trips = pa.array([first] * 4 + [first + 1] * 4 + [None] * 4, kind)
    catch = [Decimal(n0) / 2**period for n0 in (100, 200, 20) for period in range(1, 5)]
    table = pa.table({"trip": trips, "catch": catch, "effort": [1] * 12})
    found = dpl.fit(FORMS[form](table), "~ leslie(catch, effort, cumulative='start')", by="trip")
    assert found["trip"].tolist()[:2] == [first, first + 1]
    assert found["n0"].tolist() == pytest.approx([100, 200, 20])


def test_ordinary_columns_get_ordinary_types():
    table = pa.table(
        {
            "small": [1, None],
            "huge": [1e30, None],
            "kg": [Decimal("1.25"), None],
            "count": [Decimal(3), Decimal(4)],
        }
    )
    right = {"small": [1, None], "huge": [1e30, None], "kg": [1.25, None], "count": [3, 4]}
    pd.testing.assert_frame_equal(to_pandas(table), pd.DataFrame(right))


def test_a_stored_index_comes_back_exact():
    trips = pd.array([2**60, 2**60 + 1, None], dtype="Int64")
    kg = pd.array([Decimal("1.5")] * 3, dtype=pd.ArrowDtype(pa.decimal128(4, 1)))
    frame = pd.DataFrame({"trip": trips, "site": list("abc"), "kg": kg})
    found = to_pandas(pa.Table.from_pandas(frame.set_index(["trip", "site"])))
    assert found.index[:2].tolist() == [(2**60, "a"), (2**60 + 1, "b")]
    assert found["kg"].dtype == float


def test_a_column_is_no_table():
    for column in (pa.array([1, 2]), pl.Series([1, 2])):
        with pytest.raises(dpl.DataError, match="Expected a pandas DataFrame"):
            dpl.fit(column, "~ removal(catch)")


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("name", ["Int128", "UInt128"])
def test_polars_integers_that_arrow_lacks(name, lazy):
    if not hasattr(pl, name):
        pytest.skip(f"this version of Polars has no {name}")
    kind, trips = getattr(pl, name), [2**100, 2**100 + 1]
    table = pl.DataFrame(
        [
            pl.Series("trip", [trip for trip in trips for _ in range(3)], kind),
            pl.Series("catch", [40, 20, 10, 80, 40, 20], kind),
            pl.Series("effort", [1.0] * 6),
            pl.Series("tags", [[1, 2]] * 6, pl.List(kind)),
            pl.Series("crew", [3, None] * 3, kind),
            pl.Series("note", [object()] * 6, pl.Object),
            pl.Series("tide", ["low", "high"] * 3, pl.Enum(["low", "high"])),
        ]
    )
    formula = "~ leslie(catch, effort, cumulative='start')"
    found = dpl.fit(table.lazy() if lazy else table, formula, by="trip")
    assert found["trip"].tolist() == trips
    assert found["n0"].tolist() == pytest.approx([80, 160])
    assert to_pandas(table)["tide"].cat.categories.tolist() == ["low", "high"]


def test_stored_pandas_types_that_no_longer_fit_are_ignored():
    stored = pa.Table.from_pandas(pd.DataFrame({"site": pd.array([1, 2], dtype="Int64")}))
    table = pa.table({"site": ["a", "b"]}, metadata=stored.schema.metadata)
    assert to_pandas(table)["site"].tolist() == ["a", "b"]


def test_a_query_that_fails_is_a_data_error():
    query = pl.LazyFrame({"catch": ["many"]}).cast(pl.Int64)
    with pytest.raises(dpl.DataError, match="cannot be loaded"):
        dpl.fit(query, "~ removal(catch)")
