"""Read a Parquet file, or a folder of Parquet files that together hold one table.

Parquet stores the type of each column, so nothing needs to be detected. The files in a folder are
called *parts*. They may be in subfolders with names such as ``site=A`` (Hive partitioning), and
each such *partition key* becomes a column.
"""

import contextlib
import io
import re
from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from .._frames.columns import to_pandas
from .._frames.groups import format_label
from .._messages import DataError, format_list, warn
from .cells import are_plain_integers, format_cell
from .text import MAX_BYTES, check_column_count

_PARQUET_SUFFIXES = (".parquet", ".parq", ".pq")
_HIVE_MISSING_KEY = "__HIVE_DEFAULT_PARTITION__"  # in a folder's name, stands for a missing value


def is_parquet(content: bytes) -> bool:
    """Return whether the content is Parquet, even if it has been cut short."""
    return content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content)


def read_parquet(source: bytes | Path) -> pd.DataFrame:
    """Read the content of a Parquet file, or a folder of parts, within the size limit."""
    if isinstance(source, Path) and not any(map(_is_parquet_part, source.rglob("*"))):
        raise DataError(
            f"{source} is a directory with no Parquet files in it. Name a file, or a pattern such "
            f"as {str(source / '*.csv')!r}."
        )
    try:
        import pyarrow.parquet
    except ImportError:
        raise DataError(
            "Reading a Parquet file needs pyarrow. Install it with 'pip install pyarrow'."
        ) from None
    try:
        if isinstance(source, Path):
            return _read_parquet_folder(source)
        _check_parquet_size([pyarrow.parquet.read_metadata(io.BytesIO(source))])
        return to_pandas(pyarrow.parquet.read_table(io.BytesIO(source)))
    except DataError:
        raise
    except (pyarrow.ArrowException, OSError, ValueError) as error:
        raise DataError(
            f"The Parquet file cannot be opened ({error}). {_suggest_parquet_remedy(error)}"
        ) from None


def cast_columns_to_text(frame: pd.DataFrame, positions: Collection[int]) -> pd.DataFrame:
    """Convert the columns at the given positions to text. Missing values stay missing."""
    frame = frame.assign()
    for position in positions:
        codes, distinct = pd.factorize(frame.iloc[:, position])
        texts = [
            format_cell(value)
            if isinstance(value, float) and value % 1 == 0
            else format_label(value)
            for value in distinct
        ]
        # A missing value has the code -1, which selects the final None.
        frame.isetitem(position, pd.Index([*texts, None]).take(codes))  # type: ignore[arg-type]
    return frame


def move_index_to_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Turn the index into columns, unless it only numbers the rows or repeats a column."""
    index = frame.index
    if index.nlevels == 1 and index.name is None and index.dtype.kind in "iu":
        return frame.reset_index(drop=True)
    index_levels = [i for i, name in enumerate(index.names) if name not in frame.columns]
    return frame.reset_index(index_levels).reset_index(drop=True)


def _read_parquet_folder(folder: Path) -> pd.DataFrame:
    """Stack the parts of a folder, with a column for each partition key.

    The keys are parsed here because Arrow guesses their types. Arrow would merge the sites ``1``
    and ``01``, and its guess can conflict with the type that the parts record.
    """
    import pyarrow
    import pyarrow.parquet

    parts = _list_parquet_parts(folder)
    _check_parquet_size([_read_parquet_part(part, pyarrow.parquet.read_metadata) for part in parts])
    tables = [
        _read_parquet_part(part, lambda f: pyarrow.parquet.ParquetFile(f).read()) for part in parts
    ]
    keys_by_part = [_parse_partition_keys(part, folder) for part in parts]
    column_types = {field.name: field.type for table in tables for field in table.schema}
    try:
        # Polars also stores the keys inside its parts, and pandas does not. A folder may have both.
        for i, keys in enumerate(keys_by_part):
            for name in (keys.keys() & column_types.keys()) - set(tables[i].column_names):
                texts = pyarrow.array([keys[name]] * len(tables[i]), "string")
                tables[i] = tables[i].append_column(name, texts.cast(column_types[name]))
        stacked = pyarrow.concat_tables(tables, promote_options="permissive")
    except pyarrow.ArrowException as error:
        raise DataError(
            f"The files in {folder} cannot be joined ({error}). Write them again with one type "
            "for each column."
        ) from None
    frame = to_pandas(stacked)
    metadata = (stacked.schema.pandas_metadata or {}).get("columns", ())
    pandas_types = {column.get("name"): column.get("pandas_type") for column in metadata}
    part_of_row = np.repeat(np.arange(len(parts)), [len(table) for table in tables])
    for name in dict.fromkeys(name for keys in keys_by_part for name in keys):
        if name not in column_types:
            labels = [keys.get(name) for keys in keys_by_part]
            values = _convert_partition_key(labels, pandas_types.get(name))
            frame[name] = values.array.take(part_of_row)
    return frame


def _list_parquet_parts(folder: Path) -> list[Path]:
    """List a folder's parts in order, and warn about skipped files that might hold records."""
    import pyarrow.fs

    if (folder / "_delta_log").is_dir():
        raise DataError(
            f"{folder} is a Delta Lake table, whose files include rows that were later replaced. "
            "Read it with polars.read_delta(), and fit the result."
        )
    selector = pyarrow.fs.FileSelector(folder.as_posix(), recursive=True)
    entries = pyarrow.fs.LocalFileSystem().get_file_info(selector)
    paths = sorted(entry.path for entry in entries if entry.is_file)
    # Put part 10 after part 9, since the order of the rows may be their order in time.
    paths.sort(key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), path))
    parts, skipped = [], []
    for file in map(Path, paths):
        relative = file.relative_to(folder)
        # By convention, names that start with . or _ are checksums, notes or unfinished work.
        prefixes = {name[0] for name in relative.parts if "=" not in name} | {file.name[0]}
        if "." in prefixes or ("_" in prefixes and not _is_parquet_part(file)):
            continue
        if "_" not in prefixes and (_is_parquet_part(file) or _starts_like_parquet(file)):
            parts.append(file)
        else:
            skipped.append(repr(relative.as_posix()))
    if not parts:
        raise DataError(
            f"{folder} has no Parquet file to read, since names that start with _ or . are "
            "skipped. Rename the files, or name one of them instead of the folder."
        )
    if skipped:
        warn("skipped-parquet-files", folder=folder, files=format_list(skipped))
    return parts


def _is_parquet_part(path: Path) -> bool:
    return path.suffix.lower() in _PARQUET_SUFFIXES and path.is_file()


def _starts_like_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _read_parquet_part(part: Path, read: Callable[[Any], Any]) -> Any:
    """Apply `read` to one open part. If the part is damaged, raise an error that names it."""
    import pyarrow

    try:
        with pyarrow.OSFile(str(part)) as file:
            return read(file)
    except (pyarrow.ArrowException, OSError) as error:
        raise DataError(
            f"The Parquet file {part} cannot be opened ({error}). {_suggest_parquet_remedy(error)}"
        ) from None


def _suggest_parquet_remedy(error: Exception) -> str:
    if isinstance(error, NotImplementedError):  # as for the 128-bit integers of Polars
        return "Write it again with ordinary types, such as 64-bit numbers and text."
    return "It may be damaged, so copy or download it again."


def _check_parquet_size(parts: Sequence[Any]) -> None:
    """Raise an error if the parts' metadata show that the table would be too large in memory."""
    check_column_count(max(part.num_columns for part in parts))
    stored_bytes = sum(
        part.row_group(i).total_byte_size for part in parts for i in range(part.num_row_groups)
    )
    array_bytes = sum(8 * part.num_rows * part.num_columns for part in parts)
    if max(stored_bytes, array_bytes) > MAX_BYTES:
        raise DataError(f"The file unpacks to over {MAX_BYTES // 2**30} GiB. Read it with Dask.")


def _parse_partition_keys(part: Path, folder: Path) -> dict[str, str | None]:
    """Read a part's partition keys from the names of its folders, such as ``site=A``."""
    pairs = (name.partition("=") for name in part.relative_to(folder).parts[:-1])
    return {
        unquote(key): None if value == _HIVE_MISSING_KEY else unquote(value)
        for key, equals, value in pairs
        if equals
    }


def _convert_partition_key(texts: list[str | None], pandas_type: str | None) -> pd.Series:
    """Convert a key's text to the type that pandas stored, or to integers if nothing is lost."""
    column: pd.Series[Any] = pd.Series(texts)
    with contextlib.suppress(ValueError):
        if pandas_type in ("date", "datetime", "datetimetz"):
            return pd.to_datetime(column, format="ISO8601")
        if pandas_type == "bool":
            booleans = column.str.lower().map({"true": True, "false": False})
            return booleans.astype("boolean" if column.hasnans else bool)
        if are_plain_integers(column.dropna()):
            integers = pd.Series([text and int(text) for text in texts], dtype="Int64")
            return integers if column.hasnans else integers.astype("int64")
        if pandas_type in ("float32", "float64"):
            return column.astype(float)
    return column
