"""Models as data: equations written as text, and the calls that make a model from plain values.

Text is parsed, and never given to Python. It has no loops and no access to anything but its names,
so a store or a saved fit from anyone may hold it. `docs/equations.md` describes the language.

    _source       a text, and errors that point at a place in it
    _tokens       its numbers, names and signs
    _parser       the grammar: from tokens to statements, each a run of *nodes*
    _operations   what each operator and function computes
    _program      the statements in order, checked, with their constants worked out
    _functions    a text in the place of a user's function of (t, x, p), or of a number
    _of_model     a text in the place of a function of the model: a start, or a measure's quantities
    _recipe       a model from calls of constructors, whose arguments may be text
    _records      a recipe as JSON, and the recipe of a model that is at hand

A statement is a *rate* (`x' = ...`), a *definition* (`name = ...`) or a bare *result*. A *formula*
is text in a number's place. It reads a recipe's *named parameters*, a spec's table [params].
"""
