import pickle
import subprocess
import sys

import pytest

from helpers import fit, tables
from jaxsens.report.output.painter import paint

# A process that has loaded matplotlib draws for itself, so this runs in a new one.
CODE = """
import os, pickle, sys, time
from jaxsens.report.output.painter import painting

os.cpu_count = lambda: 2
sys.executable = sys.argv[1]
with painting() as start:
    pending = start(pickle.load(sys.stdin.buffer), ["svg"])
    time.sleep(0.2)  # A figure that has not begun is drawn here.
    picture = pending()
pickle.dump((picture, "matplotlib" in sys.modules), sys.stdout.buffer)
"""


@pytest.mark.parametrize("second", ["works", "is missing", "fails"])
def test_a_figure_and_its_warnings_are_the_same_wherever_it_is_drawn(second, tmp_path):
    source, target = tables()
    draw = fit(source.rename(columns={"y": "\U0010fffd"}), target, outcome="\U0010fffd").qte().plot
    python = {"works": sys.executable, "is missing": tmp_path / "none", "fails": "false"}[second]
    done = subprocess.run(
        [sys.executable, "-c", CODE, python],
        input=pickle.dumps(draw),
        capture_output=True,
        check=True,
        timeout=120,
    )
    picture, drawn_in_the_first = pickle.loads(done.stdout)
    assert picture == paint(draw, ["svg"]) and "No font" in picture.warnings[0]
    assert drawn_in_the_first == (second != "works")
