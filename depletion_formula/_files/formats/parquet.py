"""Parquet, whose columns come with their types."""

import io

import pandas as pd

from ..._errors import DataError
from .decoding import MOST_BYTES
from .delimited import check_width


def is_parquet(content: bytes) -> bool:
    """Tell by the first and the last bytes."""
    return content.startswith(b"PAR1") and (content.endswith(b"PAR1") or b"\0" in content)


def read_parquet(content: bytes) -> pd.DataFrame:
    """Read it, unless it would unpack to too much."""
    try:
        import pyarrow.parquet
    except ImportError:
        raise DataError("This is a Parquet file, which needs pyarrow. Install that.") from None
    try:
        about = pyarrow.parquet.read_metadata(io.BytesIO(content))
        check_width(about.num_columns)
        stored = sum(about.row_group(i).total_byte_size for i in range(about.num_row_groups))
        if max(stored, 8 * about.num_rows * about.num_columns) > MOST_BYTES:
            raise DataError(
                f"The file unpacks to over {MOST_BYTES // 2**30} GiB. Read it with Dask."
            )
        return pd.read_parquet(io.BytesIO(content))
    except (pyarrow.ArrowException, OSError) as error:
        raise DataError(f"The Parquet file cannot be opened ({error}). Fetch it again.") from None
