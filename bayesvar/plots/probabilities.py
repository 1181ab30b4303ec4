"""Figures of an indicator or an event through the sample."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from numpy.typing import NDArray

from bayesvar.plots import canvas, series


def probability_figure(
    probability: pd.Series | pd.DataFrame,
    happened: pd.Series,
    title: str,
    nowcast: pd.Series | pd.DataFrame | None = None,
) -> Figure:
    """Draw a probability over the periods in which it ``happened``, or several classes' stacked."""
    with canvas.panels(1, height=3.6) as (figure, (axes,)):
        series.draw_probability(axes, probability, bars=False)
        if isinstance(probability, pd.Series):
            canvas.shade(axes, happened)
            if nowcast is not None and len(nowcast):
                x = canvas.positions(nowcast.index)
                axes.plot(x, nowcast, ".", color=canvas.RED, clip_on=False, label="nowcast")
                figure.legend(loc="outside lower right")
        canvas.time_axis(axes, probability.index)
        axes.set_title(title)
    return figure


def latent_figure(draws: NDArray, cuts: NDArray, highest: pd.Series, title: str) -> Figure:
    """Draw the bands of ``draws (chain, draw, time)`` and the cut points between their classes."""
    quantiles = np.quantile(draws, series.FAN, axis=(0, 1)).T
    with canvas.panels(1, height=3.6) as (figure, (axes,)):
        series.draw_fan(axes, pd.DataFrame(quantiles, highest.index, series.FAN))
        for cut in cuts:
            axes.axhline(cut, color=canvas.INK, linewidth=0.7)
        canvas.shade(axes, highest)
        canvas.time_axis(axes, highest.index)
        axes.set_title(title)
        figure.legend(loc="outside lower right", ncols=3)
    return figure
