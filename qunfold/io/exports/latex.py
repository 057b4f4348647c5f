"""Results as LaTeX tables of their values and their budget, which need no package."""

import re
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path

import numpy as np

from qunfold.core.arrays import Array, root
from qunfold.core.text import is_known_command, rounded, to_latex
from qunfold.io.exports.tables import bin_columns
from qunfold.unfolding.result.result import Result
from qunfold.unfolding.result.table import QUANTITIES, in_words

# What fits on a page. LaTeX holds back only so many tables before it must print them.
_ROWS, _SOURCES, _PENDING = 40, 5, 12
# Read with \input, the file is only its tables. Compiled by itself, it is a document too.
_OPENING = r"""% Tables of unfolded results. Read this file with \input, or compile it by itself.
\def\qunfoldend{}
\expandafter\ifx\csname @nodocument\endcsname\relax\else
\documentclass{article}\usepackage[margin=15mm]{geometry}\def\qunfoldend{\end{document}}\begin{document}
\fi"""
_ESCAPED = {letter: "\\" + letter for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "[": "{[}",
    "*": "{*}",
    **{letter: f"${letter}$" for letter in "<>|"},
    "±": r"$\pm$",
    "×": r"$\times$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "→": r"$\to$",
    "−": "$-$",
    "–": "--",
    "²": "$^2$",
    "µ": r"$\mu$",
    "ß": r"\ss{}",
}


def _letter(letter: str) -> str:
    if letter in _ESCAPED or letter.isascii():
        return _ESCAPED.get(letter, letter if letter.isprintable() else " ")
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(letter, ""))
    if greek:
        name = greek[2].lower().replace("lamda", "lambda")
        if is_known_command(name := name.capitalize() if greek[1] == "CAPITAL" else name):
            return f"$\\{name}$"
    # pdflatex knows the accented letters of Western Europe, and stops at any other.
    is_accented = letter <= "ÿ" and unicodedata.normalize("NFD", letter)[0].isascii()
    return letter if is_accented else f"U+{ord(letter):04X}"


def _is_safe(formula: str) -> bool:
    """Whether it is mathematics of known commands, with its braces in pairs."""
    depths = np.cumsum([(letter == "{") - (letter == "}") for letter in formula])
    is_paired = depths.min() >= 0 and not depths[-1]
    is_plain = formula.isascii() and not re.search(
        r"(?<!\\)[%#&]|\\[^A-Za-z;,%#]|[_^]([_^}]|$)", formula
    )
    is_twice = re.search(r"([_^])(\w|\{[^{}]*\})\1", formula)
    are_known = all(map(is_known_command, re.findall(r"\\([A-Za-z]+)", formula)))
    return bool(is_paired and is_plain and not is_twice and are_known)


def escaped(text: str) -> str:
    """A user's text. Only TLatex and plain formulas between two $ become mathematics."""
    pieces = re.split(r"\$([^$\s](?:[^$]*[^$\s])?)\$(?!\d)", to_latex(text))
    if not all(map(_is_safe, pieces[1::2])):
        pieces = [text]
    return "".join(f"${p}$" if n % 2 else "".join(map(_letter, p)) for n, p in enumerate(pieces))


def _number(value: float, error: float) -> str:
    digits, _, power = rounded(value, error).partition("e")
    return f"${digits}" + (f"\\times10^{{{int(power)}}}" if power else "") + "$"


def _bins(result: Result) -> dict[str, list[str]]:
    def cell(given: tuple[float, float] | str) -> str:
        if isinstance(given, str):
            return escaped(given)
        return "--".join(f"${end:g}$".replace("inf", r"\infty") for end in given)

    return {escaped(name): list(map(cell, cells)) for name, cells in bin_columns(result).items()}


def _tables(columns: list[tuple[str, list[str]]], caption: str) -> Iterator[str]:
    names, cells = zip(*columns, strict=True)
    rows = [" & ".join(row) + r" \\" for row in zip(*cells, strict=True)]
    for start in range(0, len(rows), _ROWS):
        yield "\n".join(
            [
                r"\begin{table}[htbp]\centering\small",
                f"\\caption{{{caption}{' Continued.' * bool(start)}}}",
                f"\\begin{{tabular}}{{{'r' * len(names)}}}\\hline",
                " & ".join(names) + r" \\\hline",
                *rows[start : start + _ROWS],
                r"\hline\end{tabular}\end{table}",
            ]
        )


def _of_result(name: str, result: Result, title: str) -> Iterator[str]:
    """Values are rounded to the second digit of their total error, and sources to their own."""
    total = result.errors if result.variances else 0 * result.values
    bins, variances = list(_bins(result).items()), result.variances

    def column(header: str, numbers: Array) -> tuple[str, list[str]]:
        return header, list(map(_number, numbers.tolist(), total.tolist()))

    columns = [column(escaped(title or QUANTITIES[result._quantity]), result.values)]
    if "stat" in variances:
        others = root(total**2 - variances["stat"])
        columns += [column("Stat.", root(variances["stat"])), column("Syst.", others)]
    columns += [column("Total", total)] * bool(variances)
    if result._find_asymmetry:
        columns += map(column, ("From", "To"), result.intervals)
    yield from _tables(bins + columns, f"The values of {escaped(name)}.")
    sources = [
        (escaped(in_words(source)), [_number(error, error) for error in root(part).tolist()])
        for source, part in variances.items()
    ]
    for start in range(0, len(sources), _SOURCES):
        caption = f"The uncertainties of {escaped(name)}, in the units of its values."
        yield from _tables(bins + sources[start : start + _SOURCES], caption)


def write_latex(path: Path, results: Mapping[str, Result], titles: Mapping[str, str]) -> None:
    """`titles` are those of the values, by result."""
    tables = (
        t for name, one in results.items() for t in _of_result(name, one, titles.get(name, ""))
    )
    parts = [table + "\n\\clearpage" * (n % _PENDING == 0) for n, table in enumerate(tables, 1)]
    path.write_text("\n\n".join([_OPENING, *parts, "\\qunfoldend\n"]), encoding="utf-8")
