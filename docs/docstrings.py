"""Suits jssm's docstrings to the parser that makes the reference."""

import re

import griffe

# Arguments that share a description, as in "id_col, time_col: ...". A space would begin a type.
_SHARED = re.compile(r"^    \w+(, \w+)+(?=:)", re.MULTILINE)


class Docstrings(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring is not None:
            text = obj.docstring.value.replace("\nExample:\n", "\nExamples:\n")
            joined = _SHARED.sub(lambda x: x[0].replace(", ", ",\N{NO-BREAK SPACE}"), text)
            obj.docstring.value = joined
