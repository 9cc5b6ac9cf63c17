"""Warnings about reading files, and about the options of the command line."""

from .errors import DataWarning, DepletionWarning

ENTRIES: dict[str, tuple[type[DepletionWarning], str]] = {
    # Files, sheets and encodings
    "guessed-encoding": (
        DataWarning,
        "The file is not UTF-8, and was read as {encoding}, which gives text such as {sample!r}. "
        "Numbers are not affected, but names may be. If that text is garbled, give the right "
        "encoding with {arg:encoding}.",
    ),
    "skipped-sheets": (
        DataWarning,
        "Read {used} from the workbook and skipped {skipped}, where no table of numbers was "
        "found. Any records there are missing from the table. To choose the sheets yourself, "
        "give {arg:sheet}.",
    ),
    "skipped-parquet-files": (
        DataWarning,
        "Some files in {folder} were not read, because they are not Parquet or their names start "
        "with _: {files}. If they hold records, those are missing from the table. Rename or "
        "convert the files, or move them out of the folder.",
    ),
    "unsaved-formulas": (
        DataWarning,
        "Sheet {sheet!r} has {formulas} without a saved value, as in {cell}, so those cells cannot "
        "be read as numbers. Open the workbook in a spreadsheet program and save it again.",
    ),
    "column-not-in-source": (
        DataWarning,
        "There is no column {column!r} in {sources}, so its values are missing in the rows from "
        "there. Check that the header is spelled the same way in every file and sheet.",
    ),
    # The layout of a table
    "short-line": (
        DataWarning,
        "{line} has fewer cells than the header. The cells are separated by spaces, so a gap moves "
        "the later values into the wrong columns. Write NA in each gap.",
    ),
    "dropped-description-row": (
        DataWarning,
        "The row {text!r} under the header was left out, because it looks like a description of "
        "the columns. If it is a record, its values are lost. To keep it, give the header's row "
        "with {arg:header}.",
    ),
    "spanning-unit": (
        DataWarning,
        "The unit {unit} in the row above the header was also given to {columns}, which "
        "multiplies the numbers by {factor:,.12g}. If the unit does not apply there, write each "
        "column's unit in its own header.",
    ),
    "dropped-total-rows": (
        DataWarning,
        "Left out as totals or footnotes: {rows}. If any of these is a record, its catch is lost. "
        "To keep every row, give {arg:footer=0}. To drop only the last few rows, give their "
        "number in {arg:footer}.",
    ),
    "possible-total-rows": (
        DataWarning,
        "Kept, though it looks like a total or a mean: {rows}. A total that is fitted as a record "
        "counts the same catch twice. Delete any such row, or give {arg:footer=0} to confirm that "
        "every row is a record.",
    ),
    "merged-number": (
        DataWarning,
        "A number merged over several rows of {columns} was given only to the first of those rows, "
        "so the others have missing values. If the number applies to every row, give {option}.",
    ),
    "filled-labels": (
        DataWarning,
        "Empty cells in {columns} were filled from above, because each label seems to be written "
        "once for a block of rows. Those rows now belong to the label above them. To confirm this, "
        "name the columns in {arg:fill}. To prevent it, give {arg:fill=False}.",
    ),
    "unfilled-labels": (
        DataWarning,
        "Column {column!r} may be a label that is written once for each block of rows, but its "
        "empty cells were left as missing values. To fill them from above, give {option}. If they "
        "really are missing, give {arg:fill=False}.",
    ),
    # Columns that stay text
    "unreadable-cell": (
        DataWarning,
        "Column {column!r} stays text, because it has {cell!r}, which is not {expected}. Correct "
        "the cell, list it in {arg:missing}, or accept the column as text with {option}.",
    ),
    "unreadable-dates": (
        DataWarning,
        "Column {column!r} stays text, because its dates could not be read. {reason}",
    ),
    "ambiguous-decimal-mark": (
        DataWarning,
        "Column {column!r} stays text, because its decimal mark is ambiguous: {cell!r} is "
        "{with_point:g} with {arg:decimal='.'} and {with_comma:g} with {arg:decimal=','}. Give "
        "the one that is right.",
    ),
    "mixed-decimal-marks": (
        DataWarning,
        "Column {column!r} stays text, because it has both {with_point!r} and {with_comma!r}. "
        "Write its numbers with one decimal mark, or accept the column as text with {option}.",
    ),
    "wrong-decimal-mark": (
        DataWarning,
        "Column {column!r} stays text, because it has {cell!r}, which is not a number with "
        "{option}. Correct the cell, or change {arg:decimal}.",
    ),
    # Values that may have been misread
    "spreadsheet-error": (
        DataWarning,
        "Column {column!r} has the spreadsheet error {error}, which is read as a missing value. "
        "Fix the cell's formula, or list the error in {arg:missing} if the value is unknown.",
    ),
    "codes-read-as-missing": (
        DataWarning,
        "Column {column!r} has cells with {codes}, which are all read as missing. If they are "
        "codes, their groups lose their names, so give {option}. If they stand for missing values, "
        "list them in {arg:missing}.",
    ),
    "swapped-day-month": (
        DataWarning,
        "Column {column!r} has text such as {text!r} among spreadsheet dates such as "
        "{date:%d %B %Y}, whose day and month may have been swapped when they were typed. That "
        "would put the rows in the wrong order. Check the dates, and enter them all in one format.",
    ),
    # The command line
    "key-spelled-twice": (
        DataWarning,
        "In the key column {column!r}, the labels {labels} have the same value but are typed "
        "differently, so they are kept apart as separate groups. If they are the same group, write "
        "them the same way.",
    ),
    "ambiguous-effort-list": (
        DataWarning,
        "--effort {text} was read as the efforts of {count} periods. If it is one number, write "
        "{number}. To confirm the list, add --periods {count}.",
    ),
    "ambiguous-missing-list": (
        DataWarning,
        "--missing {text} was read as the separate values {values}, so cells with any of them are "
        "missing. If it is one number, write --missing '[{text}]'. To confirm the list, give "
        "--missing once for each value.",
    ),
    "comma-in-option": (
        DataWarning,
        "The comma in {option} was read as a mark between thousands, since --decimal describes "
        "only the file. Write the number without a comma, and use a point for any decimals.",
    ),
}
