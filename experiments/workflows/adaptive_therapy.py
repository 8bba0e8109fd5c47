"""The days that a tumour's progression is put off by pausing the drug whenever it has shrunk by
half. The gain grows with the cost of resistance and with the turnover of cells, until in the grey
region at least one of the two schedules holds it for good. The model is that of Strobl and others
(2021), and the parameters are ours.
"""

import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg


def growth(t, x, p):
    room, dose = 1 - x[0] - x[1], x[2]
    sensitive, resistant = room * (1 - 1.5 * dose), room * (1 - p["cost"])
    return [0.027 * (sensitive - p["turnover"]), 0.027 * (resistant - p["turnover"]), 0]


def at_size(name, size, direction, **action):
    return jg.Event(name, when=lambda t, x, p: x[0] + x[1] - size, direction=direction, **action)


tumour = jg.ODE(growth, ["S", "R", "dose"], {"cost": 0.3, "turnover": 0}, per_capita=True)
progression = at_size("progression", 0.9, 1, stop=True)
holiday = at_size("holiday", 0.375, -1, do=lambda t, x, p: x.at[2].set(0))
resume = at_size("resume", 0.75, 1, do=lambda t, x, p: x.at[2].set(1))


def days(*events):
    axes = {"cost": np.linspace(0, 0.6, 121), "turnover": np.linspace(0, 0.12, 121)}
    model = jg.Hybrid(tumour, [progression, *events])
    ds = jg.sweep(model, axes, x0=[0.7425, 0.0075, 1], measure=jg.FinalState(20_000))
    return ds.event_time.sel(event="progression", drop=True)


gain = (days(holiday, resume) - days()).rename("days gained")

plt.style.use("jaxgame.plot.journal")
labels = {"cost": "cost of resistance", "no value": "no progression in 20,000 days"}
jg.plot.heatmap(gain, log=True, labels=labels).figure.savefig("adaptive_therapy.png")
