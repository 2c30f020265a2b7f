"""From a jaxpr to a `Plan`.

On the way, calls are inlined, constants are folded, an operation that is repeated is done once,
and a broadcast is put off until something needs the whole array.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np
from jax.dtypes import float0
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jssm.batch.host import arrays, control_flow, elementwise, indexing, selections, support
from jssm.batch.host.builder import Builder
from jssm.batch.host.lanes import Shape
from jssm.batch.host.plan import Cost, Operation, Plan, Variable
from jssm.batch.host.rounding import RoundingWatch
from jssm.batch.host.selections import Selection
from jssm.batch.host.support import UnsupportedError, dtype_of
from jssm.kalman import loops, users_code
from jssm.kalman.native import calls, twin

# Primitives that return their arguments, and primitives that call a jaxpr on them.
_IDENTITIES = {"copy", "name", "optimization_barrier", "stop_gradient"}
_IDENTITIES |= {"jssm_in_any_series", "jssm_mark"}
_CALLS = {"custom_jvp_call", "custom_vjp_call", "jit", "remat2"}
_RULES = arrays.RULES | indexing.RULES

# What a call of the native kernel costs beyond its arithmetic, which XLA would pay for too.
_KERNEL_COST = Cost(calls=50)
# How many times faster BLAS multiplies than a NumPy loop writes elements.
_BLAS_SPEEDUP = 16
# How often the body of a while loop is assumed to run.
_ASSUMED_ITERATIONS = 6

# For each argument of a function, its value if that is constant, and else None.
_Known = Sequence[np.ndarray | None]


def translate(closed: ClosedJaxpr, known: _Known = ()) -> Plan:
    """Return the plan of a traced function of one series, or raise `UnsupportedError`.

    `known` may give the values of its first arguments. The plan still takes those arguments, but
    ignores them.
    """
    builder = Builder()
    arguments = [builder.variable(aval.shape) for aval in closed.in_avals]
    inputs = [
        argument if value is None else builder.constant(value)
        for argument, value in itertools.zip_longest(arguments, known)
    ]
    with np.errstate(all="ignore"):
        outputs = _Translator(builder).inline(closed, inputs, by_user=False)
        results = [
            builder.expanded(output, aval.shape)
            for output, aval in zip(outputs, closed.out_avals, strict=True)
        ]
    return builder.plan(arguments, results)


class _Translator:
    """Gives a builder the steps of each equation. Its methods return the variables of results.

    `by_user` tells whether an equation comes from a user's function, to which the stricter rules
    of `RoundingWatch` apply.
    """

    def __init__(self, builder: Builder) -> None:
        self._builder = builder
        self._constants = builder.constants
        self._selections: dict[Variable, Selection] = {}
        self._translated: dict[Hashable, list[Variable]] = {}
        self._watch = RoundingWatch()

    def inline(self, function: Any, arguments: Sequence[Variable], by_user: bool) -> list[Variable]:
        """Add the steps of a jaxpr, closed or not."""
        jaxpr: Jaxpr = getattr(function, "jaxpr", function)
        variables: dict[Var, Variable] = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, value in zip(jaxpr.constvars, getattr(function, "consts", ()), strict=True):
            variables[var] = self._traced_constant(value, var.aval)

        def variable_of(atom: Var | Literal) -> Variable:
            if isinstance(atom, Literal):
                return self._traced_constant(atom.val, atom.aval)
            return variables[atom]

        for equation in _needed_equations(jaxpr):
            support.check(equation)
            inputs = [variable_of(atom) for atom in equation.invars]
            results = self._equation(equation, inputs, by_user or users_code.is_marked(equation))
            variables.update(zip(equation.outvars, results, strict=True))
        return [variable_of(atom) for atom in jaxpr.outvars]

    def _traced_constant(self, value: Any, aval: Any) -> Variable:
        dtype = dtype_of(aval)
        if aval.dtype == float0:  # This type has no values to convert.
            value = np.zeros(aval.shape)
        return self._builder.constant(np.asarray(value, dtype)[..., None])

    def _equation(
        self, equation: JaxprEqn, inputs: list[Variable], by_user: bool
    ) -> list[Variable]:
        """Inline the equation if it stands for a call, and else translate its primitive."""
        name, params = equation.primitive.name, equation.params
        if name in _IDENTITIES:
            return inputs
        if name in _CALLS:
            return self.inline(params.get("jaxpr") or params["call_jaxpr"], inputs, by_user)
        if equation.primitive is twin.primitive:
            return self.inline(twin.native_body(equation), inputs, by_user)
        if name == "custom_linear_solve":
            return self.inline(params["jaxprs"].solve, _inputs_of_solve(params, inputs), by_user)
        if name == "cond" and inputs[0] in self._constants:
            index, *operands = inputs
            branches = params["branches"]
            taken = control_flow.branch_taken(self._constants[index], len(branches))
            return self.inline(branches[taken.item()], operands, by_user)

        key = _key_of(equation, inputs)
        if key not in self._translated:
            try:
                self._translated[key] = self._primitive(equation, inputs)
            except (KeyError, TypeError) as error:  # A later JAX may leave out a parameter.
                raise UnsupportedError(name) from error
        results = self._translated[key]
        if by_user:
            self._watch.check(equation, inputs, results, self._constants)
        return results

    def _primitive(self, equation: JaxprEqn, inputs: list[Variable]) -> list[Variable]:
        name, params = equation.primitive.name, equation.params
        shapes, result_shapes = _shapes_of(equation.invars), _shapes_of(equation.outvars)
        result_shape = result_shapes[0]
        dtype = dtype_of(equation.outvars[0].aval)

        if name == "broadcast_in_dim":
            return [self._with_new_axes(inputs[0], params["broadcast_dimensions"], result_shape)]
        if name in _WITHOUT_INPUTS:
            return [self._builder.constant(_WITHOUT_INPUTS[name](params, result_shape, dtype))]
        if name == "convert_element_type" and _has_dtype(equation.invars[0].aval, dtype):
            return inputs
        if name == "bitcast_convert_type" and shapes[0] != result_shape:
            raise UnsupportedError(f"{name} to another size")
        operation = elementwise.operation(name, dtype, params)
        if operation is not None:
            return [self._elementwise(name, operation, inputs)]

        if name not in arrays.ASSEMBLING:
            inputs = list(map(self._builder.expanded, inputs, shapes))
        known = [self._constants.get(variable) for variable in inputs]
        operation, cost = _operation_and_cost(name, params, shapes, result_shapes, dtype, known)
        if equation.primitive.multiple_results:
            return self._builder.add_step_with_several_results(
                operation, inputs, result_shapes, cost
            )
        selection = self._selection(name, params, inputs, shapes, result_shape, dtype)
        if selection is not None and selection.passes > 1:  # One `take` then does less work.
            operation, inputs = selection.operation(), [selection.source]
            cost = Cost(calls=4, elements=math.prod(result_shape))
        output = self._builder.add_step(operation, inputs, result_shape, cost)
        if selection is not None:
            self._selections[output] = selection
        return [output]

    def _with_new_axes(self, variable: Variable, axes: Sequence[int], shape: Shape) -> Variable:
        """Put a variable's axes at those `axes` of `shape`. The others get the length 1."""
        lengths = dict(zip(axes, self._builder.shapes[variable], strict=True))
        small_shape = tuple(lengths.get(axis, 1) for axis in range(len(shape)))
        return self._builder.reshaped(variable, small_shape)

    def _elementwise(self, name: str, operation: Operation, inputs: list[Variable]) -> Variable:
        if name == "select_n" and inputs[0] in self._constants:
            which, *cases = inputs
            choices = set(self._constants[which].ravel().tolist())
            if len(choices) == 1:  # Every element takes the same case.
                return cases[min(max(choices.pop(), 0), len(cases) - 1)]

        shapes = self._builder.shapes
        shape = _broadcast_shape({shapes[x] for x in inputs})
        if any(shapes[x] == shape and x not in self._constants for x in inputs):
            # That input gives the result its shape, so the constants need no axes of their own.
            inputs = [self._as_scalar_if_possible(x) for x in inputs]
        cost = Cost(calls=1, elements=math.prod(shape))
        return self._builder.add_step(operation, inputs, shape, cost)

    def _as_scalar_if_possible(self, variable: Variable) -> Variable:
        """Drop all axes of a constant of one element, since NumPy has a quicker loop for that."""
        value = self._constants.get(variable)
        if value is None or value.size != 1:
            return variable
        return self._builder.constant(value.reshape(()))

    def _selection(
        self,
        name: str,
        params: Mapping[str, Any],
        inputs: list[Variable],
        shapes: list[Shape],
        result_shape: Shape,
        dtype: np.dtype,
    ) -> Selection | None:
        """Return a primitive's result as a selection of one variable's entries, if it is one."""
        if name not in selections.PRIMITIVES or not selections.suits(math.prod(result_shape)):
            return None
        varying = [x for x in inputs if x not in self._constants]
        if not varying or not all(selections.suits(self._builder.sizes[x]) for x in varying):
            return None
        arguments: list[Selection | np.ndarray] = []
        for variable in inputs:
            if variable in self._constants:
                arguments.append(self._constants[variable])
            elif variable in self._selections:
                arguments.append(self._selections[variable])
            else:
                arguments.append(Selection.of(variable, self._builder.shapes[variable], dtype))
        rule = functools.partial(_RULES[name], shapes, result_shape, **params)
        return selections.result_of(name, rule, arguments)


def _needed_equations(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """Return the equations that the results depend on."""
    if jaxpr.effects:
        raise UnsupportedError("side effects")
    needed_ids = set(map(id, jaxpr.outvars))  # A `Literal` cannot be put in a set.
    equations = []
    for equation in reversed(jaxpr.eqns):
        if not needed_ids.isdisjoint(map(id, equation.outvars)):
            needed_ids.update(map(id, equation.invars))
            equations.append(equation)
    return equations[::-1]


def _key_of(equation: JaxprEqn, inputs: list[Variable]) -> Hashable:
    """Return a key that two equations share only if they have the same results."""
    params = equation.params
    fill_value = repr(params.get("fill_value"))  # as text, since 0.0 equals -0.0
    shapes = _shapes_of(equation.invars)
    return equation.primitive.name, *inputs, *params.items(), fill_value, *shapes


def _shapes_of(atoms: Sequence[Any]) -> list[Shape]:
    return [atom.aval.shape for atom in atoms]


def _has_dtype(aval: Any, dtype: np.dtype) -> bool:
    return bool(aval.dtype == dtype)


def _broadcast_shape(shapes: set[Shape]) -> Shape:
    with_axes = shapes - {()}
    if len(with_axes) == 1:  # This common case is spared NumPy's slow function.
        return with_axes.pop()
    return np.broadcast_shapes(*with_axes)


def _inputs_of_solve(params: Mapping[str, Any], inputs: list[Variable]) -> list[Variable]:
    """Return the arguments of the function `solve` of a `custom_linear_solve`.

    Its inputs are the constants of `matvec`, `vecmat`, `solve` and `transpose_solve`, and then the
    right-hand side.
    """
    counts = params["const_lengths"]
    first = counts.matvec + counts.vecmat
    return inputs[first : first + counts.solve] + inputs[sum(counts) :]


def _iota(params: Mapping[str, Any], shape: Shape, dtype: np.dtype) -> np.ndarray:
    return np.indices((*shape, 1), dtype, sparse=True)[params["dimension"]]


def _empty(params: Mapping[str, Any], shape: Shape, dtype: np.dtype) -> np.ndarray:
    return np.zeros((1,) * (len(shape) + 1), dtype)


def _platform_index(params: Mapping[str, Any], shape: Shape, dtype: np.dtype) -> np.ndarray:
    """Return the number of the first branch that is for the CPU, or for any platform."""
    suits_cpu = [not platforms or "cpu" in platforms for platforms in params["platforms"]]
    return np.array([suits_cpu.index(True)], dtype)


_WITHOUT_INPUTS = {"empty": _empty, "iota": _iota, "platform_index": _platform_index}


def _operation_and_cost(
    name: str,
    params: Mapping[str, Any],
    shapes: list[Shape],
    result_shapes: list[Shape],
    dtype: np.dtype,
    known: _Known,
) -> tuple[Operation, Cost]:
    """Translate a primitive that is not elementwise."""
    if name in _RULES:
        operation = _RULES[name](shapes, result_shapes[0], **params)
        if name == "scatter":
            indexing.check_single_writes(shapes, indices=known[1], **params)
        return operation, _cost_of_rule(name, params, shapes, result_shapes)
    if name == calls.primitive.name:
        request = params["request"]
        call = calls.DirectCall.of(request, dtype, shapes)
        return call, _KERNEL_COST._replace(native=request.sizes.work(request.name))
    if name == "scan":
        return _scan(params, known)
    if name == "while":
        return _while(params, known)
    if name == "cond":
        return _switch(params, known)
    raise UnsupportedError(name)


def _cost_of_rule(
    name: str, params: Mapping[str, Any], shapes: list[Shape], result_shapes: list[Shape]
) -> Cost:
    if name in arrays.VIEWS:
        return Cost(calls=1)
    read_or_written = sum(map(math.prod, shapes + result_shapes))
    cost = Cost(calls=3, elements=read_or_written / 2)
    if name == "dot_general":
        sizes = arrays.product_sizes(shapes, params["dimension_numbers"])
        by_blas = arrays.LARGE_PRODUCT + sizes.multiplications / _BLAS_SPEEDUP
        cost += Cost(calls=5, elements=sizes.matrices * min(sizes.multiplications, by_blas))
    return cost


def _scan(params: Mapping[str, Any], known: _Known) -> tuple[Operation, Cost]:
    body, length = params["jaxpr"], params["length"]
    constant_count, carry_count = loops.scan_sizes(params)

    if length == 0:
        no_rows = [np.empty((0, *x.shape, 1), dtype_of(x)) for x in body.out_avals[carry_count:]]
        carry = slice(constant_count, constant_count + carry_count)
        return lambda *arguments: [*arguments[carry], *no_rows], Cost()

    plan = translate(body, known[:constant_count])
    cost_of_a_step = plan.cost + Cost(calls=2 + len(body.out_avals))
    scan = control_flow.Scan(plan, constant_count, carry_count, length, params["reverse"])
    return scan, cost_of_a_step * length


def _while(params: Mapping[str, Any], known: _Known) -> tuple[Operation, Cost]:
    test_constant_count, body_constant_count = params["cond_nconsts"], params["body_nconsts"]
    test = translate(params["cond_jaxpr"], known[:test_constant_count])
    body = translate(params["body_jaxpr"], known[test_constant_count:][:body_constant_count])
    # A loop whose test only reads a flag stands for a branch, or for a second attempt.
    iterations = _ASSUMED_ITERATIONS if params["cond_jaxpr"].eqns else 1
    loop = control_flow.While(test, body, test_constant_count, body_constant_count)
    return loop, (test.cost + body.cost) * iterations


def _switch(params: Mapping[str, Any], known: _Known) -> tuple[Operation, Cost]:
    known_operands = known[1:]  # The first argument is the index of the branch.
    branches = tuple(translate(branch, known_operands) for branch in params["branches"])
    return control_flow.Switch(branches), sum((branch.cost for branch in branches), Cost())
