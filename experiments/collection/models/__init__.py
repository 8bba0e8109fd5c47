"""The models, a file for each subject.

Each is in the form in which it is usually printed, with no care for rounding. Every range of a
parameter and of a start is our own choice. So are the fixed parameters, unless the citation says
"with its parameters".
"""

from experiments.collection.entry import Published
from experiments.collection.models import ecology, epidemics, games, nonlinear

MODELS: dict[str, Published] = {
    entry.name: entry
    for subject in (ecology, epidemics, games, nonlinear)
    for entry in vars(subject).values()
    if isinstance(entry, Published)
}
