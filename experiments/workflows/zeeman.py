"""One game under four dynamics, after Zeeman (1980). Its three Nash equilibria are ringed, and only
the corner is an ESS. The centre attracts too, although it is none.
"""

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
plt.style.use("jaxgame.plot.journal")
figure, axes = plt.subplots(2, 2, figsize=(6.9, 5.6))
labels = {"x1": "$x_1$", "x2": "$x_2$", "x3": "$x_3$"}
for ax, (name, model) in zip(axes.flat, dynamics.items(), strict=True):
    jg.plot.simplex(model, ax, cycles=False, labels=labels, title=name)
figure.savefig("zeeman.png")
