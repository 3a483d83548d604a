"""The words by which headers, months and weekdays are recognised, and the matching of names."""

import re
import unicodedata
from collections.abc import Sequence
from functools import lru_cache


def vocabulary(text: str) -> frozenset[str]:
    return frozenset(text.split())


START = vocabulary(
    "start starts starting begin beginning from von ab beginn anfang debut desde inicio inizio dalle od van "
    "fra fran kezdet kezdete tol alku"
)
END = vocabulary(
    "end ends ending ended he to until till til bis ende fin hasta fim fine alle do tot vege ig loppu"
)
HOUR = vocabulary(
    "hour hours hr h he hourending stunde std heure heures hora horas ora ore godzina godz hodina uur timme "
    "tunti sat saat"
)
PERIOD = vocabulary(
    "period periode periodo perioda okres sp interval intervall quarter viertelstunde slot step mtu ptu isp"
)
TIME = vocabulary(
    "time times timestamp stamp datetime date ts t epoch unix zeit uhrzeit zeitstempel datum fecha data dato "
    "temps ido idopont czas cas tijd tid vreme aika day tag"
)
YEAR = vocabulary("year yyyy jahr annee ano anno rok ev jaar")
MONTH = vocabulary("month monat mois mes mese miesiac mesic honap maand")
DAY = vocabulary("day tag jour dia giorno dzien den nap dag")
_COMPOUND_PART = re.compile(
    "utc|gmt|local|interval|period|delivery|valid|start|begin|ending|end|from|to|hour|time|date|stamp|zone|"
    "offset|zeit"
)
MINUTE = vocabulary("minute minutes min minuto minuta perc")
BOOKKEEPING = vocabulary(
    "created updated modified published publish publication issued issue generated exported retrieved "
    "fetched received inserted loaded run version update creation export"
)
PRICE = vocabulary(
    "price prices marketprice spotprice tariff tarif tarifa rate rrp lmp lbmp cost preis strompreis prix "
    "precio preco prezzo pun cena ar prijs pris hinta pret"
)
UNIT = vocabulary(
    "unit units uom einheit unite unidad unita jednostka jednotka egyseg mertekegyseg eenheid enhed"
)
CURRENCY = vocabulary("currency wahrung devise moneda valuta waluta mena penznem")
QUALITY = vocabulary("quality q qc qualitat qualite calidad statuscode")
DATE = vocabulary("date datum fecha data dato tarih doba")
OTHER_QUANTITY = vocabulary(
    "pressure druck pression presion temp temperature temperatur battery voltage chlorine turbidity ph rain "
    "rainfall setpoint alarm"
)
ROW_NUMBER = vocabulary("id index idx no nr row unnamed")
MISSING = vocabulary(
    "- -- --- \u2013 \u2014 . .. ? na n/a n.a. n/e n/d nd #n/a #na #nv #n/d #hianyzik nan -nan null none nil"
)
MISSING |= {"", "unavailable", "unknown", "missing", "no data", "<na>", "\\n", "(null)"}

_MONTHS = (
    "january february march april may june july august september october november december",
    "januar februar marz april mai juni juli august september oktober november dezember",
    "janner feber mrz - maj - - - - - - desember",
    "janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre",
    "janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro",
    "januari februari maart - mei - - augustus - - - -",
    "- - mrt - - - - augusti - - - -",
    "januar februar marcius aprilis majus junius julius augusztus szeptember oktober november december",
    "styczen luty marzec kwiecien maj czerwiec lipiec sierpien wrzesien pazdziernik listopad grudzien",
    "stycznia lutego marca kwietnia maja czerwca lipca sierpnia wrzesnia pazdziernika listopada grudnia",
    "leden unor brezen duben kveten cerven cervenec srpen zari rijen listopad prosinec",
    "ledna unora brezna dubna kvetna cervna cervence srpna zari rijna listopadu prosince",
)
_WEEKDAYS = vocabulary(
    "monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag freitag "
    "samstag sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes miercoles jueves "
    "viernes sabado domingo lunedi martedi mercoledi giovedi venerdi sabato domenica maandag dinsdag "
    "woensdag donderdag vrijdag zaterdag zondag hetfo kedd szerda csutortok pentek szombat vasarnap"
)


@lru_cache(maxsize=4096)
def fold(text: str) -> str:
    """Without case, accents and surplus blanks."""
    letters = unicodedata.normalize("NFKD", text.casefold())
    return " ".join("".join(letter for letter in letters if not unicodedata.combining(letter)).split())


@lru_cache(maxsize=4096)
def words_of(header: str) -> frozenset[str]:
    """`HourUTC`, `HOURUTC`, `hour_utc` and `Hour (UTC)` all have the words hour and utc."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", header)
    whole = re.findall(r"[^\W\d_]+", fold(spaced))
    parts = (found for word in whole if "".join(found := _COMPOUND_PART.findall(word)) == word)
    return frozenset(whole).union(*parts)


def month_number(name: str) -> int | None:
    """By its name or the first three or more letters; the languages above are tried in order."""
    start = fold(name)
    months = (month for names in _MONTHS for month in enumerate(names.split(), 1))
    return next((number for number, full in months if len(start) >= 3 and full.startswith(start)), None)


def is_weekday(name: str) -> bool:
    return len(name) >= 2 and any(day.startswith(fold(name)) for day in _WEEKDAYS)


def find(wanted: str, names: Sequence[str], *, part: bool = True) -> list[int]:
    """The best matches: the very name, then in any case, then less a unit, then as a word, then as a part.

    A match never splits a number, so D1 does not find D10.
    """
    if exact := [index for index, name in enumerate(names) if name == wanted]:
        return exact
    text = re.escape(fold(wanted))
    patterns = [rf"^{text}$", rf"^{text} ?[(\[][^()\[\]]*[)\]]$", rf"(?<![^\W_]){text}(?![^\W_]|[.,]\d)"]
    if part:
        patterns.append(rf"(?<!\d(?=\d)){text}(?!\d|[.,]\d)")
    for pattern in map(re.compile, patterns):
        if found := [index for index, name in enumerate(names) if pattern.search(fold(name))]:
            return found
    return []


def quoted(text: str) -> str:
    """Input, made safe and short enough for a message."""
    shown = "".join(letter if letter.isprintable() else "?" for letter in text[:60])
    return f'"{shown}..."' if len(text) > 60 else f'"{shown}"'


def listed(names: Sequence[str]) -> str:
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return ", ".join(map(quoted, names[:20])) + more
