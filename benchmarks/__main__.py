"""Runs benchmarks and writes their sections into the pages of figures, between <!-- key --> and <!-- /key -->."""

import argparse
import re
from importlib import import_module
from pathlib import Path

NAMES = (
    "machine",
    "market",
    "records",
    "kernels",
    "scaling",
    "american",
    "factors",
    "features",
    "what_if",
    "backtests",
    "published",
    "credit",
    "path",
    "service",
    "faults",
)
PAGES = [Path(__file__).parent.parent / "docs" / name for name in ("performance.md", "papers.md")]


def write(key, text):
    section = re.compile(rf"(<!-- {re.escape(key)} -->\n).*?(<!-- /{re.escape(key)} -->)", re.DOTALL)
    for page in PAGES:
        written, found = section.subn(lambda match: f"{match[1]}{text.strip()}\n{match[2]}", page.read_text())
        if found:
            return page.write_text(written)
    raise SystemExit(f"No page has a section <!-- {key} -->")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)} (default: all)")
    parser.add_argument("--quick", action="store_true", help="a small trial run that prints and writes nothing to docs")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(NAMES):
        parser.error(f"no such benchmark: {', '.join(sorted(unknown))}")
    for name in arguments.names or NAMES:
        for key, text in import_module(f"benchmarks.{name}").measure(arguments.quick).items():
            print(f"## {key}\n\n{text}\n", flush=True)
            if not arguments.quick:
                write(key, text)


main()
