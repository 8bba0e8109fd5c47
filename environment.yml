# micromamba create -f environment.yml && micromamba activate jaxgame
# conda-forge gives Python and the compiled scientific stack; pip adds JAX and what builds on it.
name: jaxgame
channels:
  - conda-forge
dependencies:
  - python>=3.11
  - matplotlib-base>=3.10
  - numpy>=2.2
  - pandas>=2.3
  - scipy>=1.15
  - threadpoolctl>=3.5
  - pip
  - pip:
      - -e .[test]
