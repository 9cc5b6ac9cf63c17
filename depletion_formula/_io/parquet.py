"""Parquet, whose columns come with their types."""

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
    """Tell by the first and the last bytes."""
    return content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content)


def read_parquet(source: bytes | Path) -> pd.DataFrame:
    """Read a file's content or a folder of parts, unless it would unpack to too much."""
    if isinstance(source, Path) and not any(map(_is_parquet_part, source.rglob("*"))):
        raise DataError(
            f"{source} is a directory, and not one of Parquet. Name a file, or a pattern such "
            f"as {str(source / '*.csv')!r}."
        )
    try:
        import pyarrow.parquet
    except ImportError:
        raise DataError("This is a Parquet file, which needs pyarrow. Install that.") from None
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


def _suggest_parquet_remedy(error: Exception) -> str:
    if isinstance(error, NotImplementedError):  # as for the 128-bit integers of Polars
        return "Write it again with ordinary types, such as 64-bit numbers and text."
    return "Fetch it again."


def _is_parquet_part(path: Path) -> bool:
    return path.suffix.lower() in _PARQUET_SUFFIXES and path.is_file()


def _check_parquet_size(parts: Sequence[Any]) -> None:
    check_column_count(max(part.num_columns for part in parts))
    stored = sum(p.row_group(i).total_byte_size for p in parts for i in range(p.num_row_groups))
    if max(stored, sum(8 * part.num_rows * part.num_columns for part in parts)) > MAX_BYTES:
        raise DataError(f"The file unpacks to over {MAX_BYTES // 2**30} GiB. Read it with Dask.")


def _list_parquet_parts(folder: Path) -> list[Path]:
    """List the files that hold a folder's rows, and warn of others that might hold some."""
    import pyarrow.fs

    if (folder / "_delta_log").is_dir():
        raise DataError(
            f"{folder} is a Delta Lake table, whose files include rows that were later replaced. "
            "Read it with polars.read_delta(), and fit the result."
        )
    selector = pyarrow.fs.FileSelector(folder.as_posix(), recursive=True)
    listed = pyarrow.fs.LocalFileSystem().get_file_info(selector)
    paths = sorted(entry.path for entry in listed if entry.is_file)
    # Part 10 follows part 9, since the order of the rows may be that of time.
    paths.sort(key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), path))
    parts, skipped = [], []
    for file in map(Path, paths):
        relative = file.relative_to(folder)
        # By convention, names that start with . or _ are checksums, notes or unfinished work.
        prefixes = {name[0] for name in (*(p for p in relative.parts if "=" not in p), file.name)}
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
        warn(
            f"Some files in {folder} were not read, because they are not Parquet or their names "
            f"start with _: {format_list(skipped)}. If they hold records, those are missing from the "
            "table. Rename or convert the files, or move them out of the folder."
        )
    return parts


def _starts_like_parquet(file: Path) -> bool:
    with file.open("rb") as opened:
        return opened.read(4) == b"PAR1"


def _parse_partition_keys(part: Path, folder: Path) -> dict[str, str | None]:
    """Read the keys from the names of the folders above a part, such as ``site=A``."""
    pairs = (name.partition("=") for name in part.relative_to(folder).parts[:-1])
    return {
        unquote(key): None if value == _HIVE_MISSING_KEY else unquote(value)
        for key, equals, value in pairs
        if equals
    }


def _read_parquet_folder(folder: Path) -> pd.DataFrame:
    """Join the parts, with a column for each key in folder names such as ``site=A``.

    The keys are read here because Arrow guesses their types. It would make one site of
    ``1`` and ``01``, and its guess can clash with the type that the parts record.
    """
    import pyarrow
    import pyarrow.parquet

    parts = _list_parquet_parts(folder)
    _check_parquet_size([_read_parquet_part(part, pyarrow.parquet.read_metadata) for part in parts])
    tables = [
        _read_parquet_part(part, lambda f: pyarrow.parquet.ParquetFile(f).read()) for part in parts
    ]
    keys = [_parse_partition_keys(part, folder) for part in parts]
    types = {field.name: field.type for table in tables for field in table.schema}
    try:
        # Polars also stores the keys inside its parts, and pandas does not. A folder may have both.
        for number, own_keys in enumerate(keys):
            for name in (own_keys.keys() & types.keys()) - set(tables[number].column_names):
                texts = pyarrow.array([own_keys[name]] * len(tables[number]), "string")
                tables[number] = tables[number].append_column(name, texts.cast(types[name]))
        table = pyarrow.concat_tables(tables, promote_options="permissive")
    except pyarrow.ArrowException as error:
        raise DataError(
            f"The files in {folder} cannot be joined ({error}). Write them again with one type "
            "for each column."
        ) from None
    frame = to_pandas(table)
    described = (table.schema.pandas_metadata or {}).get("columns", ())
    stored_types = {column.get("name"): column.get("pandas_type") for column in described}
    part_of_row = np.repeat(np.arange(len(parts)), [len(each) for each in tables])
    for name in dict.fromkeys(name for own_keys in keys for name in own_keys if name not in types):
        values = _convert_partition_key(
            [own_keys.get(name) for own_keys in keys], stored_types.get(name)
        )
        frame[name] = values.array.take(part_of_row)
    return frame


def _read_parquet_part(part: Path, read: Callable[[Any], Any]) -> Any:
    """Apply `read` to one part, and name the part if it is damaged."""
    import pyarrow

    try:
        with pyarrow.OSFile(str(part)) as file:
            return read(file)
    except (pyarrow.ArrowException, OSError) as error:
        raise DataError(
            f"The Parquet file {part} cannot be opened ({error}). {_suggest_parquet_remedy(error)}"
        ) from None


def _convert_partition_key(texts: list[str | None], stored_type: str | None) -> pd.Series:
    """Convert a key's text to the type that pandas stored, or to integers if nothing is lost."""
    column = pd.Series(texts)
    with contextlib.suppress(ValueError):
        if stored_type in ("date", "datetime", "datetimetz"):
            return pd.to_datetime(column, format="ISO8601")
        if stored_type == "bool":
            truths = column.str.lower().map({"true": True, "false": False})
            return truths.astype("boolean" if column.hasnans else bool)
        if are_plain_integers(column.dropna()):
            whole = pd.Series([text and int(text) for text in texts], dtype="Int64")
            return whole if column.hasnans else whole.astype("int64")
        if stored_type in ("float32", "float64"):
            return column.astype(float)
    return column


def cast_columns_to_text(frame: pd.DataFrame, positions: Collection[int]) -> pd.DataFrame:
    """Spell out the values of some columns."""
    frame = frame.assign()
    for position in positions:
        codes, seen = pd.factorize(frame.iloc[:, position])
        texts = [
            format_cell(v) if isinstance(v, float) and v % 1 == 0 else format_label(v) for v in seen
        ]
        frame.isetitem(position, pd.Index([*texts, None]).take(codes))  # type: ignore[arg-type]
    return frame


def move_index_to_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Make columns of the index, unless it only numbers the rows or repeats a column."""
    index = frame.index
    if index.nlevels == 1 and index.name is None and index.dtype.kind in "iu":
        return frame.reset_index(drop=True)
    levels = [i for i, name in enumerate(index.names) if name not in frame.columns]
    return frame.reset_index(levels).reset_index(drop=True)
