"""The manual's pages, and running their examples."""

import ast
import contextlib
import io
import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def claims(block, namespace):
    """Run a block. For each `print` with a comment, give that and what was printed."""
    lines, found = block.split("\n"), []
    for statement in ast.parse(block).body:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(compile(ast.Module([statement], []), "<manual>", "exec"), namespace)
        if claim := re.fullmatch(r"print\(.*\)  # (.*)", lines[statement.end_lineno - 1]):
            found.append((claim[1], printed.getvalue().strip()))
    return found
