import json
import subprocess
import sys

import pytest

SHELL = """
import json, sys
from IPython.core.interactiveshell import InteractiveShell

shell, shown = InteractiveShell.instance(), []
shell.enable_gui = lambda gui: None
shell.display_formatter.active_types = ["text/plain", "image/png"]
show = lambda data, *rest, **more: shown.append(data)
shell.display_pub.publish = shell.displayhook.write_format_data = show
shell.run_line_magic("matplotlib", "inline")
counts = []
for cell in json.loads(sys.argv[1]):
    shown.clear()
    shell.run_cell(cell).raise_error()
    counts.append(sum("image/png" in data for data in shown))
print("\\n" + json.dumps(counts))
"""
CELLS = {
    "import geospec as gs, matplotlib.pyplot as plt; fit = gs.ols('CRIME ~ INC', gs.datasets.columbus())": 0,
    "fit.plot()": 1,
    "fit.plot(['observed', 'residual'])": 1,
    "figure = fit.plot(['observed', 'residual']); assert plt.gcf() is figure": 1,
    "figure": 1,
    "display(fit.plot(['observed', 'residual']))": 1,
    "fit.plot(['observed', 'residual'], ax=plt.subplots(1, 2)[1])": 1,
}


def test_a_notebook_shows_each_figure_once(tmp_path, monkeypatch):
    pytest.importorskip("IPython")
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    command = [sys.executable, "-c", SHELL, json.dumps(list(CELLS))]
    printed = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert json.loads(printed.splitlines()[-1]) == list(CELLS.values())
