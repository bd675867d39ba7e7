"""Runs scenarios side by side, each in a namespace of its own. .ci/kubernetes provides the cluster and the images."""

import argparse
import secrets
import signal
import sys
import tempfile
import threading
import time
import traceback
from contextlib import ExitStack, suppress
from pathlib import Path

import archive_examples
import chart
import injection
import nodes
import plain_examples
import rollout
from common import Failed
from deployment import Scenario, Skipped
from kube import Api, Namespace

# The longest come first.
GROUPS = [
    nodes.SCENARIOS,
    chart.SCENARIOS,
    plain_examples.SCENARIOS,
    archive_examples.SCENARIOS,
    injection.SCENARIOS,
    rollout.SCENARIOS,
]
# More starve one another on two cores, until a sidecar gives up waiting for its own Redis.
AT_ONCE = 5
SCENARIOS = {scenario.name: scenario for group in GROUPS for scenario in group}


def say(text: str) -> None:
    """In one write, so that threads do not mix their lines."""
    sys.stdout.write(f"{text}\n")


def play(scenario: Scenario, namespace: Namespace, passed: set[str], places: threading.Semaphore) -> None:
    began = time.monotonic()
    try:
        for step in scenario.play(namespace):
            say(f"ok: {scenario.name}: {step.replace('_', ' ')} ({time.monotonic() - began:.0f} s)")
        passed.add(scenario.name)
    except Skipped as reason:
        say(f"SKIPPED: {scenario.name}: {reason}")
        passed.add(scenario.name)
    except Exception:
        say(f"FAILED: {scenario.name}\n{traceback.format_exc()}{namespace.describe()}")
    finally:
        places.release()
        remove(namespace)


def remove(namespace: Namespace) -> None:
    namespace.cleanup.close()
    with suppress(Failed):
        namespace.kubectl("delete", "namespace", namespace.name, "--wait=false", "--ignore-not-found")


def choose() -> tuple[str, list[Scenario]]:
    parser = argparse.ArgumentParser(prog=".ci/kubernetes")
    parser.add_argument("--context", required=True)
    parser.add_argument("--all", action="store_true")
    parser.add_argument("names", nargs="*", metavar="SCENARIO", help=", ".join(SCENARIOS))
    options = parser.parse_args()
    if unknown := set(options.names) - set(SCENARIOS):
        parser.error(f"there is no scenario {', '.join(unknown)}; choose from {', '.join(SCENARIOS)}")
    names = options.names or [name for name, scenario in SCENARIOS.items() if options.all or scenario.by_default]
    if not options.names and (others := [name for name in SCENARIOS if name not in names]):
        say(f"left to --all: {', '.join(others)}")
    return options.context, [SCENARIOS[name] for name in names]


def main() -> None:
    context, scenarios = choose()
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(130))
    passed: set[str] = set()
    with ExitStack() as cleanup:
        scratch = Path(cleanup.enter_context(tempfile.TemporaryDirectory()))
        api = Api(context, scratch, cleanup)
        places = threading.Semaphore(AT_ONCE)
        for is_heavy in (False, True):
            threads = []
            for scenario in (one for one in scenarios if one.is_heavy == is_heavy):
                places.acquire()
                name = f"psync-{scenario.name}-{secrets.token_hex(2)}"
                namespace = Namespace(api, name, scenario.pod_security, scratch / name)
                cleanup.callback(remove, namespace)
                threads.append(threading.Thread(target=play, args=[scenario, namespace, passed, places], daemon=True))
                threads[-1].start()
            for thread in threads:
                thread.join()
    if failed := [scenario.name for scenario in scenarios if scenario.name not in passed]:
        sys.exit(f"these scenarios failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
