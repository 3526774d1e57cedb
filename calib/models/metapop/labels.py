"""Recognises a region or an age group however a table spells it."""

import re
import unicodedata

ALL_AGES = "0+"
NATION = "united states"

# FIPS code, postal code and name. CDC's tables use any one of the three.
_STATES = """
01 AL Alabama, 02 AK Alaska, 04 AZ Arizona, 05 AR Arkansas, 06 CA California, 08 CO Colorado,
09 CT Connecticut, 10 DE Delaware, 11 DC District of Columbia, 12 FL Florida, 13 GA Georgia,
15 HI Hawaii, 16 ID Idaho, 17 IL Illinois, 18 IN Indiana, 19 IA Iowa, 20 KS Kansas, 21 KY Kentucky,
22 LA Louisiana, 23 ME Maine, 24 MD Maryland, 25 MA Massachusetts, 26 MI Michigan, 27 MN Minnesota,
28 MS Mississippi, 29 MO Missouri, 30 MT Montana, 31 NE Nebraska, 32 NV Nevada,
33 NH New Hampshire, 34 NJ New Jersey, 35 NM New Mexico, 36 NY New York, 37 NC North Carolina,
38 ND North Dakota, 39 OH Ohio, 40 OK Oklahoma, 41 OR Oregon, 42 PA Pennsylvania,
44 RI Rhode Island, 45 SC South Carolina, 46 SD South Dakota, 47 TN Tennessee, 48 TX Texas,
49 UT Utah, 50 VT Vermont, 51 VA Virginia, 53 WA Washington, 54 WV West Virginia, 55 WI Wisconsin,
56 WY Wyoming, 72 PR Puerto Rico, USA US United States
"""
_STATE_NAMES = {
    code: name
    for fips, postal, name in (each.lower().strip().split(" ", 2) for each in _STATES.split(","))
    for code in (fips.lstrip("0"), postal)
}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_TOTALS = ("all", "allages", "total", "overall")
# CDC closes its last age group at 130.
_OLDEST = 110


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def region_key(name: str) -> str:
    """Equal for spellings that differ only in case, gaps or a number's zeros.

    >>> region_key(" New_Mexico"), region_key("06"), region_key("6.0")
    ('new mexico', '6', '6')
    """
    number = re.fullmatch(r"0*(\d+)(?:[.,]0+)?", _folded(name))
    return number[1] if number else _folded(name)


def state_key(name: str) -> str:
    """Like `region_key`, and also equal for a US state's name and codes.

    >>> state_key("48"), state_key("TX"), state_key("Austin")
    ('texas', 'texas', 'austin')
    """
    return _STATE_NAMES.get(region_key(name), region_key(name))


def is_state(name: str) -> bool:
    return state_key(name) in _STATE_NAMES.values()


def find_region(name: str, regions: tuple[str, ...]) -> int | None:
    """The position of a region in the model's list."""
    for key in (region_key, state_key):
        if key(name) in (keys := list(map(key, regions))):
            return keys.index(key(name))
    return None


def age_key(name: str) -> str:
    """Equal for the spellings of an age group, such as the date that a spreadsheet makes of 5-17.

    >>> [age_key(each) for each in ("65-130", "65+ years", "5 – 17", "17-May", "Total")]
    ['65+', '65+', '5-17', '5-17', '0+']
    """
    text = re.sub(r"[\u2010-\u2015\u2212]|\bto\b|(?<=\d) (?=\d)", "-", _folded(name))
    text = re.sub(r"\s|\b(?:years?|yrs?)\b", "", text)
    ends = [str(_MONTHS.index(end) + 1) if end in _MONTHS else end for end in text.split("-")]
    if len(ends) == 2 and all(end.isdecimal() for end in ends):
        low, high = sorted(map(int, ends))
        return f"{low}+" if high >= _OLDEST else f"{low}-{high}"
    return ALL_AGES if text in _TOTALS else text


def find_age(name: str, ages: tuple[str, ...]) -> int | None:
    """The position of an age group in the model's list; one past its end for all ages together."""
    keys = [*map(age_key, ages), ALL_AGES]
    return keys.index(age_key(name)) if age_key(name) in keys else None
