"""Runs the commands of the manual as they stand, and compares what they print with what the page shows.

A page is run if it has the comment `<!-- tested -->`, or `<!-- tested after step N of the tutorial -->`. It gets one
shell, an empty directory, and a network namespace, in which its ports are free and no other host can be reached.

| Block | What is done with it |
|---|---|
| `sh` | It is run, and no command in it may fail |
| `console` | Each `$` line is run, and must print the lines below it, in order, but for what `VARYING` names |
| `toml` that starts with `# NAME.toml` | It is written to that file |
| Any other `toml` | It must pass `psync-proxy check` |
| Any block after `<!-- not run -->` | Nothing |

A reader takes seconds to type, and a script does not. So a `$` line that only looks at something is repeated until its
output is right. A page must use such a line to wait for whatever its next command needs.
"""

import os
import re
import select
import shlex
import signal
import subprocess
import sys
import tempfile
import textwrap
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
TUTORIAL = ROOT / "docs/tutorial.md"
SECONDS_FOR_A_STEP = 60
PAGES_AT_ONCE = 4

TESTED = re.compile(r"^<!-- tested(?: after step (\d+) of the tutorial)? -->$", re.MULTILINE)
BLOCK = re.compile(r"^( *<!-- not run -->\n)? *```(\w*)\n(.*?)^ *```$", re.MULTILINE | re.DOTALL)
ONLY_LOOKS = re.compile(
    r"(grep|curl|psync-proxy (status|log|health|doctor|archive list)"
    r"|redis-cli -p \d+ (--raw )?(PING|GET|STRLEN|DBSIZE|INFO|ROLE|SENTINEL REPLICAS))\b"
)
# What differs from run to run, or from machine to machine. Counts of keys and replicas do not.
VARYING = [
    r"\d{4}-\d\d-\d\dT[\d:.]+(Z|[+-]\d\d:\d\d)",
    r"\b\d+(ms|s|m)\b( \d+s\b)?",
    r"\b[\d.]+ (B|[KMGT]iB)\b",
    r"\boffsets?[ =]\d+( to \d+)?",
    r"\b[0-9a-f]{40}\b",
    r"\b\d+ objects\b",
    r"\b(Redis|Valkey|version) \d+\.\d+\.\d+|\b(REDIS|VALKEY)\d+\b",
    r"\(/\S+\)",
    r"(?<=this command at 127\.0\.0\.1:)\d+",
    r"(?<=This discards ).*(?=, and all)",
]
# The first trap ends the servers even if this script is killed.
# `redis-cli` quotes its replies on a terminal, and not in a pipe.
PRELUDE = """
trap 'kill -KILL 0' EXIT
trap 'failed=1' ERR
redis-cli() { if [[ -p /dev/stdout ]]; then command redis-cli "$@"; else command redis-cli --no-raw "$@"; fi; }
"""


class PageFailed(Exception):
    """A command did not do what its page says."""


@dataclass
class Step:
    place: str
    command: str
    shown: list[str]
    is_repeated: bool = False


def steps(page: Path, text: str) -> Iterator[Step]:
    for block in BLOCK.finditer(text):
        is_skipped, language, body = block[1], block[2], textwrap.dedent(block[3])
        line = text.count("\n", 0, block.start(3))
        place = f"{page.relative_to(ROOT)}:{line}"
        if is_skipped:
            continue
        if language == "sh":
            yield Step(place, body, [])
        elif language == "console":
            for part in re.split(r"^\$ ", body, flags=re.MULTILINE)[1:]:
                command, *shown = part.splitlines()
                yield Step(place, command, shown, is_repeated=bool(ONLY_LOOKS.match(command)))
        elif language == "toml":
            write = f"printf %s {shlex.quote(body)} > block.toml"
            name = re.match(r"# (\S+\.toml)\n", body)
            use = f"mv block.toml {name[1]}" if name else "psync-proxy check --config block.toml"
            yield Step(place, f"{write}\n{use}", [])


def all_steps(page: Path) -> list[Step]:
    text = page.read_text()
    marker = TESTED.search(text)
    own = list(steps(page, text))
    if not marker or not own:
        raise PageFailed(f"{page.relative_to(ROOT)} is not marked as tested, or has nothing to run")
    if not marker[1]:
        return own
    first_steps, _ = TUTORIAL.read_text().split(f"\n## {int(marker[1]) + 1}. ")
    scripts = Step("the repository's scripts", f"ln -s {shlex.quote(str(ROOT / 'deploy'))} .", [])
    return [*steps(TUTORIAL, first_steps), scripts, *own]


def constant_part(line: str) -> str:
    return " ".join(re.sub("|".join(VARYING), "*", line).split())


def mismatch(step: Step, has_failed: bool, output: str) -> str | None:
    if has_failed:
        return "it failed"
    # `redis-cli` succeeds whatever the server answers.
    if any(line.startswith("(error)") and line not in step.shown for line in output.splitlines()):
        return "the server refused it"
    printed = map(constant_part, output.splitlines())
    return next(
        (f"it did not print: {line}" for line in step.shown if line and constant_part(line) not in printed), None
    )


class Shell:
    def __init__(self, scratch: Path) -> None:
        self.scratch = scratch
        (scratch / "bin").mkdir()
        (scratch / "bin/psync-proxy").symlink_to(Path(os.environ["PROXY_BINARY"]).resolve())
        (scratch / "work").mkdir()
        as_root = [] if os.geteuid() == 0 else ["--map-root-user"]
        self.process = subprocess.Popen(
            ["unshare", *as_root, "--net", "bash", "-c", "ip link set lo up && exec bash"],
            cwd=scratch / "work",
            env={"PATH": f"{scratch}/bin:{os.environ['PATH']}", "TZ": "UTC", "TMPDIR": str(scratch)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )
        self.send(PRELUDE)

    def send(self, text: str) -> None:
        assert self.process.stdin
        self.process.stdin.write(text.encode())

    def run(self, step: Step) -> tuple[bool, str]:
        """Returns whether a command failed, and the output."""
        assert self.process.stdout
        script, output = self.scratch / "step", self.scratch / "output"
        script.write_text(step.command)
        # A server in the background may still have the last one open.
        output.unlink(missing_ok=True)
        self.send(f"failed=0; source '{script}' < /dev/null &> '{output}'; echo $failed\n")
        has_answered = select.select([self.process.stdout], [], [], SECONDS_FOR_A_STEP)[0]
        answer = self.process.stdout.readline() if has_answered else b""
        if not answer:
            raise PageFailed(f"{step.place}: {step.command}\ndid not end, or ended the shell")
        return answer != b"0\n", output.read_text(errors="replace")

    def check(self, step: Step) -> None:
        deadline = time.monotonic() + SECONDS_FOR_A_STEP
        while True:
            has_failed, output = self.run(step)
            reason = mismatch(step, has_failed, output)
            if not reason:
                return
            if not step.is_repeated or time.monotonic() > deadline:
                raise PageFailed(f"{step.place}: {step.command}\n{reason}\n-- output\n{output}{self.logs()}")
            time.sleep(0.1)

    def logs(self) -> str:
        # The proxy's own segments end in .log too, and have an index beside them.
        files = [file for file in sorted(self.scratch.rglob("*.log")) if not any(file.parent.glob("*.idx"))]
        return "".join(f"-- the end of {file.name}\n{file.read_text(errors='replace')[-1500:]}" for file in files)

    def close(self) -> None:
        os.killpg(self.process.pid, signal.SIGKILL)
        self.process.communicate()


def run_page(page: Path) -> bool:
    started = time.monotonic()
    with tempfile.TemporaryDirectory(prefix="docs-", ignore_cleanup_errors=True) as scratch:
        shell = Shell(Path(scratch))
        try:
            todo = all_steps(page)
            for step in todo:
                shell.check(step)
        except PageFailed as failure:
            print(f"FAILED: {page.relative_to(ROOT)}\n{failure}", file=sys.stderr)
            return False
        finally:
            shell.close()
    print(f"ok: {page.relative_to(ROOT)}, {len(todo)} steps in {time.monotonic() - started:.0f} s")
    return True


def main() -> None:
    guides = [page for page in sorted((ROOT / "docs").glob("*/*.md")) if TESTED.search(page.read_text())]
    pages = [ROOT / name for name in sys.argv[1:]] or [TUTORIAL, *guides]
    with ThreadPoolExecutor(PAGES_AT_ONCE) as pool:
        outcomes = list(pool.map(run_page, pages))
    sys.exit(0 if all(outcomes) else 1)


if __name__ == "__main__":
    main()
