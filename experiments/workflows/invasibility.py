"""Which consumer invades which, when one with a higher half-saturation constant also feeds faster
at most. A resident with a low constant drives its resource into cycles, and those let in mutants
that a steady resident would keep out. The model is of the kind in Armstrong and McGehee (1980), and
the parameters are ours.
"""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxgame as jg


def growth(t, x, p):
    half = jnp.stack([p["resident_half"], p["mutant_half"]])
    attack = (0.5 + half**1.5) / (half + x[0])
    return jnp.append(1 - x[0] - attack @ x[1:], attack * x[0] - 0.3)


traits = {"resident_half": 0.3, "mutant_half": 0.3}
model = jg.ODE(growth, ["resource", "resident", "mutant"], traits, per_capita=True)
values = np.linspace(0.1, 2, 256)
ds = jg.sweep(model, dict.fromkeys(traits, values), x0=[0.5, 0.2, 0])

plt.style.use("jaxgame.plot.journal")
labels = {"resident_half": "resident's half-saturation", "mutant_half": "mutant's half-saturation"}
ax = jg.plot.invasibility(ds, resident="resident", mutant="mutant", labels=labels, annotate=True)
ax.figure.savefig("invasibility.png")
