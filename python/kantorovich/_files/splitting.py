"""From the text of a table to rows of cells."""

import csv
import io
import re

from .layout import Row
from .text import FormatError

#: The delimiter of a table with one column. No text holds it.
NO_DELIMITER = "\0"
_COMMENT = re.compile(
    r"""^[ \t]*(?:
        (?:\#+\n)? \#{1,3}[ ].* (?:\n\#+$)?                # With any rules above and below it.
        | (?:%|```).*
        | \#(?! \#{2,}(?![^\s,;]) | [^\sa-z\d\#,;=-]{2}[^\sa-z,;]*(?![^\s,;]) ).*  # But no #### or #DIV/0!
    )""",
    re.MULTILINE | re.VERBOSE,
)


def without_comments(content: str) -> str:
    """Each line keeps its number."""
    last = max(map(content.rfind, "#%`"))
    if last < 0:
        return content
    end = content.find("\n", last) + 1 or len(content)
    return (
        _COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), content[:end]) + content[end:]
    )


def delimiters(content: str) -> list[str]:
    """Those that the last lines allow. A comma or a blank may also stand within a number."""
    lines = [line for line in content[-100_000:].split("\n") if line.strip(" \t,;|")]
    last = [re.sub(r'"[^"]*"', "0", line) for line in lines[len(lines) // 2 :][-20:]]
    # A tab at an end of a line leaves a cell empty, unless blanks separate the others.
    last = [line.strip() if " " in line.strip() else line.strip(" ") for line in last]
    for delimiter in ";\t|":
        if 2 * sum(delimiter in line for line in last) > len(last):
            return [delimiter]
    if last and re.search(r",\s|\s,", last[-1]):
        return [","]
    has_comma = "," in content and re.search(r"\d,\d", content) is not None
    return (
        [" "] * any(re.search(r"[ \t]", line.strip()) for line in lines[-20:])
        + [","]
        + [NO_DELIMITER] * has_comma
    )


def split(content: str, delimiter: str) -> list[Row]:
    """The lines that are not empty. ``""`` is an empty cell, and no empty line."""
    content = content.replace("\t", " ") if delimiter == " " else content
    lines = content.split("\n")
    reader = csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise FormatError(str(error), reader.line_num) from None
    rows = [row for row in rows if any(row.cells) or lines[row.line - 1].strip() == '""']
    if delimiter != " ":
        return rows
    # Blanks cannot show an empty cell. A lone word may have one after it, or before it if it is indented.
    for row in rows:
        del row.cells[row.width() :]
        if len(row.cells) < 2:
            is_indented = lines[row.line - 1][:1] == " " != lines[rows[-1].line - 1][:1]
            row.cells.insert(0 if is_indented and row.at(0)[:1].isalpha() else 1, "")
    return rows
