"""Draw the README's figure: python docs/images/make_boston.py"""

from pathlib import Path

import matplotlib.pyplot as plt

import geospec as gs
from geospec.cli.demo import FORMULA

figure, axes = plt.subplots(1, 4, figsize=(14, 5), layout="constrained")
gs.compare(FORMULA, gs.datasets.boston()).plot(ax=axes, label="Log of people per km²")
figure.savefig(Path(__file__).with_name("boston.png"), dpi=110, bbox_inches="tight")
