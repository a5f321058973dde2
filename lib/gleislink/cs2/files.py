"""Reads and writes the text of every kind of .cs2 file, a section at a time.

    [lokomotive]        a heading, which is a section too
    lokomotive          a section
     .name=V 200        a value
     .funktionen        a group
     ..nr=0             a value of that group

Lines are kept as they come, so keys that nobody here knows survive.
"""

from gleislink.errors import FieldError, GleislinkError
from gleislink.text import LineReader
from gleislink.viper import const

TYPE_CHECKING = False
if TYPE_CHECKING:
    from collections.abc import Iterable, Iterator

MAX_NAME_LETTERS = const(64)
MAX_LINE_BYTES = const(2048)
MAX_SECTION_LINES = const(1000)
MAX_SECTION_LETTERS = const(20_000)
_SLICE_BYTES = const(256)  # bounds the lines that are on the heap at once
_LINES_A_PIECE = const(32)
_BLANKS = " \t\0\x1a"  # an MS2 pads with spaces and a stream with zeros; DOS ends with Ctrl-Z


class FileError(GleislinkError):
    """Text is no .cs2 file, or not one that can be used."""


class Section:
    """`lines` are without indentation. Keys are looked up in lower case."""

    def __init__(self, name: str, lines: "list[str] | None" = None, line_number: int = 0) -> None:
        self.name = name
        self.lines = lines or []
        self.line_number = line_number

    def values(self) -> dict[str, str]:
        found = {}
        for line in self.lines:
            if "=" in line and line[0] == "." and not line.startswith(".."):
                key, _, value = line.partition("=")
                found[key[1:].rstrip().lower()] = value.lstrip()
        return found

    def groups(self, *names: str) -> "Iterator[tuple[int, int, dict[str, str]]]":
        """Each group of one of these names: its first line, the line after it, and its values."""
        lines = self.lines
        for first in range(len(lines)):
            line = lines[first]
            if "=" not in line and line[1:].lower() in names:
                found = {}
                end = first + 1
                while end < len(lines) and lines[end].startswith(".."):
                    key, _, value = lines[end].partition("=")
                    found[key[2:].rstrip().lower()] = value.lstrip()
                    end += 1
                yield first, end, found

    def remove_groups(self, *names: str) -> None:
        for first, end in reversed([group[:2] for group in self.groups(*names)]):
            del self.lines[first:end]

    def set(self, key: str, value: object) -> None:
        """Change or add a value; None removes it."""
        start = "." + key + "="
        places = [at for at, line in enumerate(self.lines) if line.lower().startswith(start)]
        for at in reversed(places):
            del self.lines[at]
        if value is not None:
            groups = (at for at, line in enumerate(self.lines) if "=" not in line)
            at = (places or list(groups) or [len(self.lines)])[0]
            self.lines.insert(at, start + str(value))

    def text(self) -> list[bytes]:
        """As a CS2 writes it, in pieces that fit the gaps of a board's heap."""
        pieces = [(self.name + "\n").encode()] if self.name else []
        for at in range(0, len(self.lines), _LINES_A_PIECE):
            pieces.append((" %s\n" % "\n ".join(self.lines[at : at + _LINES_A_PIECE])).encode())
        return pieces


class SectionReader:
    """Takes a file in chunks of any size and in any usual encoding."""

    def __init__(self) -> None:
        self._lines = LineReader(MAX_LINE_BYTES)
        self._section: Section | None = None
        self._letters = 0

    def feed(self, chunk: bytes, last: bool = False) -> "Iterator[Section]":
        """The sections that are now complete."""
        try:
            for at in range(0, len(chunk) + 1, _SLICE_BYTES):
                ends = last and at + _SLICE_BYTES > len(chunk)
                for line in self._lines.feed(bytes(chunk[at : at + _SLICE_BYTES]), ends):
                    if complete := self._take(line.strip(_BLANKS)):
                        yield complete
        except ValueError as error:
            raise FileError("this is no .cs2 file: %s" % error)
        if last:
            if self._section is None:
                raise FileError("the file is empty")
            yield self._section

    def _take(self, line: str) -> "Section | None":
        section = self._section
        number = self._lines.line_number
        if not line or (section is None and line[:1] in "#;"):
            return None
        if section is None and not _is_heading(line):
            if line[0] != "." or "=" not in line:
                raise FileError("this is no .cs2 file: line %d is no [heading]" % number)
            section = self._section = Section("", None, number)  # as in ldbver
        if section is None or (not line.startswith(".") and (_is_heading(line) or _is_word(line))):
            self._section = Section(line, None, number)
            self._letters = 0
            return section
        section.lines.append(line)
        self._letters += len(line)
        if len(section.lines) > MAX_SECTION_LINES or self._letters > MAX_SECTION_LETTERS:
            raise FileError(
                "the section at line %d has more than %d lines or %d letters"
                % (section.line_number, MAX_SECTION_LINES, MAX_SECTION_LETTERS)
            )
        return None


def _letters(text: str) -> "Iterator[str]":
    """A board keeps for good each letter that it gets from a text by index or in a loop."""
    return (text[at : at + 1] for at in range(len(text)))


def _is_word(text: str) -> bool:
    return text[:1].isalpha() and all(
        c.isalpha() or c.isdigit() or c == "_" for c in _letters(text)
    )


def _is_heading(line: str) -> bool:
    return line[:1] == "[" and line[-1:] == "]" and _is_word(line[1:-1])


def read_sections(chunks: "Iterable[bytes]") -> "Iterator[Section]":
    reader = SectionReader()
    for chunk in chunks:
        yield from reader.feed(chunk)
    yield from reader.feed(b"", True)


def write_sections(sections: "Iterable[Section]") -> "Iterator[bytes]":
    for section in sections:
        yield from section.text()


def number(text: "str | None", default: "int | None" = None) -> "int | None":
    """A decimal or 0x value; `default` for one that is missing or no number."""
    try:
        return int(text, 16 if text[:2].lower() == "0x" else 10) if text else default
    except ValueError:
        return default


def check_text(field: str, text: object) -> str:
    """A name or label that fits a line of a file."""
    if not isinstance(text, str) or len(text) > MAX_NAME_LETTERS:
        raise FieldError("%s must be text of at most %d letters" % (field, MAX_NAME_LETTERS))
    if any(letter < " " and letter != "\t" for letter in _letters(text)):
        raise FieldError("%s must be one line, without control characters" % field)
    return text.strip()
