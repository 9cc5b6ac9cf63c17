"""Guess what a column holds from its name.

The guesses only choose between possible readings of the data, or decide whether to warn. A name is
first split into lower-case words at underscores, spaces, digits and changes of case, so
``EFPass_no`` becomes "ef", "pass" and "no". The constants that are strings are regular expressions
that must match a whole word, or all the words joined together.
"""

import re

FILLER_WORDS = ("no", "nr", "num", "number")
_PASS_PATTERN = re.compile(
    r"(?!(n|no|num|number|total|max)(of)?(ef)?(pass|sweep)|bypass|compass)"
    r"(.*(pass|passage|pasada|sweep|durchgang)|(ef|fishing|shock)?run|removal|occasion)"
    r"(no|nr|num|number|id)?"
)
# From the coarsest to the finest.
CALENDAR_WORDS = {
    "date": "date|datum|dato|fecha|datetime|timestamp",
    "year": "year|yr",
    "month": "month|mon|mo",
    "week": "week|wk",
    "day": "day|doy|jday|yday|julian|night",
}

_LABEL_WORDS = (
    "bank|site|station|region|zone|stock|reach|plot|transect|rect|rectangle|square|grid"
    "|river|stream|lake|location|stratum|ground|code|id|tag|sample|species|gear|fleet|port"
)
_VESSEL_WORDS = "vessel|boat|trip|skipper|fisher"
_EFFORT_WORDS = (
    "effort|hours?|hrs|minutes|mins|seconds|secs?|soak|duration|traps|pots|hooks|nets|hauls|tows"
)
_AMOUNT_WORDS = (
    "catch|bycatch|caught|landings?|landed|discards?|cpue|count|total|weight|wt|kg|lbs?|tonnes|n"
    "|length|width|depth|area|temp|temperature|mean|legal|percent|removals"
)
_COUNT_WORDS = (
    r"n|no|num|number|qty|quantity|abundance|total|freq|frequency|anzahl|antal|aantal|nombre"
    r"|(?!.*pass)(.*(count|catch|caught)s?|countof.*)|(n|no|num)(of)?fish"
    r"|effectifs?|nb|nbr|cantidad|quantidade|quantit[aàeé]|individu(al)?s|individuos|st(ü|ue)ck"
)
# Measurements and attributes of an animal or of a batch of animals.
_TRAIT_WORDS = (
    "length|len|[fts]l|cl|cw|mm|cm|size|weight|wt|mass|g|grams?|kg|lbs?|sex|age|stage|maturity"
    "|tag|pit|price|value|taille|longueur|poids|l(ä|ae|a)nge|gewicht|lengte|talla|longitud|peso"
)
_FISHED_LENGTH_WORDS = (
    "net|gillnet|line|longline|string|tow|haul|trawl|transect|stream|river|fished"
)
_VISIT_WORDS = "visit|survey|campaign|season|session|round|replicate|occasion|event"
# Dates and years that belong to an animal, a boat or the paperwork, and not to the fishing.
_NON_FISHING_DATE_WORDS = (
    "class|yearclass|cohort|brood|birth|born|hatch(ed|ing)?|stock(ed|ing)|tag(ged|ging)?"
    "|mark(ed|ing)?|released?|built|entered|entry|created|modified|updated|edited|processed"
)
_SITE_CONDITION_WORDS = (
    "area|width|depth|temp|temperature|conductivity|crew|site|reach|section|station|mesh"
)


def is_pass_name(name: object) -> bool:
    """Return whether a name suggests the pass number, as ``EFPass`` does."""
    return bool(_PASS_PATTERN.fullmatch("".join(_split_words(name))))


def is_unambiguous_pass_name(name: object) -> bool:
    """Return whether a name can only mean a pass, unlike ``run`` or ``occasion``."""
    return is_pass_name(name) and not re.search("run|removal|occasion", "".join(_split_words(name)))


def is_pass_count_name(name: object) -> bool:
    """Return whether a name suggests the number of passes fished, as ``n_passes`` does."""
    pattern = r"((n|no|num|number|total)(of)?)?(ef)?(passes|runs|sweeps)|npass|.*(pass|run)count"
    return bool(re.fullmatch(pattern, "".join(_split_words(name))))


def infer_calendar_part(name: object) -> str | None:
    """Return the key of `CALENDAR_WORDS` that a name stands for, or None."""
    words = _split_words(name, *FILLER_WORDS)
    # "date" counts anywhere in a name. The other parts must be the whole name, because "vessel_day"
    # and "day_length" are not calendar days.
    if any(re.fullmatch(CALENDAR_WORDS["date"], word) for word in words):
        return "date"
    stem = re.sub(r"^(fishing|julian|sample|survey|stat|iso)(?=.)|(of|in)\w+$", "", "".join(words))
    return next(
        (part for part, pattern in CALENDAR_WORDS.items() if re.fullmatch(pattern, stem)), None
    )


def infer_cycle_length(name: object) -> int | None:
    """Return the count at which a named time unit starts again, such as 12 for ``month``."""
    joined = "".join(_split_words(name, *FILLER_WORDS))
    if re.fullmatch("doy|jday|yday|julian(day)?|dayofyear", joined):
        return 366
    if joined == "hour":
        return 24
    return {"month": 12, "week": 53}.get(infer_calendar_part(name) or "")


def is_non_fishing_date_name(name: object) -> bool:
    """Return whether a name suggests a time other than that of fishing, as ``year_class`` does."""
    return _has_word(name, _NON_FISHING_DATE_WORDS)


def is_label_name(name: object) -> bool:
    """Return whether a name suggests labels of places, vessels or samples, as ``site_no`` does."""
    return _ends_with_word(name, f"{_LABEL_WORDS}|{_VESSEL_WORDS}") and not _has_word(
        name, "per|catch|n"
    )


def is_occasion_name(name: object) -> bool:
    """Return whether a name suggests where, when or by whom the fishing was done."""
    pattern = f"site|station|reach|bank|{_VESSEL_WORDS}"
    return _ends_with_word(name, pattern, "id", "code") or infer_calendar_part(name) in (
        "date",
        "year",
    )


def is_place_name(name: object) -> bool:
    """Return whether a name suggests places that each hold a separate population."""
    places = "bank|site|station|reach|location|plot|transect|region|zone|ground|area|bed|reef"
    places += "|stock|river|stream|lake|pond|section|stratum|island|bay|square"
    return _ends_with_word(name, f"({places})s?", "id", "code")


def is_visit_name(name: object) -> bool:
    """Return whether a name suggests separate visits to a place, as ``survey_id`` does."""
    return _ends_with_word(name, _VISIT_WORDS, "id", "code")


def is_site_condition_name(name: object) -> bool:
    """Return whether a name suggests the place, time, effort or conditions of the fishing."""
    predicates = (
        is_effort_name,
        is_occasion_name,
        is_place_name,
        is_pass_count_name,
        infer_calendar_part,
    )
    is_fished_length = _has_word(name, _FISHED_LENGTH_WORDS) and _has_word(name, "length|len")
    return (
        is_fished_length
        or _has_word(name, _SITE_CONDITION_WORDS)
        or any(predicate(name) for predicate in predicates)
    )


def is_effort_name(name: object) -> bool:
    """Return whether a name suggests fishing effort."""
    return _has_word(name, _EFFORT_WORDS)


def is_amount_name(name: object) -> bool:
    """Return whether a name suggests something that is counted or measured."""
    return _has_word(name, f"{_AMOUNT_WORDS}|{_EFFORT_WORDS}") and not is_label_name(name)


def is_count_name(name: object) -> bool:
    """Return whether a name suggests a number of animals."""
    return bool(re.fullmatch(_COUNT_WORDS, "".join(_split_words(name))))


def is_trait_name(name: object) -> bool:
    """Return whether a name suggests a trait of an animal, as ``fork_length`` does."""
    is_body_size = _has_word(name, "carapace|shell|body|fish") and _has_word(name, "width|depth")
    return is_body_size or (_has_word(name, _TRAIT_WORDS) and not is_site_condition_name(name))


def is_category_name(name: object) -> bool:
    """Return whether a name suggests a category of catch, such as ``species`` or ``size_class``."""
    return _has_word(name, "species|spp?|taxon|category") or is_trait_name(name)


def _split_words(name: object, *skipped: str) -> list[str]:
    """Return the lower-case words of a name, without those in `skipped`."""
    words = map(str.lower, re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+", str(name)))
    return [word for word in words if word not in skipped]


def _has_word(name: object, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in _split_words(name))


def _ends_with_word(name: object, pattern: str, *skipped: str) -> bool:
    words = _split_words(name, *FILLER_WORDS, "name", *skipped)
    return bool(words and re.fullmatch(pattern, words[-1]))
