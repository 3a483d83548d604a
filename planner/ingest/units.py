"""Finds units as publishers spell them, and gives their factors to m3/h, kW and currency per kWh."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from planner.ingest.names import as_known
from planner.model.units import FLOWS, FOOT_M, VOLUMES

_M3 = {ending: unit.factor for ending, unit in VOLUMES.items()}
_M3H = {ending: unit.factor for ending, unit in FLOWS.items()}
_UK_GALLON_M3 = 0.00454609
_VOLUMES_M3 = {
    r"(?:(?:[x\u00d7] ?)?(?:1[,. ]?000|103)|tys\.?|tsd\.?|thousand|k) ?m3|tcm": 1000.0,
    r"m3|cbm|cu\.? ?m|cubic[ _]met(?:er|re)s?|kl|mc|м3|m[?\ufffd]|m 3": 1.0,
    r"ml|megalit(?:er|re)s?": _M3["ml"],
    r"hl": 0.1,
    r"l|lt|ltr|dm3|л|lit(?:er|re)s?": _M3["l"],
    r"mg|mgal|million gal(?:lons?)?": _M3["mg"],
    r"kgal|(?:1000|thousand) ?gal(?:lons?)?": _M3["kgal"],
    r"(?:imp|uk)\.?[ _]?gal(?:lons?)?": _UK_GALLON_M3,
    r"(?:us[ _]?)?gal(?:lons?)?": _M3["gal"],
    r"ft3|cf|cu\.? ?ft": _M3["ft3"],
}
_PERIODS_H = {
    r"s|secs?|seconds?|sek|seg|\u0441": 1 / 3600,
    r"min|mins|minutes?": 1 / 60,
    r"h|hrs?|hours?|std|[oó]ra|hora|heure|stunde|hod|godz|u|uur|ч": 1.0,
    r"d|days?|tag|nap|j|jour|d[ií]a|dag|сут": 24.0,
}
_VOLUME, _PERIOD = "|".join(_VOLUMES_M3), "|".join(_PERIODS_H)
_FLOW_WORDS_M3H = {
    r"(?:imp|uk)\.?[ _]?gpm|igpm": 60 * _UK_GALLON_M3,
    r"(?:imp|uk)\.?[ _]?mgd|imgd": 1e6 / 24 * _UK_GALLON_M3,
    r"(?:us[ _]?)?gpm": _M3H["gpm"],
    r"(?:us[ _]?)?gph": _M3["gal"],
    r"(?:us[ _]?)?gpd": _M3["gal"] / 24,
    r"(?:us[ _]?)?mgd": _M3H["mgd"],
    r"mld|tcmd": _M3H["mld"],
    r"lps": _M3H["ls"],
    r"lpm": 0.06,
    r"lph": 0.001,
    r"m3p?h|m3hr|cmh": 1.0,
    r"m3p?d": _M3H["m3d"],
    r"m3p?s|cumecs?": 3600.0,
    r"cfs": _M3H["cfs"],
}
# About how much of each currency a euro buys: enough to tell a wrong unit, which is off by 100 or 1000.
_CURRENCIES = {
    1: "EUR USD GBP CHF AUD CAD NZD SGD BGN BAM",
    5: "PLN RON BRL ILS AED SAR MYR",
    10: "DKK NOK SEK CNY HKD HRK",
    30: "CZK MXN ZAR THB TWD TRY UAH PHP EGP MKD",
    120: "JPY INR ISK RSD RUB KES",
    400: "HUF PKR",
    1500: "KRW CLP ARS NGN COP",
    20000: "IDR VND",
}
PER_EURO = {code: rate for rate, codes in _CURRENCIES.items() for code in codes.split()}
_DOLLARS = "USD AUD CAD NZD SGD HKD TWD MXN ARS CLP COP BRL"
_KRONER = "DKK NOK SEK ISK"
# Each spelling, with the currencies that it may stand for (none: any) and its share of one.
_MONEY = {
    r"(?:euro?|€)[ _-]?(?:cents?|ct|c)|(?:cents?|cts?|c)[ _]?(?:€|eur)|snt": ("EUR", 0.01),
    r"c[eé]nt(?:s|imes?|imos?|esimi|avos?|ów|en)?|cts?|¢|c(?= ?/)": ("", 0.01),
    r"pence|gbx|p(?= ?/|[ _]per[ _]|_kwh)": ("GBP", 0.01),
    r"øre|öre|ore(?= ?/|[ _]per[ _]|_kwh)": (_KRONER, 0.01),
    r"rappen|rp\.?(?= ?/)": ("CHF", 0.01),
    r"gr(?= ?/)": ("PLN", 0.01),
    r"euros?|€": ("EUR", 1.0),
    r"£": ("GBP", 1.0),
    r"(?:us|au?|ca?|nz|r)?\$|dollars?": (_DOLLARS, 1.0),
    r"ft": ("HUF", 1.0),
    r"zł|zl": ("PLN", 1.0),
    r"kč|kc": ("CZK", 1.0),
    r"kr\.?": (_KRONER, 1.0),
    r"lei": ("RON", 1.0),
    r"¥|円": ("JPY CNY", 1.0),
    r"₹": ("INR", 1.0),
    r"₺|tl(?= ?/)|try(?= ?/)": ("TRY", 1.0),
} | {code.lower(): (code, 1.0) for code in sorted(PER_EURO) if code != "TRY"}  # "try" is also a word
# Each unit of level by its name: its spellings, what it measures, and its factor.
_LEVEL_UNITS = {
    "m3": (r"m3|cbm", "volume", 1.0),
    "Ml": (r"ml", "volume", _M3["ml"]),
    "L": (r"l|lit(?:er|re)s?", "volume", _M3["l"]),
    "gal": (r"(?:us ?)?gal(?:lons?)?", "volume", _M3["gal"]),
    "kgal": (r"kgal", "volume", _M3["kgal"]),
    "MG": (r"mg", "volume", _M3["mg"]),
    "ft3": (r"ft3", "volume", _M3["ft3"]),
    "m": (r"m|met(?:er|re)s?|mh2o|mw[sc]", "depth", 1.0),
    "cm": (r"cm", "depth", 0.01),
    "mm": (r"mm", "depth", 0.001),
    "ft": (r"ft|feet", "depth", FOOT_M),
    "%": (r"%|percent|pct", "share", 0.01),
}
_BEFORE, _AFTER = r"(?<![^\W\d_])", r"(?![^\W\d_])"  # no letter may touch a unit
_BEFORE_LEVEL_UNIT = r"_|\bin |, | (?=m3|%)|(?:^|\.)(?=p|cm)"
# In other code pages these are the letters ó, ú and Ł.
_SIGN_IN_A_WORD = re.compile(r"[¢£](?!k[wW]h|mwh|per)(?=[^\W\dA-Z_])|(?<=[a-z]{2})¢(?! ?/)")
_LONGEST_LABEL = 300
# Each prefix of the watt: its sign, and its factor to kW.
_WATTS = {"": ("", 0.001), "k": ("k", 1.0), "kilo": ("k", 1.0), "m": ("M", 1000.0), "mega": ("M", 1000.0)}
_POWER = re.compile(
    rf"(?P<divisor>/ ?|{_BEFORE}per[ _]?)?{_BEFORE}(?:(?P<prefix>k|kilo|m|mega)[ _-]?)?(?:watts?|w)"
    rf"(?P<hours>[ _·-]?(?:hours?|hrs?|h))?{_AFTER}"
    rf"(?:(?: ?/ ?|[ _]per[ _])(?:(?P<count>\d{{1,3}})?[ -]?(?P<period>{_PERIOD}){_AFTER}"
    rf"|(?P<step>step|interval|period|row|hh|half[ -]?hour)|(?P<other>[^\W_]+)))?"
)
_GLUED_POWER = re.compile(r"(?<=[a-z]{2})(?<!k)(?=(?:[kKM][wW]|W)h?(?![a-z]))")  # as in powerKw
# A lone W elsewhere is more likely part of a name, as in "Building W".
_BEFORE_WATT = re.compile(
    r"(?:^|[(\[_/,] ?|\b(?:in|unit:?|power|load|solar|pv|generation|output|leistung) )$"
)
_NOT_REAL_POWER = r"[km]va(?:r?h|r)?|varh?|[km]wp"

FLOW_UNITS = "m3/h, L/s, m3/s, m3/d, Ml/d, gpm, MGD, or m3 for the volume of each row's interval"
PRICE_UNITS = "a currency or its hundredth per kWh or MWh, as in EUR/MWh or ct/kWh"
POWER_UNITS = "kW, MW, W, or kWh, MWh, Wh for the energy of each row's interval"

LEVEL_UNITS = ", ".join(_LEVEL_UNITS)


class RateUnit(NamedTuple):
    """A RateUnit is a flow or a power, or else a volume or an energy for each row's interval."""

    label: str
    factor: float  # to m3/h or kW, or to m3 or kWh where `per_interval`
    per_interval: bool = False
    is_half: bool = False  # an amount with no word of time, by which a rate may be meant


class Money(NamedTuple):
    """Money is a currency as written, or a hundredth of one."""

    label: str
    currencies: tuple[str, ...]  # empty: any
    share: float

    def fits(self, currency: str) -> bool:
        """Tell whether this may be the given currency or its hundredth."""
        return not self.currencies or currency.upper() in self.currencies


class PriceUnit(NamedTuple):
    """A PriceUnit is money for so many kWh. A header may name only one half, as `SpotPriceEUR` does."""

    money: Money | None = None
    kwh: float | None = None


class LevelUnit(NamedTuple):
    """A LevelUnit is a unit in which a sensor reports how full a reservoir is."""

    label: str
    measure: str  # volume (m3), depth (m) or share (of the capacity)
    factor: float


@lru_cache(maxsize=512)
def flow_unit(label: str) -> RateUnit | None:
    """Return the unit of flow that a header or a `unit` key names, if any."""
    text = _plain(label)
    rate = (
        rf"{_BEFORE}({_VOLUME})(?: ?/ ?|[ _]per[ _]|[ _.·*])(\d{{1,3}})? ?({_PERIOD})(?:[-\u2212]1)?{_AFTER}"
    )
    if found := re.search(rate, text):
        hours = (int(found[2] or 1) or 1) * _meaning(_PERIODS_H, found[3])
        return RateUnit(found[0].replace("ml", "Ml"), _meaning(_VOLUMES_M3, found[1]) / hours)
    for spelling, factor in _FLOW_WORDS_M3H.items():
        if found := re.search(f"{_BEFORE}(?:{spelling}){_AFTER}", text):
            return RateUnit(found[0], factor)
    step = r"((?: ?/ ?|[ _]per[ _]| an? )(?:step|interval|period|row))?"
    # A lone letter outside brackets is more likely part of a name, as in "Zone L".
    for pattern in (
        rf"(?:^|[(\[]) ?({_VOLUME}){step} ?(?:$|[)\]])",
        rf"[ _,](m3|litres|liters|gallons){step}$",
    ):
        if found := re.search(pattern, text):
            return RateUnit(f"{found[1]} an interval", _meaning(_VOLUMES_M3, found[1]), True, not found[2])
    return None


@lru_cache(maxsize=512)
def power_unit(label: str) -> RateUnit | None:
    """Return the unit of power or energy that a label names last, if any. EUR/kWh and W/m2 are neither."""
    text = _plain(_GLUED_POWER.sub("_", label[:_LONGEST_LABEL]))
    for found in reversed([*_POWER.finditer(text)]):
        if found["divisor"] or found["other"]:
            continue
        ends_label = text[found.end() :].lstrip()[:1] in ("", ")", "]")
        if found[0] == "w" and not (ends_label and _BEFORE_WATT.search(text[: found.start()])):
            continue
        sign, factor = _WATTS[found["prefix"] or ""]
        if not found["hours"]:
            return RateUnit(f"{sign}W", factor)
        if not found["period"]:
            return RateUnit(f"{sign}Wh an interval", factor, True, not found["step"])
        hours = (int(found["count"] or 1) or 1) * _meaning(_PERIODS_H, found["period"])
        return RateUnit(f"{sign}Wh/{found['count'] or ''}{found['period']}", factor / hours)
    return None


def unlike_power(label: str) -> str | None:
    """Return the unit in a label that names no power, though it stands in exports of power: kVA, V, W/m2."""
    if power_unit(label):
        return None
    known = rf"{_BEFORE}({_NOT_REAL_POWER}|k?wh? ?/ ?\w+){_AFTER}|[(\[] ?(k?v|a|va|vah) ?[)\]]"
    found = re.search(known, _plain(_GLUED_POWER.sub("_", label[:_LONGEST_LABEL])))
    if not (unit := (found[1] or found[2]) if found else foreign_unit(label)):
        return None
    written = re.search(re.escape(unit), label, re.IGNORECASE)
    return written[0] if written else unit


def is_electrical_unit(cell: str) -> bool:
    """Tell whether a cell holds nothing but a unit that electricity meters use, such as kWh or kvar."""
    return bool(re.fullmatch(rf"[km]?wh?|{_NOT_REAL_POWER}", _plain(cell)))


@lru_cache(maxsize=512)
def price_unit(label: str) -> PriceUnit:
    """Return as much of a price's unit as a header, a cell or a `unit` key names."""
    label = _SIGN_IN_A_WORD.sub("", as_known(label)).replace("GBp", "GBX")  # pence, as traders write them
    text = _plain(re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{3})(?=[A-Z][a-z]|[kM]Wh)", " ", label))
    energy = re.search(r"(?:(?:/|per) ?(10{2,3}) ?)?([km]w[ ·]?h|(?:kilo|mega)watt[ -]?(?:h|st))", text)
    kwh = {"k": 1.0, "m": 1000.0}[energy[2][0]] * int(energy[1] or 1) if energy else None
    return PriceUnit(_money(text), kwh)


@lru_cache(maxsize=512)
def level_unit(label: str, *, header: bool = False) -> LevelUnit | None:
    """Return the unit of a level. In a header it stands in brackets or last: `R0 (m)`, `level_cm`."""
    text = _plain(re.sub(r"(?<=[a-z]{3})(?=[A-Z])", "_", label) if header else label)
    for name, (spelling, measure, factor) in _LEVEL_UNITS.items():
        in_header = rf"[(\[] ?(?:{spelling}) ?[)\]]|(?:{_BEFORE_LEVEL_UNIT})(?!l$)(?:{spelling})$"
        if re.search(in_header, text) if header else re.fullmatch(spelling, text):
            return LevelUnit(name, measure, factor)
    return None


def foreign_unit(label: str) -> str | None:
    """Return a unit in brackets, to tell a column of pressure, power and the like from one without a unit."""
    known = r"[kmg]wh?|bar|psi|kpa|m|cm|mm|ft|%|°[cf]|hz|mg/l|ntu"
    any_rate = rf"[^()\[\]/]{{1,12}}/ ?(?:{_PERIOD}|a|y|yr|year|week|month|[kmg]w|g?wh|gj|therm|m3)"
    volume_rate = rf"(?:{_VOLUME}) ?/[^()\[\]]{{1,12}}"
    found = re.search(rf"[(\[] ?({known}|{any_rate}|{volume_rate}) ?[)\]]", _plain(label))
    return found[1] if found else None


def _money(text: str) -> Money | None:
    """Return the currency named last, which is the one beside the energy unit."""
    hits = [
        (found.end(), len(found[0]), Money(found[0], tuple(currencies.split()), share))
        for spelling, (currencies, share) in _MONEY.items()
        for found in re.finditer(f"(?:{_BEFORE}|(?=[€£$¢]))(?:{spelling})(?:{_AFTER}|(?<=[€£$¢]))", text)
    ]
    if not hits:
        return None
    last = max(hits, key=lambda hit: hit[:2])[2]
    hundredth = next((money for _, _, money in hits if money.share < 1), None)
    whole = next((money for _, _, money in hits if money.share == 1), None)
    if hundredth and whole:  # "USD cents", "price in cents (EUR)"
        return Money(f"{whole.label} {hundredth.label}", whole.currencies, 0.01)
    return last


def _plain(label: str) -> str:
    """Return a label in the form that the patterns expect: in lower case, and with m3 for m³ or m^3."""
    text = unicodedata.normalize("NFKC", as_known(label[:_LONGEST_LABEL])).lower().replace("^", "")
    return " ".join(text.split())


def _meaning(table: dict[str, float], word: str) -> float:
    """Return the factor of the spelling that a word matches."""
    return next(value for spelling, value in table.items() if re.fullmatch(spelling, word))
