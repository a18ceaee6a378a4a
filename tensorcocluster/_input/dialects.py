"""Each table library's spelling of the options that error messages recommend."""

from typing import NamedTuple


class Dialect(NamedTuple):
    """Pieces of advice for one library. `separator` and `missing` are format strings."""

    to_pandas: str
    separator: str
    missing: str
    marks: str
    skip: str
    row_names: str
    cast: str


PANDAS = Dialect(
    to_pandas="X",
    separator="sep={!r}",
    missing="na_values=[{!r}]",
    marks="decimal= or thousands= set to its marks",
    skip="skiprows=",
    row_names="read the file with index_col=0",
    cast="astype(float)",
)
POLARS = Dialect(
    to_pandas="X.to_pandas()",
    separator="separator={!r}",
    missing="null_values=[{!r}]",
    marks="decimal_comma=True, or take out the thousands marks with str.replace_all",
    skip="skip_rows=",
    row_names="leave it out with X.drop",
    cast="cast(pl.Float64)",
)
ARROW = Dialect(
    to_pandas="X.to_pandas()",
    separator="ParseOptions(delimiter={!r})",
    missing="ConvertOptions(null_values=[{!r}])",
    marks="ConvertOptions(decimal_point=), or take out the thousands marks",
    skip="ReadOptions(skip_rows=)",
    row_names="leave it out with X.drop_columns",
    cast='cast("float64")',
)
