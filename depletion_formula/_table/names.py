"""What a column's name says that it holds. Used only to choose between readings."""

import re

FILLERS = ("no", "nr", "num", "number")
_PASS = re.compile(
    r"(?!(n|no|num|number|total|max)(of)?(ef)?(pass|sweep)|bypass|compass)"
    r"(.*(pass|passage|pasada|sweep|durchgang)|(ef|fishing|shock)?run|removal|occasion)"
    r"(no|nr|num|number|id)?"
)
# From the coarsest to the finest.
CALENDAR = {
    "date": "date|datum|dato|fecha|datetime|timestamp",
    "year": "year|yr",
    "month": "month|mon|mo",
    "week": "week|wk",
    "day": "day|doy|jday|yday|julian|night",
}


_LABELS = (
    "bank|site|station|region|zone|stock|reach|plot|transect|rect|rectangle|square|grid"
    "|river|stream|lake|location|stratum|ground|code|id|tag|sample|species|gear|fleet|port"
)
_PLATFORMS = "vessel|boat|trip|skipper|fisher"
_EFFORTS = (
    "effort|hours?|hrs|minutes|mins|seconds|secs?|soak|duration|traps|pots|hooks|nets|hauls|tows"
)
_AMOUNTS = (
    "catch|bycatch|caught|landings?|landed|discards?|cpue|count|total|weight|wt|kg|lbs?|tonnes|n"
    "|length|width|depth|area|temp|temperature|mean|legal|percent|removals"
)
_COUNTS = (
    r"n|no|num|number|qty|quantity|abundance|total|freq|frequency|anzahl|antal|aantal|nombre"
    r"|(?!.*pass)(.*(count|catch|caught)s?|countof.*)|(n|no|num)(of)?fish"
    r"|effectifs?|nb|nbr|cantidad|quantidade|quantit[aàeé]|individu(al)?s|individuos|st(ü|ue)ck"
)
# What is noted of an animal, or of a catch of them.
_TRAITS = (
    "length|len|[fts]l|cl|cw|mm|cm|size|weight|wt|mass|g|grams?|kg|lbs?|sex|age|stage|maturity"
    "|tag|pit|price|value|taille|longueur|poids|l(ä|ae|a)nge|gewicht|lengte|talla|longitud|peso"
)
_FISHED_LENGTHS = "net|gillnet|line|longline|string|tow|haul|trawl|transect|stream|river|fished"
_VISITS = "visit|survey|campaign|season|session|round|replicate|occasion|event"
# Dates and years that belong to an animal, a boat or the paperwork, and not to the fishing.
_OTHER_DATES = (
    "class|yearclass|cohort|brood|birth|born|hatch(ed|ing)?|stock(ed|ing)|tag(ged|ging)?"
    "|mark(ed|ing)?|released?|built|entered|entry|created|modified|updated|edited|processed"
)
_SETTINGS = "area|width|depth|temp|temperature|conductivity|crew|site|reach|section|station|mesh"


def _words(name: object, *skipped: str) -> list[str]:
    words = map(str.lower, re.findall(r"[A-Z]+(?![a-z])|[A-Z]?[^\W\dA-Z_]+", str(name)))
    return [word for word in words if word not in skipped]


def names_passes(name: object) -> bool:
    """Tell whether a name is one for the number of a pass, as ``EFPass`` is."""
    return bool(_PASS.fullmatch("".join(_words(name))))


def names_only_passes(name: object) -> bool:
    """Tell whether a name can mean nothing but a pass, unlike ``run`` or ``occasion``."""
    return names_passes(name) and not re.search("run|removal|occasion", "".join(_words(name)))


def calendar_part(name: object) -> str | None:
    """Give the part of the calendar that a name stands for, if any."""
    words = _words(name, *FILLERS)
    # A date may be said anywhere, but "vessel_day" and "day_length" are no days.
    if any(re.fullmatch(CALENDAR["date"], word) for word in words):
        return "date"
    whole = re.sub(r"^(fishing|julian|sample|survey|stat|iso)(?=.)|(of|in)\w+$", "", "".join(words))
    return next((part for part, spelled in CALENDAR.items() if re.fullmatch(spelled, whole)), None)


def cycle_of(name: object) -> int | None:
    """Give how many there are in a year or a day of what a name stands for, if it is known."""
    spelled = "".join(_words(name, *FILLERS))
    if re.fullmatch("doy|jday|yday|julian(day)?|dayofyear", spelled):
        return 366
    return 24 if spelled == "hour" else {"month": 12, "week": 53}.get(calendar_part(name) or "")


def _has_word(name: object, words: str) -> bool:
    return any(re.fullmatch(words, word) for word in _words(name))


def _ends_in(name: object, words: str, *skipped: str) -> bool:
    found = _words(name, *FILLERS, "name", *skipped)
    return bool(found and re.fullmatch(words, found[-1]))


def names_labels(name: object) -> bool:
    """Tell whether a name is one for places, boats or codes, as ``site_no`` is."""
    return _ends_in(name, f"{_LABELS}|{_PLATFORMS}") and not _has_word(name, "per|catch|n")


def names_occasions(name: object) -> bool:
    """Tell whether a name is one for where, when or by whom the fishing was done."""
    places = f"site|station|reach|bank|{_PLATFORMS}"
    return _ends_in(name, places, "id", "code") or calendar_part(name) in ("date", "year")


def names_places(name: object) -> bool:
    """Tell whether a name is one for places, each of which holds a stock of its own."""
    places = "bank|site|station|reach|location|plot|transect|region|zone|ground|area|bed|reef"
    places += "|stock|river|stream|lake|pond|section|stratum|island|bay|square"
    return _ends_in(name, f"({places})s?", "id", "code")


def names_visits(name: object) -> bool:
    """Tell whether a name is one for separate visits to a place, as ``survey_id`` is."""
    return _ends_in(name, _VISITS, "id", "code")


def names_other_dates(name: object) -> bool:
    """Tell whether a name is one for a time other than that of fishing, as ``year_class`` is."""
    return _has_word(name, _OTHER_DATES)


def names_effort(name: object) -> bool:
    """Tell whether a name is one for effort."""
    return _has_word(name, _EFFORTS)


def names_amounts(name: object) -> bool:
    """Tell whether a name is one for something that is counted or measured."""
    return _has_word(name, f"{_AMOUNTS}|{_EFFORTS}") and not names_labels(name)


def names_setting(name: object) -> bool:
    """Tell whether a name is one for where, when or how hard the fishing was done."""
    kinds = (names_effort, names_occasions, names_places, names_pass_count, calendar_part)
    fished_length = _has_word(name, _FISHED_LENGTHS) and _has_word(name, "length|len")
    return fished_length or _has_word(name, _SETTINGS) or any(kind(name) for kind in kinds)


def names_traits(name: object) -> bool:
    """Tell whether a name is one for what is noted of an animal, as ``fork_length`` is."""
    body = _has_word(name, "carapace|shell|body|fish") and _has_word(name, "width|depth")
    return body or (_has_word(name, _TRAITS) and not names_setting(name))


def names_kinds(name: object) -> bool:
    """Tell whether a name is one for what sorts a catch, as ``species`` and ``size_class`` are."""
    return _has_word(name, "species|spp?|taxon|category") or names_traits(name)


def names_counts(name: object) -> bool:
    """Tell whether a name is one for a number of animals."""
    return bool(re.fullmatch(_COUNTS, "".join(_words(name))))


def names_pass_count(name: object) -> bool:
    """Tell whether a name is one for how many passes were fished, as ``n_passes`` is."""
    spelled = r"((n|no|num|number|total)(of)?)?(ef)?(passes|runs|sweeps)|npass|.*(pass|run)count"
    return bool(re.fullmatch(spelled, "".join(_words(name))))
