"""The benchmarks still run, and the page has a place for each. No time is judged here."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def benchmark(*words):
    return subprocess.run(
        [sys.executable, ROOT / "benchmarks/run.py", *words], capture_output=True, text=True
    )


def test_the_page_has_a_place_for_each_section():
    names = re.search(r"any of ([\w, ]+?) options", " ".join(benchmark("--help").stdout.split()))[1]
    page = (ROOT / "docs/performance.md").read_text("utf-8")
    assert re.findall(r"<!-- (\w+) -->.*?<!-- /\1 -->", page, re.DOTALL) == names.split(", ")


def test_a_quick_section_prints_its_table_and_leaves_the_page():
    page = (ROOT / "docs/performance.md").read_bytes()
    done = benchmark("--quick", "kpoints")
    assert "| 10,000 |" in done.stdout, done.stderr
    assert (ROOT / "docs/performance.md").read_bytes() == page
