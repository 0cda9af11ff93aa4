"""The words for months and for units of time, in the languages of public data."""

import collections
import functools
import re
import unicodedata

# From the shortest to the longest. "half" is half a year.
UNITS = ("day", "week", "biweek", "month", "quarter", "half", "year")

_UNIT_WORDS = {
    "date": "date datum data fecha datetime timestamp dato dátum päivämäärä pvm tarih "
    "дата ημερομηνία tanggal 日期 日付 年月日 날짜 일자",
    "day": "day days doy yday tag tage jour jours día días giorno giorni dag dagar "
    "dagen päivä dzień den nap gün ziua день ημέρα hari 日 天 일",
    "week": "week weeks wk woy woche wochen kw semaine semaines semana semanas "
    "settimana settimane setmana weken vecka vecko veckor uge uke vika viikko nädal "
    "tydzień týden týždeň teden tjedan hét hafta săptămâna savaitė nedēļa неделя "
    "тиждень седмица εβδομάδα minggu 周 週 주 주차",
    "biweek": "biweek biweeks biweekly biwk fortnight fortnights bisemana",
    "month": "month months mon mth monat monate mois mes meses mese mesi maand månad "
    "måned kuukausi kuu miesiąc měsíc mesiac mesec mjesec hónap luna месяц місяць "
    "μήνας bulan 月 月份 월",
    "quarter": "quarter quarters qtr quartal trimestre trimestru kwartaal kvartal "
    "kwartał čtvrtletí neljännes negyedév çeyrek квартал τρίμηνο 季度 四半期 분기",
    "half": "halfyear semester semestre halbjahr halvår półrocze полугодие",
    "year": "year years yr jahr jahre année années año años anio anno anni jaar år "
    "aar vuosi aasta rok év yıl anul godina leto metai gads год рік έτος tahun "
    "年 年份 년 연도",
}
# These also name other things (SE is a standard error, and D the dead), so they are
# believed only of a column that is already known to be part of the time.
_ABBREVIATIONS = {
    "day": "d dd",
    "week": "w ww se",
    "month": "m mm mo ay",
    "quarter": "q",
    "year": "y yy yyyy an",
}
# What may stand beside a unit in a name, as in "epi_week" or "veckonummer".
_FILLERS = (
    "epi epidemiological epidemiologica epidemiologique epidemiologico iso mmwr cdc "
    "calendar calendario kalender of the de del do du number num no nr nummer numero "
    "report reporting melde berichts statistik 第"
)
# These change the unit beside them, as in "two_week" or "half_month".
_MULTIPLIERS = frozenset({"bi", "tri", "two", "three", "four", "six", "half", "semi"})
_WEEKDAY = re.compile(r"weekday|dayof(the)?week|wochentag|veckodag|dia(de|da)?semana")
_LONGEST_NAME = 60  # a longer one is a sentence

_ENGLISH_MONTHS = (
    "january february march april may june july august september october november "
    "december"
)
# Croatian is absent, since its "listopad" is October and the Polish one November.
_MONTH_NAMES = (
    _ENGLISH_MONTHS,
    "januar/jänner februar/feber märz/maerz/mrz april mai juni juli august september "
    "oktober november dezember",
    "janvier février mars avril mai juin juillet août septembre octobre novembre "
    "décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre/setiembre octubre "
    "noviembre diciembre",
    "gener febrer març abril maig juny juliol agost setembre octubre novembre desembre",
    "gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre "
    "novembre dicembre",
    "janeiro fevereiro março abril maio junho julho agosto setembro outubro novembro "
    "dezembro",
    "januari februari maart/mrt april mei juni juli augustus september oktober "
    "november december",
    "januar februar marts/marec april maj junij julij augusti/avgust september "
    "oktober november desember",
    "tammikuuta helmikuuta maaliskuuta huhtikuuta toukokuuta kesäkuuta heinäkuuta "
    "elokuuta syyskuuta lokakuuta marraskuuta joulukuuta",
    "jaanuar veebruar märts aprill mai juuni juuli august september oktoober november "
    "detsember",
    "styczeń/stycznia luty/lutego marzec/marca kwiecień/kwietnia maja "
    "czerwiec/czerwca lipiec/lipca sierpień/sierpnia wrzesień/września października "
    "listopada grudzień/grudnia",
    "leden/ledna února březen/března duben/dubna květen/května červen/června "
    "červenec/července srpen/srpna září říjen/října listopadu prosinec/prosince",
    "január február március április május június július augusztus szeptember október "
    "november december",
    "ianuarie februarie martie aprilie mai iunie iulie august septembrie octombrie "
    "noiembrie decembrie",
    "ocak şubat mart nisan mayıs haziran temmuz ağustos eylül ekim kasım aralık",
    "январь/января февраль/февраля марта апрель/апреля май/мая июнь/июня июль/июля "
    "августа сентябрь/сентября октябрь/октября ноябрь/ноября декабрь/декабря",
    "січень/січня лютий/лютого березень/березня квітень/квітня травень/травня "
    "червень/червня липень/липня серпень/серпня вересень/вересня жовтень/жовтня "
    "листопада грудень/грудня",
    "ιανουάριος/ιανουαρίου φεβρουάριος/φεβρουαρίου μάρτιος/μαρτίου "
    "απρίλιος/απριλίου μάιος/μαΐου ιούνιος/ιουνίου ιούλιος/ιουλίου "
    "αύγουστος/αυγούστου σεπτέμβριος/σεπτεμβρίου οκτώβριος/οκτωβρίου "
    "νοέμβριος/νοεμβρίου δεκέμβριος/δεκεμβρίου",
)
_TOTAL = re.compile(
    r"(grand )?(total|sum|summe|gesamt|insgesamt|totale|totaal|totalt|razem|celkem"
    r"|yhteensä|итого|всего|合计|合計|总计|mean|average)s?\b.*",
    re.IGNORECASE,
)
_GROUPS = (
    "ages?|age groups?|sexes|genders|persons|people|groups|regions|areas|countries"
    "|states|counties|districts|races|causes|types|cases|categories|altersgruppen"
    "|âges|les âges|las edades|sexos"
)
_WHOLE_GROUP = re.compile(
    r"(all|both|alle|alla|tous|toutes|todos|todas|ambos|tutti|tutte|kaikki)"
    rf"([ _-]?({_GROUPS}))?|overall|ensemble|ogółem|sub-?total|.+[ _-]\(?total\)?",
    re.IGNORECASE,
)


def fold(text: str) -> str:
    """The text in lower case and without accents."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold().replace("ı", "i"))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def _by_word(vocabulary: dict[str, str]) -> dict[str, str]:
    return {
        word: unit for unit, text in vocabulary.items() for word in fold(text).split()
    }


def _month_numbers() -> dict[str, int]:
    """Each name, and each beginning of three letters or more that fits one month."""
    names = {
        name: number
        for language in _MONTH_NAMES
        for number, spellings in enumerate(fold(language).split(), 1)
        for name in spellings.split("/")
    }
    beginnings = collections.defaultdict(set)
    for name, number in names.items():
        for length in range(3, len(name)):
            beginnings[name[:length]].add(number)
    clear = {text: min(found) for text, found in beginnings.items() if len(found) == 1}
    return clear | names | ENGLISH_MONTHS


ENGLISH_MONTHS = {
    name[:3]: number for number, name in enumerate(_ENGLISH_MONTHS.split(), 1)
}
_MONTHS = _month_numbers()
_UNIT_OF = _by_word(_UNIT_WORDS)
_ABBREVIATED = _by_word(_ABBREVIATIONS)
_KNOWN = frozenset([*_UNIT_OF, *_FILLERS.split()])


def month_number(word: str, misspelt: bool = False) -> int | None:
    """With `misspelt`, the first three letters of an English name are enough."""
    word = fold(word).removesuffix(".")
    if word in _MONTHS:
        return _MONTHS[word]
    return ENGLISH_MONTHS.get(word[:3]) if misspelt and word.isalpha() else None


def is_total(cell: str) -> bool:
    return bool(_TOTAL.fullmatch(cell))


def is_whole_group(label: str) -> bool:
    """Whether a label such as "Total" or "All ages" covers the others of its column."""
    return is_total(label) or bool(_WHOLE_GROUP.fullmatch(label))


def name_words(name: str) -> list[str]:
    """The words and numbers of a name: epi, week and 2 for EpiWeek_2."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W\d_]+|\d+", fold(spaced))


@functools.lru_cache(maxsize=2**12)
def _known_parts(word: str) -> tuple[str, ...] | None:
    """The known words that a compound such as "weekofyear" is made of."""
    if not word:
        return ()
    for length in range(len(word), 0, -1):
        if word[:length] in _KNOWN:
            rest = _known_parts(word[length:])
            if rest is not None:
                return (word[:length], *rest)
    return None


@functools.lru_cache(maxsize=2**12)
def unit_of(name: str, strict: bool = False) -> str | None:
    """The shortest unit that a name mentions, or "date", or "weekday".

    A strict reading accepts no other word in the name: "epi_week" is a week, and
    "cases_last_week" is not.
    """
    if len(name) > _LONGEST_NAME:
        return None
    found = name_words(name)
    joined = "".join(found)
    if _WEEKDAY.search(joined):
        return "weekday"
    if joined in _UNIT_OF:
        return _UNIT_OF[joined]
    if any(word in _MULTIPLIERS or re.fullmatch(r"\d\d?", word) for word in found):
        return None
    compounds = [_known_parts(word) for word in found]
    if strict and None in compounds:
        return None
    parts = [part for compound in compounds for part in compound or ()]
    units = {_UNIT_OF.get(part) for part in parts if part != "data"}
    if not strict and len(found) - len(parts) == 1:
        units.update(_ABBREVIATED.get(word) for word in found)
    return next((unit for unit in (*UNITS, "date") if unit in units), None)


def unit_of_label(label: str) -> str | None:
    """The unit in the letters of a cell such as "Epi week 3" or "2020-W03"."""
    return _ABBREVIATED.get(fold(label)) or unit_of(label, strict=True)


def is_time_name(name: str) -> bool:
    """Whether a column of this name can be taken for the time, or a part of it."""
    if name.casefold() in ("time", "t"):
        return True
    return unit_of(name, strict=True) not in (None, "weekday")
