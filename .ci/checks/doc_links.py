"""Checks the links in every Markdown file, and the paths to pages in every file: alerts, comments, error messages."""

import functools
import os
import re
import subprocess
import sys
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
FENCED = re.compile(r"^ *```.*?^ *```$", re.MULTILINE | re.DOTALL)
LINK = re.compile(r"\]\(([^)\s]+)\)")
# Outside a link, a page is named by its path from the repository's root.
MENTION = re.compile(r"(?<![\w/.-])docs/[\w/.-]+\.md(?:#[\w-]+)?")


def prose(text: str) -> str:
    """The text without its code blocks, and with each line where it was."""
    return FENCED.sub(lambda block: "\n" * block[0].count("\n"), text)


@functools.cache
def anchors(page: Path) -> set[str]:
    """Those that GitHub makes of the page's headings."""
    found: set[str] = set()
    seen: Counter[str] = Counter()
    for heading in re.findall(r"^#+ (.+)$", prose(page.read_text()), re.MULTILINE):
        name = re.sub(r"[^\w -]", "", LINK.sub("", heading).lower()).replace(" ", "-")
        found.add(f"{name}-{seen[name]}" if seen[name] else name)
        seen[name] += 1
    return found


def references(file: Path) -> Iterator[tuple[int, Path, str]]:
    """Each as its line, the directory at which it starts, and its text."""
    text = file.read_text(errors="replace")
    if file.suffix == ".md":
        for number, line in enumerate(prose(text).split("\n"), 1):
            links = LINK.findall(re.sub(r"`[^`]*`", "", line))
            yield from ((number, file.parent, link) for link in links if "://" not in link)
        text = LINK.sub("", text)
    for number, line in enumerate(text.split("\n"), 1):
        yield from ((number, ROOT, path) for path in MENTION.findall(line))


def fault(file: Path, start: Path, reference: str, known: set[Path]) -> str | None:
    path, _, anchor = reference.partition("#")
    target = Path(os.path.normpath(start / path)) if path else file
    if target not in known:
        return "the repository has no such file"
    if anchor and (target.suffix != ".md" or anchor not in anchors(target)):
        return "that file has no such heading"
    return None


def main() -> None:
    listing = ["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"]
    names = subprocess.check_output(listing, cwd=ROOT, text=True).split("\0")
    files = [ROOT / name for name in names if (ROOT / name).is_file()]
    known = {*files, *(parent for file in files for parent in file.parents if parent.is_relative_to(ROOT))}
    found = [(file, *reference) for file in files for reference in references(file)]
    faults = [
        f"{file.relative_to(ROOT)}:{line}: {reference}: {reason}"
        for file, line, start, reference in found
        if (reason := fault(file, start, reference, known))
    ]
    if faults or not found:
        sys.exit("\n".join(faults) or "no link was found")
    print(f"ok: all {len(found)} links and paths to pages lead somewhere")


if __name__ == "__main__":
    main()
