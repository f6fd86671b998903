"""Which of the lines above a table's data name its columns."""

import re
from collections import Counter

from tvopt.io.dates import is_time_name
from tvopt.io.lines import Columns, Row, filled, is_comment, is_unit

NEAREST = 4  # Lines of words above the data, among which the header is.

_RULE = re.compile(r"[-=_*~#%+| ]*")
_BRACKETS = re.compile(r"(?:[^\s(\[]|[(\[][^()\[\]]*[)\]]|\s(?=[(\[])|[(\[])+")
_FILLER = re.compile(
    r"\b([Tt]he|of|and|by|for|from|[Tt]his|[Tt]hese|with|is|are|was|on|at|to)\b(?= |$)"
)
_STATEMENT = re.compile(r":( |$)|=|[a-z]{4}\.$")
_ROW_LABEL = re.compile(r"(?i)\W*(tickers?|symbols?|units?|types?|formats?)\W*")
_DESCRIPTION = re.compile(  # A field's format, a short unit, or how a logger summarised it.
    r"(?i)\W*(\d+[sdn]|[afi]\d+\.\d+|string|text|date|float\d*|int\d*|double|real|avg|smp|tot"
    r"|[kcmnu]?[msgvakw]|sec(onds)?|met(er|re)s?|celsius|kelvin|volts?|percent|mbar|ft|cfs|)"
)


def find_header(above: list[Row], columns: Columns, spaced: bool) -> tuple[list[int], list[str]]:
    """The lines that name the columns, the main one first, and the names. Empty without any."""
    worded = [k for k, row in enumerate(above) if not _RULE.fullmatch("".join(row))]
    rows = {
        k: fields
        for k in worded
        if (k in worded[-NEAREST:] or not (spaced or is_comment(above[k])))
        and (fields := _as_names(above[k], columns, spaced))
    }
    run = _last_run(rows, columns)
    if not run:
        return [], []
    main = _main_line(run, rows, columns)
    lines, names = [main], rows[main]
    if _repeats(names):  # As with Close and High over two tickers.
        for k in sorted(run, key=lambda k: abs(k - main)):
            joined = [f"{a} {b}".strip() for a, b in zip(rows[min(k, main)], rows[max(k, main)])]
            if not _repeats(joined) and not _holds_units(rows[k]):
                lines, names = [main, k], [names[0], *joined[1:]]
                break
    last = max(rows)  # Under several lines of names, pandas gives the index's name its own.
    alone = last > run[0] + 1 and filled(rows[last]) == 1 < len(rows[last]) == len(names)
    if alone and rows[last][0] and (is_time_name(rows[last][0]) or not names[0]):
        lines, names = [*lines, last], [rows[last][0], *names[1:]]
    return lines, names


def names_in(row: Row, columns: Columns, spaced: bool) -> list[str]:
    """A line's fields without a comment's mark. Between spaces, `Time (s)` is one."""
    names, width = [text.strip() for text in row], len(columns.kinds)
    if not names:
        return names
    names[0] = names[0].lstrip("#%/;!* " if spaced and is_comment(row) else "# ")
    if len(names) != width and (spaced or (len(names) == 1 and is_comment(row))):
        names = _BRACKETS.findall(" ".join(names))
        if len(names) == width - 1 and columns.first_counts_rows:
            names.insert(0, "")
    return [name.rstrip(",") for name in names] if spaced else names


def _as_names(row: Row, columns: Columns, spaced: bool) -> list[str]:
    """The fields of a line, or none if it is a remark. Any sentence has fields between spaces."""
    names = names_in(row, columns, spaced)
    if not (spaced or is_comment(row)):
        return names
    if len(names) < len(columns.kinds) or filled(names[len(columns.kinds) :]):
        return []
    text = " ".join(names)
    one_word_each = spaced or len(row) == 1
    wordy = _FILLER.search(text) if one_word_each else any(n.count(" ") > 4 for n in names)
    is_prose = is_comment(row) and (wordy or _STATEMENT.search(text))
    return [] if is_prose and not (is_time_name(names[0]) and ":" not in text) else names


def _last_run(rows: dict[int, list[str]], columns: Columns) -> list[int]:
    """The last full lines of words that follow each other and have as many fields."""
    width = len(columns.kinds)
    needed = min(max(1, sum(kind != "blank" for kind in columns.kinds) - 1), max(2, width // 2))
    full = [k for k, row in rows.items() if filled(row) >= needed and len(row) >= min(2, width)]

    def has_words(row: Row) -> bool:
        numbers = columns.found(row, "number")
        if "time" in columns.kinds:
            return bool(columns.found(row, "time")) or "text" in numbers
        return set(numbers) == {"text"}

    words = [k for k in full if has_words(rows[k])]
    run = (words or full)[-1:]
    at = run[0] - 1 if run else -1
    while at in rows and has_words(rows[at]) and len(rows[at]) == len(rows[run[0]]):
        run[:0] = [at] * (at in full)  # A sparse line, where long names go on, is passed over.
        at -= 1
    return run[-NEAREST:]


def _main_line(run: list[int], rows: dict[int, list[str]], columns: Columns) -> int:
    """The first line to name a time, or else the last that does not describe the one above."""
    width = len(columns.kinds)
    at = columns.kinds.index("time") if "time" in columns.kinds else 0
    for k in run:
        if filled(rows[k]) >= max(width - 1, 2) and any(map(is_time_name, rows[k][at : at + 1])):
            return k

    def describes(row: Row) -> bool:
        alike = len(row) > 2 and len(set(row[1:])) == 1
        lone = filled(row) == 1 < width and bool(row[0])
        return alike or lone or _holds_units(row) or bool(_ROW_LABEL.fullmatch(row[0]))

    return next((k for k in run[:0:-1] if not describes(rows[k])), run[0])


def _holds_units(row: Row) -> bool:
    return any(map(is_unit, row)) or all(map(_DESCRIPTION.fullmatch, row))


def _repeats(names: list[str]) -> bool:
    return any(name and count > 1 for name, count in Counter(names[1:]).items())


def distinct(names: list[str]) -> list[str]:
    """The names, with a number in place of a blank one and a count after a repeated one."""
    seen: Counter[str] = Counter()
    taken: dict[str, None] = {}
    for j, given in enumerate(names):
        name = stem = given or str(j + 1)
        while name in taken:
            seen[stem] += 1
            name = f"{stem} ({seen[stem] + 1})"
        taken[name] = None
    return list(taken)
