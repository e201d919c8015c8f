"""The syntax of Eclipse decks: keywords, records, repeats and INCLUDE."""

import re
from collections.abc import Collection, Iterator
from dataclasses import replace

import numpy as np

from edgems.exceptions import InputError
from edgems.io.decoding import TextFile, is_number, numbers
from edgems.io.eclipse.harmless import SWITCHES, WITH_DATA
from edgems.io.opening import included

_MOST_INCLUDES = 10_000
_COMMENT = re.compile(r"""('[^'\n]*'|"[^"\n]*")|--.*|^[ \t]*#.*""", re.M)
_KEYWORD = re.compile(r"^[ \t]*([A-Za-z][A-Za-z0-9_+-]*)(?![^\s/])(.*)", re.M)
_ALONE = re.compile(r"^[ \t]*([A-Za-z][\w+-]*)[ \t]*$(\s*[-\d.])?", re.M)
_ITEM = re.compile(r"""[\s,]*(?:'([^'\n]*)'|"([^"\n]*)"|(/).*|([^\s,/]+))""")
_PATH = re.compile(r"""\s*(?:'([^'\n]*)'|"([^"\n]*)"|(\S*[^\s/]))\s*/.*""")
_ALIAS = re.compile(r"""\s*('[^'\n]*'|[^\s/]+)\s+('[^'\n]*'|"[^"\n]*"|\S*[^\s/])\s*/.*""")
_WORD = re.compile(r"^[ \t]*(?!nan|inf)[A-Za-z]", re.M | re.I)


class Keyword:
    """A keyword, and the means to read its data. Data that is not read is passed over."""

    def __init__(self, source: TextFile, name: str, start: int, position: int) -> None:
        self.source, self.name, self._start, self.position = source, name, start, position

    @property
    def where(self) -> str:
        return f"{self.source.path}, line {self.source.line_at(self._start)}"

    def error(self, message: str) -> InputError:
        return InputError(f"{self.where}: {self.name} {message}")

    def not_applied(self, detail: str = "") -> InputError:
        return self.error(
            f"{detail}may change the medium or the grid, and edgems does not apply it: fold it "
            "into PERMX, PERMY and PERMZ, or if it changes neither, put it between SKIP and ENDSKIP"
        )

    def not_in_a_medium(self, detail: str = "") -> InputError:
        return self.error(
            f"{detail}sets a simulator's link between two cells, which has no meaning in a medium: "
            "use MULTX and its like, or to do without it, put it between SKIP and ENDSKIP"
        )

    def _unfinished(self) -> InputError:
        return self.error("is not closed by '/': the file is truncated, or the slash is missing")

    def record(self) -> list[str | None]:
        """The items up to the next slash; None for a defaulted one."""
        items: list[str | None] = []
        while item := _ITEM.match(self.source.text, self.position):
            self.position = item.end()
            if item[3]:
                return items
            if not items:
                self._start = item.end() - 1
            if repeat := re.fullmatch(r"(\d+)\*(.*)", item[4] or ""):
                if len(repeat[1]) > 3:
                    raise self.error(f"has the repeat {item[4][:40]}, longer than any record")
                items += [repeat[2] or None] * int(repeat[1])
            else:
                items.append((item[1] or item[2] or item[4] or "").strip())
        raise self._unfinished()

    def records(self) -> Iterator[list[str | None]]:
        """Records up to an empty one."""
        while items := self.record():
            yield items

    def array(self, most: int) -> np.ndarray:
        """Up to ``most`` numbers, with ``n*value`` expanded. Defaults (``n*``) are masked."""
        source, start = self.source, self.position
        end = source.text.find("/", start)
        if end < 0 or _WORD.search(source.text, start, end):
            raise self._unfinished()
        self.position = end
        text, line = source.text[start:end], source.line_at(start)
        if "." not in text and (comma := re.search(r"\d,\d", text)):
            message = "a comma may separate values or mark decimals: use blanks and points"
            raise source.error(source.line_at(start + comma.start()), message)
        text = text.replace(",", " ")
        if "*" not in text:
            return np.ma.array(numbers(source, text, line))
        tokens = np.array(text.split(), dtype=np.dtypes.StringDType())
        values = numbers(source, re.sub(r"(?<!\S)\d+\*", "", re.sub(r"\*(?!\S)", "*0", text)), line)
        star = np.strings.find(tokens, "*") >= 0
        counts = np.ones(len(tokens))
        counts[star] = np.array(re.findall(r"(?<!\S)(\d+)\*", text), dtype=float)
        if counts.sum() > most:
            raise self.error(f"has {counts.sum():,.0f} values, where the grid takes {most:,}")
        defaults = np.strings.endswith(tokens, "*")
        return np.ma.array(values, mask=defaults).repeat(counts.astype(np.int64))

    def pass_over(self, read: Collection[str]) -> None:
        """Skip this keyword's record. If its slash is missing, stop before the next keyword."""
        text = self.source.text
        end = max(text.find("/", self.position), self.position)
        # A request for a report may list keywords, but never with numbers under them.
        if not any(
            word[2] or (word[1].upper() in read and not self.name.startswith("RPT"))
            for word in _ALONE.finditer(text, self.position, end)
        ):
            self.position = end
        if self.name in ("THPRESFT", "LICENSES"):  # their further records begin with names
            self.position += 1
            list(self.records())


def keywords(source: TextFile, read: Collection[str]) -> Iterator[Keyword]:
    """The keywords in ``read``, with INCLUDE followed. Others must be known to be harmless."""
    opened = 0
    aliases: dict[str, str] = {}

    def walk(source: TextFile) -> Iterator[Keyword]:
        nonlocal opened
        source = replace(source, text=_COMMENT.sub(r"\1", source.text))
        position, skipping = 0, False
        while found := _KEYWORD.search(source.text, position):
            name, position = found[1].upper(), found.end()
            start = found.end(1) if _is_data(name, found[2]) else position
            keyword = Keyword(source, name, found.start(), start)
            if skipping or name in ("SKIP", "SKIP100"):
                skipping = name != "ENDSKIP"
            elif name == "ENDINC":
                return
            elif name == "TITLE":
                position += 1 + len(source.text[position + 1 :].partition("\n")[0])
            elif name == "PATHS":
                aliases.update(_aliases(keyword))
            elif name == "INCLUDE":
                if (opened := opened + 1) > _MOST_INCLUDES:
                    raise keyword.error(f"passes the limit of {_MOST_INCLUDES:,} files: join some")
                yield from walk(_included(keyword, aliases))
            elif name in read:
                yield keyword
            elif WITH_DATA.fullmatch(name) and not SWITCHES.fullmatch(name):
                keyword.pass_over(read)
            elif not (SWITCHES.fullmatch(name) or _is_prose(source.text, found)):
                raise keyword.not_applied()
            position = max(position, keyword.position)

    return walk(source)


def _is_prose(text: str, line: re.Match[str]) -> bool:
    """Whether a line is a title that lacks its dashes: unlike a keyword, and with no record."""
    following = _KEYWORD.search(text, line.end())
    after = text[line.end() : following and following.start()]
    word = line[1].isupper() and line[1].isalpha() if line[2].strip() else len(line[1]) <= 8
    return not (word or "/" in after or line[2].rstrip().endswith("/"))


def _is_data(name: str, rest: str) -> bool:
    """Eclipse ignores what follows a keyword on its line. Files typed by hand put data there."""
    words = rest.partition("/")[0].replace(",", " ").split()
    if name == "INCLUDE":
        return bool(_PATH.match(rest) or re.fullmatch(r"""\s*(['"].*['"]|\S+\.\w+)\s*""", rest))
    numeric = [is_number(word.rpartition("*")[2] or "0") for word in words]
    return all(numeric) or bool(re.search(r"(^|[\s\d*'])/(\s|$)", rest))


def _aliases(keyword: Keyword) -> Iterator[tuple[str, str]]:
    while found := _ALIAS.match(keyword.source.text, keyword.position):
        keyword.position = found.end()
        yield found[1].strip("'\""), found[2].strip("'\"")


def _included(keyword: Keyword, aliases: dict[str, str]) -> TextFile:
    source = keyword.source
    if (found := _PATH.match(source.text, keyword.position)) is None:
        raise keyword.error("needs a file name and then '/'")
    keyword.position, name = found.end(), "".join(found.groups(""))
    name = re.sub(r"\$([\w-]+)", lambda alias: aliases.get(alias[1], alias[0]), name)
    return included(source, source.line_at(found.start()), name)
