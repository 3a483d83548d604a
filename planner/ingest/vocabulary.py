"""The words by which headers, months and weekdays are recognised, and the matching of names.

Text that is not Unicode is read in one code page, which may be the wrong one: Győr, saved in
Windows-1250, then reads Gyõr. So a name or a word is also known by how it looks after that mistake.
"""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import cache, lru_cache

from planner.ingest.text import DEFAULT_CODE_PAGE


def word_set(text: str) -> frozenset[str]:
    """Return the words of a text in which blanks divide them."""
    return frozenset(text.split())


START = word_set(
    "start starts starting begin beginning from von ab beginn anfang debut desde inicio inizio dalle od van "
    "fra fran kezdet kezdete tol alku"
)
END = word_set(
    "end ends ending ended he to until till til bis ende fin hasta fim fine alle do tot vege ig loppu"
)
HOUR = word_set(
    "hour hours hr h he hourending stunde std heure heures hora horas ora ore godzina godz hodina uur timme "
    "tunti sat saat"
)
PERIOD = word_set(
    "period periode periodo perioda okres sp interval intervall quarter viertelstunde slot step mtu ptu isp"
)
TIME = word_set(
    "time times timestamp stamp datetime date ts t epoch unix zeit uhrzeit zeitstempel datum fecha data dato "
    "temps ido idopont czas cas tijd tid vreme aika day tag"
)
DATE = word_set("date datum fecha data dato tarih doba")
YEAR = word_set("year yyyy jahr annee ano anno rok ev jaar")
MONTH = word_set("month monat mois mes mese miesiac mesic honap maand")
DAY = word_set("day tag jour dia giorno dzien den nap dag")
MINUTE = word_set("minute minutes min minuto minuta perc")
BOOKKEEPING = word_set(
    "created updated modified published publish publication issued issue generated exported retrieved "
    "fetched received inserted loaded run version update creation export"
)
PRICE = word_set(
    "price prices marketprice spotprice tariff tarif tarifa rate rrp lmp lbmp cost preis strompreis prix "
    "precio preco prezzo pun cena ar prijs pris hinta pret"
)
UNIT = word_set(
    "unit units uom einheit unite unidad unita jednostka jednotka egyseg mertekegyseg eenheid enhed"
)
CURRENCY = word_set("currency wahrung devise moneda valuta waluta mena penznem")
QUALITY = word_set("quality q qc qualitat qualite calidad statuscode")
OTHER_QUANTITY = word_set(
    "pressure druck pression presion temp temperature temperatur battery voltage chlorine turbidity ph rain "
    "rainfall setpoint alarm"
)
ROW_NUMBER = word_set("id index idx no nr row unnamed")
MISSING = word_set(
    "- -- --- \u2013 \u2014 . .. ? na n/a n.a. n/e n/d nd #n/a #na #nv #n/d #hianyzik nan -nan null none nil"
) | {"", "unavailable", "unknown", "missing", "no data", "<na>", "\\n", "(null)"}
LETTER = r"[^\W\d_]"

_COMPOUND_PART = re.compile(
    "utc|gmt|local|interval|period|delivery|valid|start|begin|ending|end|from|to|hour|time|date|stamp|zone|"
    "offset|zeit"
)
_MONTHS = (
    "january february march april may june july august september october november december",
    "januar februar märz april mai juni juli august september oktober november dezember",
    "jänner feber mrz - maj - - - - - - desember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart - mei - - augustus - - - -",
    "- - mrt - - - - augusti - - - -",
    "január február március április május június július augusztus szeptember október november december",
    "styczeń luty marzec kwiecień maj czerwiec lipiec sierpień wrzesień październik listopad grudzień",
    "stycznia lutego marca kwietnia maja czerwca lipca sierpnia września października listopada grudnia",
    "leden únor březen duben květen červen červenec srpen září říjen listopad prosinec",
    "ledna února března dubna května června července srpna září října listopadu prosince",
)
_WEEKDAYS = word_set(
    "monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag freitag "
    "samstag sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes miércoles jueves "
    "viernes sábado domingo lunedì martedì mercoledì giovedì venerdì sabato domenica maandag dinsdag "
    "woensdag donderdag vrijdag zaterdag zondag hétfő kedd szerda csütörtök péntek szombat vasárnap"
)
_LEAST_MONTH_LETTERS = 3
# The header words, units and signs that are more than ASCII, as they are written.
_ACCENTED = word_set(
    "début início från tól től vége óra période período idő időpont időzóna čas année año év mês miesiąc "
    "měsíc hónap día dzień ár preço preţ unité unità egység mértékegység währung měna pénznem qualität "
    "qualité presión température hiányzik érték wartość füllstand débit gültig für "
    "m³ M³/ dm³ km³ ft³ °C м л сут /ч /\u0441 € €/ €c €ct €cent £ £/ ¢/ øre öre zł kč céntimes céntimos "
    "centów \u2013 \u2019"
) | {"\u00a0", " à "}
_SIGNS = "€₺₹円年月日⁻₂\u2009\u2010\u2013\u2014\u2019\u2212\u202f\ufeff"
_ALPHABETS = (range(0xA0, 0x180), range(0x400, 0x460))  # Latin with accents, and Cyrillic
_ENCODINGS = ("utf-8", "cp1250", "cp1251", "cp1254", "cp1257", "iso8859-15", "cp850", "cp852", "mac-roman")
# A stretch between digits that holds more than ASCII. A column of any length has few different ones.
_BEYOND_ASCII = re.compile(r"(?<![^0-9\n])[\0-\t\v-/:-\x7f]*+[^\0-\x7f][^0-9\n]*")
_SPACE_AFTER_DIGIT = re.compile(r"(?<=[0-9])[ÿÊ]")  # a no-break space of DOS or of the Mac
# Where a name may stand in a label, the best first: alone, before a unit, as a word, as a part.
_NAME_PATTERNS = (
    r"^NAME$",
    r"^NAME ?[(\[][^()\[\]]*[)\]]$",
    r"(?<![^\W_])NAME(?![^\W_]|[.,]\d)",
    r"(?<!\d(?=\d))NAME(?!\d|[.,]\d)",
)
_LONGEST_QUOTE = 60
_MOST_LISTED = 20


def fold(text: str) -> str:
    """Return the text without case, accents and surplus blanks."""
    return _unaccented(as_known(text))


@lru_cache(maxsize=4096)
def words_of(header: str) -> frozenset[str]:
    """Return a header's folded words: hour and utc for `HourUTC`, `HOURUTC`, `hour_utc` and `Hour (UTC)`."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", as_known(header))
    whole = re.findall(f"{LETTER}+", fold(spaced))
    parts = (found for word in whole if "".join(found := _COMPOUND_PART.findall(word)) == word)
    return frozenset(whole).union(*parts)


def month_number(name: str) -> int | None:
    """Return the month whose name begins so, in the first language that has one."""
    start = fold(name)
    months = (month for names in _MONTHS for month in enumerate(names.split(), 1))
    numbers = (number for number, full in months if _unaccented(full).startswith(start))
    return next(numbers, None) if len(start) >= _LEAST_MONTH_LETTERS else None


def is_weekday(name: str) -> bool:
    """Tell whether a weekday's name begins with these two or more letters."""
    return len(name) >= 2 and any(_unaccented(day).startswith(fold(name)) for day in _WEEKDAYS)


def find(name: str, labels: Sequence[str], *, part: bool = True) -> list[int]:
    """Return the places of the labels that match a name best. With `part`, it may be a part of a word.

    A match never splits a number, so D1 does not find D10.
    """
    if exact := [place for place, label in enumerate(labels) if label == name]:
        return exact
    for pattern, simplified in _searches(name, part):
        if found := [place for place, label in enumerate(labels) if pattern.search(simplified(label))]:
            return found
    return []


def is_same_name(name: str, label: str) -> bool:
    """Tell whether a label is the name, in any case or code page, or with its accents left out."""
    if name.isascii() or label.isascii():
        return fold(name) == fold(label)
    return _lowered(label) in spellings(name)


def outranks(rival: str, name: str, label: str) -> bool:
    """Tell whether a label that two names match is not the second one's.

    "North 2" is not North's. Between names that look alike, the closer spelling wins, and in a tie neither.
    """
    if rival == name or len(rival) < len(name) or not find(name, spellings(rival)):
        return False
    if len(rival) > len(name):
        return True
    text = _lowered(label)
    ours, theirs = (any(look in text for look in spellings(tag)) for tag in (name, rival))
    return _lowered(name) not in text and (theirs or not ours)


@lru_cache(maxsize=4096)
def spellings(name: str) -> tuple[str, ...]:
    """Return a name in lower case, and how it looks when saved in another code page."""
    cases = () if name.isascii() else (name, name.lower(), name.title(), name.upper())
    looks = (look for word in cases for look in _looks(word))
    return tuple(dict.fromkeys(map(_lowered, (name, *looks))))


def as_known(text: str) -> str:
    """Return a text as it is to be matched: with each known word or letter in place of its wrong look."""
    if text.isascii():
        return text
    return _BEYOND_ASCII.sub(lambda found: _with_known_words(found[0]), _SPACE_AFTER_DIGIT.sub(" ", text))


def quoted(text: str) -> str:
    """Return input in quotes, made safe and short enough for a message."""
    shown = "".join(letter if letter.isprintable() else "?" for letter in text[:_LONGEST_QUOTE])
    return f'"{shown}..."' if len(text) > _LONGEST_QUOTE else f'"{shown}"'


def listed(names: Sequence[str]) -> str:
    """Return the first names in quotes, and how many more there are."""
    more = f" and {len(names) - _MOST_LISTED} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(map(quoted, names[:_MOST_LISTED])) + more


@lru_cache(maxsize=4096)
def _searches(name: str, part: bool) -> list[tuple[re.Pattern[str], Callable[[str], str]]]:
    """Return the patterns for a name, the best first, each with the form of a label that it applies to."""
    forms: dict[Callable[[str], str], str] = {}
    if not name.isascii():  # a wrong look keeps its accents, or Áîð and Âîð would be one name
        forms[_lowered] = "|".join(map(re.escape, spellings(name)))
    forms[fold] = re.escape(fold(name))
    return [
        (re.compile(pattern.replace("NAME", f"(?:{text})")), simplified)
        for pattern in (_NAME_PATTERNS if part else _NAME_PATTERNS[:-1])
        for simplified, text in forms.items()
    ]


@lru_cache(maxsize=4096)
def _unaccented(text: str) -> str:
    letters = unicodedata.normalize("NFKD", text.casefold())
    return " ".join("".join(letter for letter in letters if not unicodedata.combining(letter)).split())


def _lowered(text: str) -> str:
    return " ".join(unicodedata.normalize("NFC", text).lower().split())


def _looks(word: str, encodings: Iterable[str] = _ENCODINGS) -> Iterator[str]:
    """Yield how a word reads in the default code page, for each encoding that can save it."""
    for encoding in encodings:
        with suppress(UnicodeEncodeError):
            yield word.encode(encoding).decode(DEFAULT_CODE_PAGE, "replace")


@cache
def _known_by_look() -> dict[str, str]:
    """Return each known word by its wrong looks, the longest first."""
    dates = [name for name in (*" ".join(_MONTHS).split(), *_WEEKDAYS) if not name.isascii()]
    words = _ACCENTED | {name[:end] for name in dates for end in range(_LEAST_MONTH_LETTERS, len(name) + 1)}
    words |= {case for word in words if word.isalpha() for case in (word.title(), word.upper())}
    known = {look: word for word in sorted(words) for look in _looks(word) if look not in words}
    # A letter saved as UTF-8 cannot be mistaken, unless the code page lacks one of its bytes.
    letters = [*_SIGNS, *(chr(code) for alphabet in _ALPHABETS for code in alphabet)]
    known |= {look: sign for sign in letters for look in _looks(sign, ["utf-8"]) if "\ufffd" not in look}
    known |= {"Â ": " ", "Â": " "}  # a no-break space, once blanks have been tidied
    return dict(sorted(known.items(), key=lambda entry: -len(entry[0])))


@lru_cache(maxsize=4096)
def _with_known_words(text: str) -> str:
    for look, word in _known_by_look().items():
        if look in text:
            # Within a longer word, one wrong letter for another may well be the right one.
            before, after = (
                len(look) == len(word) and (len(word) == 1 or edge.isalnum()) for edge in (word[0], word[-1])
            )
            opening, closing = f"(?<!{LETTER})" if before else "", f"(?!{LETTER})" if after else ""
            text = re.sub(opening + re.escape(look) + closing, word, text)
    return text
