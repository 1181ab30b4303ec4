"""Figures of a sample that is cut into regimes."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from bayesvar.plots import canvas, series


def regimes_figure(data: pd.DataFrame, dates: pd.DataFrame, probability: pd.Series) -> Figure:
    """Draw each column with every second regime shaded, and the probability of a break below."""
    regime = sum((data.index >= date for date in dates["median"]), np.zeros(len(data), int))
    with canvas.panels(data.shape[1] + 1, height=1.7) as (figure, panels):
        for axes, (name, column) in zip(panels, data.items(), strict=False):
            series.draw_history(axes, column)
            axes.set_title(str(name))
        panels[-1].vlines(canvas.positions(probability.index), 0, probability, color=canvas.RED)
        panels[-1].set_ylim(0, max(0.1, 1.05 * probability.max()))
        panels[-1].set_title("Probability that a new regime begins")
        for axes in panels:
            canvas.shade(axes, pd.Series(regime % 2 == 1, data.index))
            canvas.time_axis(axes, data.index)
    return figure


def densities_figure(draws: pd.DataFrame, title: str) -> Figure:
    """Draw a histogram of each column's draws."""
    with canvas.panels(1, height=3.4) as (figure, (axes,)):
        for name, column in draws.items():
            limits = tuple(column.quantile([0.002, 0.998]))
            axes.hist(
                column, 40, range=limits, density=True, histtype="stepfilled", alpha=0.5, label=name
            )
        axes.set_yticks([])
        axes.set_title(title)
        axes.legend()
    return figure
