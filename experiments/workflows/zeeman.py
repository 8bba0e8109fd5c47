"""One game under four dynamics, with its Nash equilibria and its ESS. After Zeeman (1980)."""

import matplotlib.pyplot as plt

import jaxgame as jg

game = [[0, 6, -4], [-3, 0, 5], [-1, 3, 0]]
print(jg.nash(game))

dynamics = {
    "replicator": jg.Replicator(game),
    "logit, noise 0.1": jg.Revision(game, "logit", noise=0.1),
    "Smith": jg.Revision(game, "smith"),
    "best response": jg.Revision(game, "best_response"),
}
figure, axes = plt.subplots(2, 2, figsize=(15, 8.5), layout="constrained")
for ax, (name, model) in zip(axes.flat, dynamics.items(), strict=True):
    jg.plot.simplex(model, ax, cycles=False).set_title(name)
figure.savefig("zeeman.png")
