"""Tests of the verdicts and the chart, which need no mount."""

import io
import tempfile
import unittest
from contextlib import redirect_stdout
from pathlib import Path
from xml.etree import ElementTree

from . import chart
from .peers import READ, WRITE
from .report import print_table
from .results import Results, Table, Target

SAMPLES = {WRITE: {"lrcfs": [900.0, 100.0, 200.0], "mergerfs": [400.0]}, READ: {"lrcfs": [0.0]}}
SVG = "{http://www.w3.org/2000/svg}"


def _verdict(target: Target) -> str:
    with redirect_stdout(io.StringIO()) as output:
        print_table(Table("title", [target], SAMPLES))
    return " ".join(output.getvalue().splitlines()[-1].split())


class ResultsTest(unittest.TestCase):
    def test_a_target_is_held_against_the_ratio_of_medians(self) -> None:
        for target, ending in (
            (Target(WRITE, "lrcfs", "at least", 0.5, "mergerfs"), "0.50 at least 0.5 met"),
            (Target(WRITE, "lrcfs", "at least", 0.6, "mergerfs"), "0.50 at least 0.6 MISSED"),
            (Target(WRITE, "mergerfs", "at most", 1.3, "lrcfs"), "2.00 at most 1.3 MISSED"),
            (Target(WRITE, "lrcfs", "under", 200), "200 under 200 MISSED"),
            (Target(READ, "lrcfs", "at most", 0), "0 at most 0 met"),
            (Target(READ, "lrcfs", "at least", 1, "mergerfs"), "- at least 1 not run"),
        ):
            self.assertEqual(_verdict(target)[-len(ending) :], ending)

    def test_saved_results_come_back_whole(self) -> None:
        table = Table("title", [Target(WRITE, "lrcfs", "at least", 2, "mergerfs")], SAMPLES)
        results = Results({"cores": "2"}, "scripts/bench.sh", {"disk": table})
        with tempfile.TemporaryDirectory() as folder:
            results.save(Path(folder, "saved.json"))
            self.assertEqual(Results.load(Path(folder, "saved.json")), results)

    def test_the_chart_escapes_text_and_draws_bars_to_scale(self) -> None:
        picture = ElementTree.fromstring(chart.draw(Table("<a & b>", [], SAMPLES)))
        self.assertEqual(picture.findtext(f"{SVG}title"), "<a & b>")
        widths = [float(bar.attrib["width"]) for bar in picture.iter(f"{SVG}rect")]
        self.assertEqual(widths, [chart.BAR_WIDTH / 2, chart.BAR_WIDTH])
