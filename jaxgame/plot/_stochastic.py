"""The pictures of finite populations."""

from jaxgame.plot._distribution import distribution as distribution
from jaxgame.plot._fixation import fixation as fixation
from jaxgame.plot._invasion import invasion_graph as invasion_graph
from jaxgame.plot._runs import runs as runs
