"""The `jaxgame` command and its spec files.

A command reads its arguments, calls the package, and prints or writes what comes back. It has no
numerics of its own.

- `_main` picks the command, and turns errors into messages and exit statuses.
- Each command is the module of its name, such as `_sweep` or `_fit`, with `add_arguments(parser)`
  and `run(args)`. These import heavy libraries inside their functions, so that `--help` and a
  mistake in a spec are answered at once.
- What comes in: `_toml` reads a file within limits, `_spec` makes models and measures from it,
  `_axes` makes the grid, and `_store_argument` opens a store.
- What goes out: `_report` is what is printed, `_outputs` checks and writes files, and `_drawing`
  chooses a figure for a result. The formats themselves are in `sweeps/export/`.
- `_diagnosis` holds the checks that `jaxgame doctor` runs.

A *spec* is a TOML file with a model, axes and each command's *keys*. Keys are mostly read from the
signature of the function or class that takes them, so a new argument or model needs nothing here.
`models/text/` makes the model, and reads any text in its arguments.
A *reference*, "file.py:name", stands for something in a user's Python
file. A *report* is a command's result, on standard output as text or JSON. A *note* is anything
else that it says, on standard error.
"""
