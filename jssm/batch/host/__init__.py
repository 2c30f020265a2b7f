"""Running a traced function of one series for many series in NumPy, with nothing to compile.

Around the native kernel a program is a few hundred operations on small arrays. XLA takes a second
to compile them, and NumPy under a millisecond to run them.

Every array here has one more axis than in the trace, the last, which holds the lanes: one for each
series, or a single one that all series share. Broadcasting thus does the work of `vmap`, and
NumPy's inner loops run along the series. No lane's result depends on the others.

`translation.translate` turns a jaxpr into a `Plan`, which is called like the function itself.
"""
