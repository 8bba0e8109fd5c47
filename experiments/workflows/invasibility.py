"""Which consumer invades which, when the resident may drive its resource into cycles.

A consumer with a higher half-saturation constant also has a higher top rate of feeding. The
model is of the kind in Armstrong and McGehee (1980); the parameters are ours.
"""

import jax.numpy as jnp
import numpy as np

import jaxgame as jg


def growth(t, x, p):
    half = jnp.stack([p["resident_half"], p["mutant_half"]])
    attack = (0.5 + half**1.5) / (half + x[0])
    return jnp.append(1 - x[0] - attack @ x[1:], attack * x[0] - 0.3)


traits = {"resident_half": 0.3, "mutant_half": 0.3}
model = jg.ODE(growth, ["resource", "resident", "mutant"], traits, per_capita=True)
values = np.linspace(0.1, 2, 128)
ds = jg.sweep(model, dict.fromkeys(traits, values), x0=[0.5, 0.2, 0])
ax = jg.plot.invasibility(ds, resident="resident", mutant="mutant")
ax.figure.savefig("invasibility.png")
