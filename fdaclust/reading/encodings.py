"""Turn a file's bytes into text."""

import codecs
import re

from fdaclust.errors import DataWarning, FileFormatError, warn

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_ASCII = b"id,t;y\t0.19\n"


def decode(content: bytes, encoding: str | None) -> str:
    """In the given encoding, or the one that its bytes show; a guess comes with a warning."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4096]
    if not marked and 4 * head.count(0) > len(head):
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(encoding or marked or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding or marked:
            raise FileFormatError(f"cannot decode it ({error}). Check encoding=.") from None
        text = _guess_code_page(content)
    if 0 < text.count("\0") < len(text) / 100:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise FileFormatError(f"line {line} holds a NUL character. Remove it.")
    if "\0" in text:
        raise FileFormatError("this is no table of text. For a saved fit, use fc.load.")
    return text


def _guess_code_page(content: bytes) -> str:
    """Digits are alike in all code pages, so a wrong guess can only misspell a name."""
    from charset_normalizer import from_bytes

    if b"\0" in content:
        return "\0"
    lenient = content.decode("utf-8", "replace")
    if len(re.findall(r"[^\x00-\x7f]", lenient)) > 4 * lenient.count("\ufffd"):
        line = lenient.count("\n", 0, lenient.index("\ufffd")) + 1
        raise FileFormatError(
            f"it is UTF-8 but for a stray byte on line {line}. Mend that, or pass encoding=."
        )
    words = list(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", content)))
    # Detectors err on a few accented letters, and these nearly always mean Western.
    is_western = not any(re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", w) for w in words)
    name = "cp1252"
    if not is_western:
        lines = [line for line in content.splitlines() if not line.isascii()][:500]
        guesses = [each.encoding for each in from_bytes(b"\n".join(lines))]
        # Short texts mislead detectors. Kana give Japanese away; and a page must keep ASCII.
        japanese = [page for page in ("cp932", "euc_jp") if _is_japanese(content, page)]
        kept = (
            page
            for page in japanese + guesses
            if _ASCII.decode(page, "replace") == _ASCII.decode()
        )
        name = next(kept, "latin-1")
    try:
        text = content.decode(name)
    except UnicodeError:
        raise FileFormatError("its encoding is unknown. Pass encoding=.") from None
    warn(
        f"The file is not UTF-8, and was read as {name}, which gives "
        f"{words[0].decode(name, 'replace')!r}. If that is misspelt, pass encoding=.",
        DataWarning,
    )
    return text


def _is_japanese(content: bytes, page: str) -> bool:
    """Whether it reads as kana or kanji, without the half-width kana of a wrong guess."""
    text = content.decode(page, "replace")
    is_kanji = page == "cp932" and re.search(rb"[\x88-\x9f][\x40-\xfc][\x88-\x9f]", content)
    is_likely = is_kanji or re.search("[\u3041-\u30ff]", text)
    return bool(is_likely) and not re.search("[\ufffd\uff61-\uff9f\ue000-\uf8ff]", text)
