"""The one place where text that people wrote is decoded, and its keys are checked."""

import codecs
import difflib
import logging
import re
import tomllib
from collections.abc import Collection, Iterable
from typing import Any

from hera_gencal.errors import GencalError
from hera_gencal.io.guard import AnyPath, existing, reading
from hera_gencal.io.limits import check_size

logger = logging.getLogger(__name__)

# UTF-32's little-endian mark starts with UTF-16's, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")
_ODD_SPACE = re.compile("[\u00a0\u2007\u2009\u202f\u3000]")


def read_text(path: AnyPath) -> str:
    """A file's text with plain spaces and line ends, from UTF-8, UTF-16 or UTF-32."""
    with reading(path, "text"):
        file = existing(path, empty_ok=True)
        check_size(file, "bytes of text", file.stat().st_size)
        raw = file.read_bytes()
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        text = _decode_around_comments(path, raw, encoding, error)
    if "\0" in text:
        raise GencalError(f"{path} is not a text file.")
    text = re.sub("\r\n?", "\n", _ODD_SPACE.sub(" ", _INVISIBLE.sub("", text)))
    if not text.strip():
        logger.warning("%s is empty.", path)
    return text


def read_toml(path: AnyPath) -> dict[str, Any]:
    """The tables of a TOML file, with their keys as written."""
    try:
        return tomllib.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise GencalError(f"{path} is not valid TOML: {error}.") from error


def read_yaml(path: AnyPath) -> list[tuple[str, Any]]:
    """The top-level keys and values of a YAML file, repeated keys included.

    Scalars stay text. YAML's own guesses would read antenna 010 as 8, and 110e6 as a string.
    """
    import yaml

    try:
        loader = yaml.BaseLoader(read_text(path).expandtabs(4))
        root = loader.get_single_node()
        if root is None:
            return []
        if not isinstance(root, yaml.MappingNode):
            raise GencalError(f"{path} must hold lines like 'key: value', with a space after ':'.")
        return [(str(key), value) for key, value in loader.construct_pairs(root, deep=True)]
    except (yaml.YAMLError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f" at line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or " ".join(str(error).split())
        raise GencalError(f"{path} is not valid YAML{place}: {problem}.") from error


def match_key(key: str, valid: Collection[str], where: object) -> str:
    """The valid key that `key` spells, whatever its case, spaces and hyphens."""
    by_form = {_plain(name): name for name in valid}
    if _plain(key) in by_form:
        return by_form[_plain(key)]
    close = difflib.get_close_matches(_plain(key), by_form, n=1, cutoff=0.5)
    advice = f"did you mean {by_form[close[0]]!r}?" if close else f"use {', '.join(valid)}."
    raise GencalError(f"{where} has an unknown key {key!r}; {advice}")


def match_keys(
    items: Iterable[tuple[str, Any]], valid: Collection[str], where: object
) -> dict[str, Any]:
    """Key-value pairs under their valid keys. An unknown or repeated key is refused."""
    matched: dict[str, Any] = {}
    for key, value in items:
        name = match_key(key, valid, where)
        if name in matched:
            raise GencalError(f"{where} sets {name!r} twice; keep one.")
        matched[name] = value
    return matched


def _plain(key: str) -> str:
    return re.sub(r"[\s_-]+", "_", key.strip().lower()).strip("_")


def _encoding(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero half of each ASCII character.
    if raw[1::2].count(0) > len(raw) / 4:
        return "utf-16-le"
    return "utf-16-be" if raw[0::2].count(0) > len(raw) / 4 else "utf-8"


def _decode_around_comments(
    path: AnyPath, raw: bytes, encoding: str, error: UnicodeDecodeError
) -> str:
    """Accept a legacy code page only where it need not be guessed: in whole comments."""
    if encoding != "utf-8" or b"\0" in raw:
        raise GencalError(f"{path} is not a text file, or is cut short.") from error
    lines = [line.decode("utf-8", errors="replace") for line in raw.splitlines()]
    for k, line in enumerate(lines):
        before, mark, _ = line.partition("\ufffd")
        if mark:
            content = re.match(r"""(?:[^#"']|"[^"]*"|'[^']*')*#""", before)
            if content is None:
                message = f"{path}, line {k + 1}, is not UTF-8; save it as UTF-8."
                raise GencalError(message) from error
            lines[k] = content[0]
    return "\n".join(lines)
