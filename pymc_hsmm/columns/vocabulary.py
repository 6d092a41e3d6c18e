"""The words that files use for missing values, units and times."""

import functools
import re
import unicodedata
from typing import Literal

Kind = Literal["", "number", "time", "word"]

MISSING = {
    "", "na", "n/a", "n.a.", "nan", "-nan", "nat", "<na>", "null", "missing", "-", "--", "---",
    ".", "\u2013", "\u2014", "#n/a", "#na", "#nv", "#div/0!", "#value!", "#num!", "#ref!", "\\n",
}  # fmt: skip
# These mean missing among numbers only. The last are the USGS's reasons for a missing flow.
MARKERS = re.compile(
    r"(?i)none|mm?|miss|no ?data|nr|[*?/#_-]+|[-+]?inf(inity)?|ice|eqp|ssn|dis|mnt|bkw|rat|fld"
)
# A span of time, as pandas and Python write it.
SPAN = re.compile(r"\d{1,5} days?,? \d\d?:\d\d:\d\d(\.\d+)?")
RULE = re.compile(r"[-=_*~]{3}")  # as drawn across a report, or round a title
HALF_DAY = re.compile(r"(?i)[ap]\.? ?m\.?")

_MONTHS = [
    "january januar janvier enero gennaio januari janeiro janv",
    "february februar fevrier febrero febbraio februari fevereiro fevr",
    "march marz mrz maerz mars marzo maart mrt marco",
    "april avril abril aprile",
    "may mai mayo maggio mei maio maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho juil",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro sept",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
]
MONTHS = {
    spelling: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for spelling in (name, name[:3])
    if spelling != "jui"
}

_FIELDS = {
    "year": "year4?|yr|yy|yyyy|jahr|annee|ano|anno|jaar",
    "month": "month|mon|mo|mm|mnth|monat|mois|mes|mese|maand",
    "day": "day|dd|dy|da|dom|dayofmonth|tag|jour|dia|giorno|dag",
    "doy": "doy|jday|yday|dayofyear|daynum|julian(day|date)?|jd|ddd|yearday|ordinalday",
    "hour": "hour|hr|hh|hhmm|hrmn|hrmin|hourminute|hourofday|stunde|heure|hora|ora|uur",
    "minute": "minute|min|mn|mi|mm|minuto",
    "second": "second|sec|ss|sekunde",
}
_TIME_NAME = re.compile(
    r"time|date|stamp|epoch|unix|posix|clock|elapsed|datum|zeit|fecha|tijd|yyyy|yearmon"
    r"|(year|yr|epi|iso)w(ee)?k|(second|minute|hour|day)s?since\d{4}"
    r"|^(t|ts|dt|utc|gmt|tid|data|temps|secs?|seconds|ms|millis|days|hours|minutes|m?jd|week)$"
)
_DIRECTION = re.compile(
    r"\w{0,7}(dir|direction|richtung|richting|direccion)|wd|wdr|drct|heading|bearing|azimuth"
    r"|course|cog|yaw|turn|turning"
)
_NO_DIRECTION = re.compile(
    r"sd|std|stdev|dev|deviation|sigma|var|variance|spread|error|flag|qc|rad|radiation|solar"
    r"|irradiance|sw|par|nadir|speed|count"
)
_VARIABLE = re.compile(
    r"(param|parameter|variable|var|pollutant|analyte|determinand|characteristic|component|element"
    r"|constituent|quantity|metric|measure|measurand|property|indicator|datatype|measurementtype"
    r"|channel|signal)s?(name|code|cd|id|label|type)?"
)
_VALUE = re.compile(
    r"(sample|data|result|obs|raw|measured|resultmeasure)?"
    r"(values?|val|va|result|measurement|reading|concentration|conc|wert|valeur|valor)"
)
_SOURCE = re.compile(
    r"(site|station|stn|lake|river|plot|location|loc|city|buoy|animal|individual|subject|tag|bird"
    r"|track|logger|device|well)(id|name|code|no)?|id"
)
_UNIT = re.compile(
    r"""(?ix) [(\[].*[)\]] | .*\ since\ .* | \d+[sdn] | 1 | 1e-\d+ | 0\.0*1 | .*[°%µ²³].* | [-\#]
    | (deg|degrees?)([_\ ]?\w+)? | (utc|gmt|lst)([-+][\d:]+)? | [ymdhs]{2,4}([-/:.\ T][ymdhs]+)+Z?
    | ([kcmunhd]?(m|g|l|s|v|w|pa|bar|mol)|ft|in|h|hr|min|sec|mn|yr|mo|dy|d)(\^?-?\d)?
      ([/\ .*].{1,12})?
    | c|f|k|ts|rn|pp[mbt]|psu|[nf][tn]u|rfu|cfs|mph|kts?|knots|nmi|psi|lux|volts?|met(er|re)s?|mb
    | celsius|percent|counts?|unitless|units?|smp|avg|tot|std|wvc|seconds|feet"""
)
_NUMBER = re.compile(
    r"[-+−<>]?(0+([.,'\u2019 \xa0\u202f]0{2,3})*([.,]0*)?|[.,]0+)([eEdD][-+]?0+)?( ?%)?"
)
_MONTH = "(?:" + "|".join(sorted(MONTHS, key=len, reverse=True)) + r")\.?"
_TIME = re.compile(
    rf"""(?ix) ([a-z]{{2,9}}\.?,?\ )?
    ( (0{{1,4}}[-/.]\ ?00?[-/.]\ ?0{{1,4}} | 0{{4}}[-/](00?0?|[QW]00?) | 0{{4}}\ ?[QM]00?
      | 00?/0{{4}} | (00?(st|nd|rd|th)?|0{{4}})[-/.\ ]*{_MONTH}([-/.,\ ]*0{{2,4}})?
      | {_MONTH}[-/\ ]+0{{1,4}} | 0{{8}}(?=[-T\ _:/]0)
      ) ((st|nd|rd|th)?([-T\ _:/]+|,\ |\ at\ )0+([-:.h]00?){{0,2}}([.,:]0+)?
      (\ 0+(:00){{0,2}}(\.0+)?)?)?
    | 0{{10}}[-:_]00(:00)? | 0{{10}}(00){{0,2}}(?=Z|[-+]00)
    | 00?:00(:00([.,]0+)?)? (\ 0{{1,4}}[-/.]00?[-/.]0{{1,4}})? )
    \ ?([ap](\.?\ ?m\.?)?)? \ ?\(?(?-i:[A-Z]{{1,5}})?\)? \ ?([-+][0:]+)? (\ 0{{4}})?"""
)
_ZEROS = str.maketrans("123456789", "0" * 9)
_ASCII = str.maketrans("年月日−\u2013\u2011", "-- ---") | dict.fromkeys(range(0x300, 0x370))


def unwrapped(cell: str) -> str:
    """Return a cell without its spaces, and what a spreadsheet puts round text."""
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:].removesuffix("'") if cell.startswith("'") else cell


def in_ascii(text: str) -> str:
    """Return a date or a name without accents and typographic signs."""
    return text if text.isascii() else unicodedata.normalize("NFKD", text).translate(_ASCII)


@functools.lru_cache(4096)
def _kind_of_shape(shape: str) -> Kind:
    shape = unwrapped(shape)
    if shape.casefold() in MISSING:
        return ""
    if _TIME.fullmatch(" ".join(in_ascii(shape).split())):
        return "time"
    return "number" if _NUMBER.fullmatch(shape) else "word"


def kind_of(cell: str) -> Kind:
    """Tell what a cell looks like."""
    return "word" if len(cell) > 64 else _kind_of_shape(cell.translate(_ZEROS))


def is_unit(cell: str) -> bool:
    """Tell whether a cell is what a row of units holds."""
    return len(cell) < 64 and bool(_UNIT.fullmatch(cell.lstrip("#") or cell))


def _bare(name: str) -> str:
    """Return the letters and digits of a name, without its unit or zone."""
    name = re.sub(r"[(\[].*|[ _](utc|gmt|lst|local|rtm)$", "", in_ascii(name[:80]).casefold())
    return re.sub(r"[\W_]", "", name)


def names_field(name: str, field: str) -> bool:
    """Tell whether a column is called year, month, day, doy, hour, minute or second."""
    return bool(re.fullmatch(f"(obs|sample|utc|local)?({_FIELDS[field]})", _bare(name)))


def names_time(name: str) -> bool:
    """Tell whether a name suggests times."""
    fields = ("year", "day", "doy", "hour")
    return bool(_TIME_NAME.search(_bare(name))) or any(names_field(name, x) for x in fields)


def _words(name: str) -> list[str]:
    """Return the words of a name, however they are joined."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", in_ascii(name[:80]))
    return re.findall("[a-z]+", spaced.casefold())


def names_direction(name: str) -> bool:
    """Tell whether a name suggests compass bearings or other angles, and not their spread."""
    words = _words(name)
    if _bare(name) == "angle":  # any other angle, such as a tilt, does not go round
        return True
    return any(map(_DIRECTION.fullmatch, words)) and not any(map(_NO_DIRECTION.fullmatch, words))


def names_variable(name: str) -> bool:
    """Tell whether a name suggests a column that says which quantity each row holds."""
    return bool(_VARIABLE.fullmatch(_bare(name)))


def names_value(name: str) -> bool:
    """Tell whether a name suggests the column of values in a table of several quantities."""
    return bool(_VALUE.fullmatch(_bare(name)))


def names_source(name: str) -> bool:
    """Tell whether a name suggests the sites or the individuals that were measured."""
    return any(map(_SOURCE.fullmatch, _words(name)))


def names_kind(name: str) -> bool:
    """Tell whether a name suggests a column that says which kind of record each row is."""
    return bool(re.fullmatch(r"(report|record|row|obs|observation)?(type|kind)", _bare(name)))
