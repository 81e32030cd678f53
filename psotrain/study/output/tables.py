"""Tables for the terminal, Markdown and LaTeX. What a cell holds is text, and never markup."""

import re
from collections.abc import Container, Sequence
from dataclasses import dataclass

from psotrain.support.text import printable

RECONSTRUCTED = (
    "(C) marks a reconstruction from an abstract or a summary, whose results say little about the "
    "published method."
)
_LATEX = {character: f"\\{character}" for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # After the end of a row, these two would be read as its options.
    "*": "{*}",
}


def marked(name: str, is_reconstructed: bool) -> str:
    return f"{name} (C)" if is_reconstructed else name


def latex_text(text: str) -> str:
    return printable(text).translate(str.maketrans(_LATEX))


def markdown_text(text: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&~$#!])", r"\\\1", printable(text))


@dataclass(frozen=True)
class Table:
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    """The number of leading columns that hold words. The others are aligned to the right."""
    bold: Container[tuple[int, int]] = ()
    """The row and the column of each cell that LaTeX sets in bold."""

    def text(self) -> str:
        lines = [[printable(cell) for cell in line] for line in (self.header, *self.rows)]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        lines.insert(1, ["-" * width for width in widths])
        return "\n".join(
            "  ".join(
                cell.ljust(width) if column < self.labels else cell.rjust(width)
                for column, (cell, width) in enumerate(zip(line, widths, strict=True))
            ).rstrip()
            for line in lines
        )

    def markdown(self) -> str:
        lines = [[markdown_text(cell) for cell in line] for line in (self.header, *self.rows)]
        lines.insert(1, ["---" if i < self.labels else "--:" for i in range(len(self.header))])
        return "\n".join(f"| {' | '.join(line)} |" for line in lines)

    def latex(self, caption: str) -> str:
        def cell(row: int, column: int, text: str) -> str:
            return (r"\textbf{%s}" if (row, column) in self.bold else "%s") % latex_text(text)

        header, *rows = (
            " & ".join(cell(row, *each) for each in enumerate(line)) + r" \\"
            for row, line in enumerate([self.header, *self.rows], start=-1)
        )
        columns = "l" * self.labels + "r" * (len(self.header) - self.labels)
        lines = [
            r"\begin{table}",
            r"\centering",
            rf"\caption{{{latex_text(caption)}}}",
            rf"\begin{{tabular}}{{{columns}}}",
            *(r"\hline", header, r"\hline", *rows, r"\hline"),
            r"\end{tabular}",
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"
