"""Published models, run through every tool that applies, and held against other answers.

| file | its job |
|---|---|
| `models/` | the models, each with what theory knows about it |
| `entry.py`, `maths.py` | what an entry records, and the functions that its equations use |
| `forms.py` | an entry as a jaxgame model: as printed, or as its twin |
| `referee.py`, `local.py`, `master.py` | answers from NumPy and SciPy alone |
| `study.py` | one model's points, and everyone's answers at them |
| `checks/`, `verdict.py` | the comparisons, and their counts |
| `tables.py`, `__main__.py` | the tables of `docs/collection.md`, and the command |

A *point* is a model, a value of its parameter and a start. Only jaxgame's public names are used.
"""
