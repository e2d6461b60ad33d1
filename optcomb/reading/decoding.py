"""From a text file's bytes to its text."""

import codecs

from optcomb.core.errors import InputError
from optcomb.core.messages import Message, option
from optcomb.tables.codes import TableCode

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# A table has too few words for statistical detection, but its letters must all come from one alphabet.
_ALPHABETS = {
    "cp1252": ("äöüß", "àâçéèêëîïôùûüœ", "áéíóúüñ", "áâãàçéêíóôõú", "àèéìòù", "åäöæøé"),
    "cp1250": ("ąćęłńóśźż", "áčďéěíňóřšťúůýž", "áäčďéíĺľňóôŕšťúýž", "áéíóöőúüű", "ăâîşţ", "čćđšž"),
}
_SYMBOLS = set("\u00a0€£–—‘’“”„°…·§µ")
_NAME_IT = option("data.encoding", "NAME")


def decode(raw: bytes, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, and a warning when the code page had to be inferred."""
    marked = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if marked is None and raw[:200].count(0) > len(raw[:200]) // 4:
        marked = "utf-16-le" if raw[1:200:2].count(0) > raw[0:200:2].count(0) else "utf-16-be"
    try:
        return raw.decode(marked or "utf-8").lstrip("\ufeff"), None
    except LookupError:
        raise InputError(f"Unknown encoding '{encoding}'. Try utf-8, cp1250 or cp1252.") from None
    except UnicodeError:
        if marked is not None:
            template = "The file is not valid {encoding} text. Name its encoding with {remedy}."
            raise InputError(Message(TableCode.WRONG_ENCODING, template, encoding=marked, remedy=_NAME_IT)) from None
    page = _code_page(raw)
    template = "The file is not valid UTF-8; read it as {encoding}. If names look wrong, use {remedy}."
    warning = Message(TableCode.ENCODING_GUESSED, template, encoding=page, remedy=_NAME_IT)
    return raw.decode(page, errors="replace"), warning


def _code_page(raw: bytes) -> str:
    as_utf8 = raw[:1_000_000].decode(errors="replace")
    damaged = as_utf8.count("\ufffd")
    if sum(not letter.isascii() for letter in as_utf8) > 3 * damaged > 0:
        return "utf-8"  # With a stray byte or two.
    unusual = bytes(byte for byte in range(128, 256) if byte in raw)
    misfits = {}
    for page, alphabets in _ALPHABETS.items():
        letters = set(unusual.decode(page, errors="replace").lower()) - _SYMBOLS
        misfits[page] = min(len(letters - set(alphabet)) for alphabet in alphabets)
    best = min(misfits, key=lambda page: misfits[page])
    if misfits[best] > 3:
        from charset_normalizer import from_bytes

        match = from_bytes(raw[:100_000]).best()
        return best if match is None else str(match.encoding)
    return best
