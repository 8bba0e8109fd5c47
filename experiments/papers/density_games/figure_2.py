"""The games of figure 1 with unequal growth rates: the line is no longer invariant."""

from experiments.papers.density_games import figure_1


def main(quick):
    return figure_1.main(quick, growth=(1, 2), published="no")
