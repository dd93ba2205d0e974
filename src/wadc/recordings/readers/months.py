"""The months' names, for exports that follow the language of the machine that wrote them."""

import re
import unicodedata
from functools import cache

# From January on, without accents. A name also fits its abbreviations, and longer forms such as its genitive.
# Where two languages use one word for different months, the earlier line is taken.
LANGUAGES = """
january february march april may june july august september october november december
januar/janner februar marz/mrz april mai juni juli august september oktober november dezember
janvier fevrier mars avril mai juin juillet aout septembre octobre novembre decembre
enero febrero marzo abril mayo junio julio agosto septiembre/setiembre octubre noviembre diciembre
gennaio febbraio marzo aprile maggio giugno luglio agosto settembre ottobre novembre dicembre
janeiro fevereiro marco abril maio junho julho agosto setembro outubro novembro dezembro
januari februari maart/mrt april mei juni juli augustus september oktober november december
januari februari marts/maret april maj juni juli augusti/agustus september oktober november desember
tammi helmi maalis huhti touko kesa heina elokuu syys loka marras joulu
januar februar mars april mai juni juli agust september oktober november desember
jaanuar veebruar marts aprill mai juuni juuli august september oktoober november detsember
janvaris februaris marts aprilis maijs junijs julijs augusts septembris oktobris novembris decembris
sausi vasari kovas/kovo baland geguz birzel liep rugpju rugsej spali lapkri gruod
stycz lut marzec/marca kwie maj czerw lipiec/lipca sierp wrze pazdziernik listopad grud
leden unor brezen duben kveten cerven cervenec srpen zari rijen listopad prosinec
ledna unora brezna dubna kvetna cervna/cvn cervence/cvc srpna zari rijna listopadu prosince
januar februar marec/marca april maj jun jul avgust septembra oktobra novembra decembra
januar februar marcius aprilis majus junius julius augusztus szeptember oktober november december
ianuarie februarie martie aprilie mai iunie iulie august septembrie octombrie noiembrie decembrie
януари февруари март април маи юни юли август септември октомври ноември декември
ιανουαρι φεβρουαρι μαρτι απριλι μαι ιουνι ιουλι αυγουστ σεπτεμβρι οκτωβρι νοεμβρι δεκεμβρι
ocak subat mart nisan mayıs haziran temmuz agustos eylul ekim kasım aralık
январ феврал март апрел маи/мая июн июл август сентябр октябр ноябр декабр
січ лют берез квіт трав черв липень/липня серп верес жовт листопад груд
sijec velja ozuj trav svib lipanj/lipnja srpanj/srpnja kolovoz ruj listopad studen prosin
"""


def months_named(text: str) -> list[int]:
    """What the last month's name in it may mean, the likeliest first: "mar" also starts Tuesday in some languages."""
    for word in reversed(re.findall(r"[^\W\d_]{3,}", text.casefold() if text.isascii() else _plain(text))):
        names = _names()
        english = [month for name, month in names[:12] if name.startswith(word)]
        exact = [month for name, month in names if name == word]
        abbreviated = [month for name, month in names if name.startswith(word)]
        inflected = [(len(name), month) for name, month in names if word.startswith(name) and len(word) < len(name) + 7]
        longest = [month for length, month in inflected if length == max(inflected)[0]]
        if found := english or exact or abbreviated or longest:
            return list(dict.fromkeys(found))
    return []


@cache
def _names() -> list[tuple[str, int]]:
    lines = map(str.split, _plain(LANGUAGES).strip().splitlines())
    return [(name, month) for line in lines for month, names in enumerate(line, 1) for name in names.split("/")]


def _plain(text: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))
