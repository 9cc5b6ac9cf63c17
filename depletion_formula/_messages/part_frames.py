"""Part of the catalogue."""

from .errors import AssumptionWarning, DataWarning, DepletionWarning

ENTRIES: dict[str, tuple[type[DepletionWarning], str]] = {
    # Group keys
    "similar-labels": (
        DataWarning,
        "{role} {column!r} has values that differ only by case or surrounding space: {labels}. "
        "They are kept apart, so one group or level may be split in two. If they are the same, "
        "spell them alike, for example with .str.strip().str.title().",
    ),
    "code-matched-number": (
        DataWarning,
        "The code {label!r} was matched to the number {number} in the other table. If they are "
        "not the same, values have gone to the wrong group. Store that column as text in both "
        "tables, which also removes this warning.",
    ),
    "matched-by-position": (
        DataWarning,
        "{name} has no keys in its index, so it was matched to the groups by position. The groups "
        "are sorted by their keys, so values may have gone to the wrong groups. Index it by the "
        "keys, for example with .set_index('site'), or carry the column through the fit with "
        "{arg:keep}.",
    ),
    "unnamed-index": (
        DataWarning,
        "{name} was matched to {column!r} by its index, which has no name. If the index holds row "
        "numbers instead, values have gone to the wrong groups. To confirm the match, name the "
        "index with rename_axis({column!r}).",
    ),
    # Times
    "rows-out-of-order": (
        DataWarning,
        "{column!r} {problem} in {groups}, yet each row is taken as a period, in the order given. "
        "The cumulative catch, and therefore n0, may be wrong. Order the rows with {remedy}, and "
        "check that {arg:by} separates the experiments.",
    ),
    "time-wraps-around": (
        DataWarning,
        "{column!r} seems to start again, as at midnight or New Year, in {groups}. Sorting by it "
        "then puts the later rows first, which can hide the decline. If so, give full dates, or "
        "leave out {arg:time} to keep the order of the rows.",
    ),
    "alphabetical-time-order": (
        DataWarning,
        "The categories of {column!r} are in alphabetical order, which is not their order in "
        "time. The rows are sorted in that order, so the cumulative catch may be wrong. List the "
        "categories in time order, or convert the column with .astype(str).",
    ),
    "mixed-pass-labels": (
        DataWarning,
        "{column!r} has both {first!r} and {second!r}, which were taken as the same pass, so "
        "their catches are added up within a group. If they are the same, spell them alike. If "
        "not, number the passes in the order in which they were fished.",
    ),
    "mixed-utc-offsets": (
        DataWarning,
        "{name} has UTC offsets that match no single time zone, so its times were converted to "
        "UTC. With {arg:freq}, a catch may then fall on the wrong local day. To use local days, "
        "convert the column with .dt.tz_convert().",
    ),
    # Units
    "header-multiplier": (
        DataWarning,
        "The numbers in column {column!r} were multiplied by {factor:g}, because its brackets "
        "were read as a unit. If the brackets hold a note, such as a size class, remove the note "
        "from the header. To confirm the unit, put it in square brackets.",
    ),
    "stored-unit-redefined": (
        DataWarning,
        "The unit {unit!r} meant {definition} when this fit was stored, and means something else "
        "here. The fit keeps the original meaning under the name {new_name!r}. Convert its "
        "results before you compare them with new results.",
    ),
    "stored-unit-guessed": (
        DataWarning,
        "This fit was stored with only the symbols of its units, and reads {readings}. If you had "
        "defined such a symbol yourself, the results now have the wrong unit. In that case, "
        "define your unit as before, and open the fit again.",
    ),
    "stored-unit-unknown": (
        DataWarning,
        "This fit does not record what its unit {unit!r} meant. Its numbers are intact, but their "
        "unit is now {new_name!r}, which cannot be converted to any other unit. Fit the model "
        "again to restore the unit.",
    ),
    # Planning
    "q-read-as-catchability": (
        AssumptionWarning,
        "The effort is not 1, so q was read as a catchability per unit of effort, and a pass "
        "catches {probability:.1%} of the animals. If q is the capture probability that removal() "
        "reports, this plan is wrong: give {arg:effort=1}. If it is a catchability, give q and "
        "effort their units.",
    ),
}
