"""The one place where text that people wrote is decoded."""

import codecs
import logging
import re
import tomllib
from collections import Counter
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


def read_text(path: AnyPath, *, any_code_page: bool = False) -> str:
    """A file's text with plain spaces and line ends, from UTF-8, UTF-16 or UTF-32.

    `any_code_page` is for files whose letters beyond ASCII are only in names that are not used.
    """
    with reading(path, "text"):
        file = existing(path, empty_ok=True)
        check_size(file, "bytes of text", file.stat().st_size)
        raw = file.read_bytes()
    encoding = _encoding(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        if any_code_page and encoding == "utf-8":
            text = raw.decode("latin-1")
        else:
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


def read_yaml(path: AnyPath) -> dict[str, Any]:
    """The top-level keys and values of a YAML file, as `yaml.safe_load` reads them.

    A repeated key and a number with a leading zero, which YAML reads as octal, get a warning.
    """
    import yaml

    class Loader(yaml.SafeLoader):
        def whole_number(self, node: yaml.ScalarNode) -> int:
            value = self.construct_yaml_int(node)
            if re.fullmatch("0[0-7]+", node.value) and value != int(node.value):
                logger.warning("%s: YAML reads %s as %d; drop the zero.", path, node.value, value)
            return value

    Loader.add_constructor("tag:yaml.org,2002:int", Loader.whole_number)
    try:
        loader = Loader(read_text(path).expandtabs(4))
        root = loader.get_single_node()
        if root is None:
            return {}
        if not isinstance(root, yaml.MappingNode):
            raise GencalError(f"{path} must hold lines like 'key: value', with a space after ':'.")
        for key, count in Counter(str(key.value) for key, _ in root.value).items():
            if count > 1:
                logger.warning("%s sets %s more than once: only the last counts.", path, key)
        return {str(key): value for key, value in loader.construct_document(root).items()}
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        mark = getattr(error, "problem_mark", None)
        place = f" at line {mark.line + 1}" if mark else ""
        problem = getattr(error, "problem", None) or " ".join(str(error).split())
        raise GencalError(f"{path} is not valid YAML{place}: {problem}.") from error


def plain_key(key: str) -> str:
    """A key without regard to its case, spaces and hyphens."""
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
