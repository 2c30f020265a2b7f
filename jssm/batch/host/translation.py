"""From a jaxpr to a `Plan`.

On the way, calls are inlined, constants are folded, an operation that is repeated is done once,
and a broadcast is put off until something needs the whole array.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
from jax.dtypes import float0
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jssm.batch.host import arrays, control_flow, elementwise, indexing, selections, support
from jssm.batch.host.arrays import Shape
from jssm.batch.host.plan import Cost, Operation, Plan, Step
from jssm.batch.host.rounding import RoundingWatch
from jssm.batch.host.selections import Selection
from jssm.batch.host.support import UnsupportedError, dtype_of
from jssm.kalman import users_code
from jssm.kalman.native import calls, twin

_UNCHANGED = {"copy", "name", "optimization_barrier", "stop_gradient"}
_CALLS = {"custom_jvp_call", "custom_vjp_call", "jit", "remat2"}
_RULES = arrays.RULES | indexing.RULES
# How often the body of a while loop is taken to run.
_TRIPS = 6


def translate(closed: ClosedJaxpr, known: Sequence[np.ndarray | None] = ()) -> Plan:
    """Return the plan of a traced function of one series, or raise `UnsupportedError`.

    `known` holds the values of those of its first arguments that are constant, and else None.
    """
    builder = _Builder()
    arguments = [builder.variable(aval.shape) for aval in closed.in_avals]
    given = [
        argument if value is None else builder.constant(value)
        for argument, value in itertools.zip_longest(arguments, known)
    ]
    with np.errstate(all="ignore"):
        results = builder.inline(closed, given)
        results = list(map(builder.whole, results, (aval.shape for aval in closed.out_avals)))
    return Plan.of(arguments, builder.constants, builder.steps, results, builder.sizes)


class _Builder:
    """Collects steps. A variable is a number, and may be smaller than the array it stands for."""

    def __init__(self) -> None:
        self.shapes: list[Shape] = []
        self.sizes: list[float] = []
        self.constants: dict[int, np.ndarray] = {}
        self.steps: list[Step] = []
        self._selections: dict[int, Selection] = {}
        self._known: dict[Hashable, Any] = {}
        self._watch = RoundingWatch()

    def variable(self, shape: Shape, size: float | None = None) -> int:
        self.shapes.append(shape)
        self.sizes.append(math.prod(shape) if size is None else size)
        return len(self.shapes) - 1

    def constant(self, value: np.ndarray) -> int:
        key = (value.shape, value.dtype, value.tobytes() if value.size < 64 else len(self.shapes))
        if key not in self._known:
            self._known[key] = self.variable(value.shape[:-1])
            self.constants[self._known[key]] = value
        return self._known[key]

    def emit(
        self, operation: Operation, inputs: Sequence[int], shape: Shape, cost: Cost | None = None
    ) -> int:
        """Return the variable that holds an operation's result."""
        if all(x in self.constants for x in inputs):
            return self.constant(operation(*(self.constants[x] for x in inputs)))
        cost, output = cost or Cost(1, math.prod(shape)), self.variable(shape)
        self.steps.append(Step(operation, tuple(inputs), output, cost))
        return output

    def emit_all(
        self, operation: Operation, inputs: Sequence[int], shapes: list[Shape], cost: Cost
    ) -> list[int]:
        """The same, for an operation that returns a list."""
        if all(x in self.constants for x in inputs):
            return list(map(self.constant, operation(*(self.constants[x] for x in inputs))))
        both = self.variable((), sum(map(math.prod, shapes)) + cost.held)
        self.steps.append(Step(operation, tuple(inputs), both, cost))
        return [self.emit(operator.itemgetter(i), [both], s, Cost()) for i, s in enumerate(shapes)]

    def whole(self, x: int, shape: Shape) -> int:
        """Return a variable that has the whole shape."""
        if self.shapes[x] != shape and (x, shape) not in self._known:
            self._known[x, shape] = self.emit(
                arrays.expanded(shape), [x], shape, Cost(2, math.prod(shape))
            )
        return x if self.shapes[x] == shape else self._known[x, shape]

    def inline(self, function: Any, arguments: Sequence[int], by_user: bool = False) -> list[int]:
        """Add the steps of a jaxpr, closed or not, and return its results."""
        jaxpr, values = getattr(function, "jaxpr", function), getattr(function, "consts", ())
        names: dict[Any, int] = dict(zip(jaxpr.invars, arguments, strict=True))

        def given(value: Any, aval: Any) -> int:
            dtype = dtype_of(aval)
            value = np.zeros(aval.shape) if aval.dtype == float0 else value
            return self.constant(np.asarray(value, dtype)[..., None])

        def read(atom: Any) -> int:
            return given(atom.val, atom.aval) if isinstance(atom, Literal) else names[atom]

        names |= {x: given(value, x.aval) for x, value in zip(jaxpr.constvars, values, strict=True)}
        for equation in _needed(jaxpr):
            support.check(equation)
            inputs = list(map(read, equation.invars))
            results = self._equation(equation, inputs, by_user or users_code.is_marked(equation))
            names.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _equation(self, equation: Any, inputs: list[int], by_user: bool) -> list[int]:
        name, params = equation.primitive.name, equation.params
        if name in _UNCHANGED:
            return inputs
        if name in _CALLS:
            return self.inline(params.get("jaxpr") or params["call_jaxpr"], inputs, by_user)
        if equation.primitive is twin.primitive:
            return self.inline(twin.native_body(equation), inputs, by_user)
        if name == "custom_linear_solve":
            counts = params["const_lengths"]
            own = inputs[counts.matvec + counts.vecmat :][: counts.solve]
            return self.inline(params["jaxprs"].solve, own + inputs[sum(counts) :], by_user)
        if name == "cond" and inputs[0] in self.constants:
            taken = control_flow.branch_taken(self.constants[inputs[0]], len(params["branches"]))
            return self.inline(params["branches"][taken.item()], inputs[1:], by_user)
        # A fill value goes in as text, since 0.0 equals -0.0.
        key = name, *inputs, *params.items(), repr(params.get("fill_value"))
        key += tuple(x.aval.shape for x in equation.invars)
        if key not in self._known:
            try:
                self._known[key] = self._primitive(equation, inputs)
            except (KeyError, TypeError) as error:  # A later JAX may leave out a parameter.
                raise UnsupportedError(name) from error
        if by_user:
            self._watch.note(equation, inputs, self._known[key], self.constants)
        return self._known[key]

    def _primitive(self, equation: Any, inputs: list[int]) -> list[int]:
        name, params = equation.primitive.name, equation.params
        shapes, results = ([x.aval.shape for x in xs] for xs in (equation.invars, equation.outvars))
        result, dtype = results[0], dtype_of(equation.outvars[0].aval)
        if name == "broadcast_in_dim":
            own = dict(zip(params["broadcast_dimensions"], self.shapes[inputs[0]], strict=True))
            return [self._reshaped(inputs[0], tuple(own.get(i, 1) for i in range(len(result))))]
        if name == "iota":
            return [self.constant(np.indices((*result, 1), dtype, True)[params["dimension"]])]
        if name == "empty":
            return [self.constant(np.zeros((1,) * (len(result) + 1), dtype))]
        if name == "platform_index":
            fits = (i for i, names in enumerate(params["platforms"]) if not names or "cpu" in names)
            return [self.constant(np.array([next(fits)], dtype))]
        if name == "convert_element_type" and equation.invars[0].aval.dtype == dtype:
            return inputs
        if name == "bitcast_convert_type" and shapes[0] != result:
            raise UnsupportedError(f"{name} to another size")
        if operation := elementwise.operation(name, dtype, params):
            return [self._elementwise(name, operation, inputs)]
        if name not in arrays.ASSEMBLING:
            inputs = list(map(self.whole, inputs, shapes))
        cost = (
            Cost(1) if name in arrays.VIEWS else Cost(3, sum(map(math.prod, shapes + results)) / 2)
        )
        if name in _RULES:
            rule = functools.partial(_RULES[name], shapes, result, **params)
            operation = rule()
            if name == "scatter":
                indexing.check_single_writes(shapes, self.constants.get(inputs[1]), **params)
            if name == "dot_general":
                count, *sizes = arrays.product_sizes(shapes, params["dimension_numbers"])
                each = math.prod(sizes)
                cost += Cost(5, count * min(each, arrays.LARGE_PRODUCT + each / 16))
        elif name == "ffi_call":
            named = dict(params["attributes"])
            operation = calls.DirectCall.of(
                named.pop("name"), calls.Sizes(**named), dtype, shapes, results
            )
            cost = Cost(50)
        else:
            operation, cost = _control_flow(name, params, list(map(self.constants.get, inputs)))
        if equation.primitive.multiple_results:
            return self.emit_all(operation, inputs, results, cost)
        selection = None
        if name in selections.PRIMITIVES and 0 < math.prod(result) <= selections.LARGEST:
            selection = self._selection(name, rule, inputs, dtype)
        if selection and selection.passes > 1:
            operation, inputs = selection.operation(), [selection.source]
            cost = Cost(4, math.prod(result))
        output = self.emit(operation, inputs, result, cost)
        if selection:
            self._selections[output] = selection
        return [output]

    def _selection(
        self, name: str, rule: Callable[..., Operation], inputs: list[int], dtype: np.dtype
    ) -> Selection | None:
        moving = [x for x in inputs if x not in self.constants]
        if not moving or not all(0 < self.sizes[x] <= selections.LARGEST for x in moving):
            return None
        own = {x: self._selections.get(x) or Selection.of(x, self.shapes[x], dtype) for x in moving}
        return selections.after(name, rule, [own.get(x) or self.constants[x] for x in inputs])

    def _reshaped(self, x: int, shape: Shape) -> int:
        return (
            x
            if self.shapes[x] == shape
            else self.emit(arrays.reshaped(shape), [x], shape, Cost(0.5))
        )

    def _elementwise(self, name: str, operation: Operation, inputs: list[int]) -> int:
        if name == "select_n" and inputs[0] in self.constants:
            cases = set(self.constants[inputs[0]].ravel().tolist())
            if len(cases) == 1:
                return inputs[1 + min(max(cases.pop(), 0), len(inputs) - 2)]
        own = [self.shapes[x] for x in inputs if self.shapes[x]]
        shape = own[0] if len(set(own)) == 1 else np.broadcast_shapes(*own)
        varying = {self.shapes[x] for x in inputs if x not in self.constants}
        if shape in varying:  # NumPy has a quicker loop for an argument with no axes.
            inputs = [
                self.constant(self.constants[x].reshape(()))
                if x in self.constants and self.constants[x].size == 1
                else x
                for x in inputs
            ]
        return self.emit(operation, inputs, shape)


def _control_flow(
    name: str, params: dict[str, Any], known: list[np.ndarray | None]
) -> tuple[Operation, Cost]:
    if name == "scan":
        body, length = params["jaxpr"], params["length"]
        if "ft_in" in params:  # JAX 0.12
            counts = tuple(map(len, params["ft_in"].unpack()))[:2]
        else:
            counts = params["num_consts"], params["num_carry"]
        if length == 0:
            empty = [np.empty((0, *x.shape, 1), dtype_of(x)) for x in body.out_avals[counts[1] :]]
            return lambda *given: [*given[counts[0] : sum(counts)], *empty], Cost()
        plan = translate(body, known[: counts[0]])
        cost = (plan.cost + Cost(2 + len(body.out_avals))) * length
        return control_flow.Scan(plan, counts[0], counts[1], length, params["reverse"]), cost
    if name == "while":
        of_test, of_body = params["cond_nconsts"], params["body_nconsts"]
        test = translate(params["cond_jaxpr"], known[:of_test])
        plan = translate(params["body_jaxpr"], known[of_test : of_test + of_body])
        # A loop that only reads a flag stands for a branch, or for a second attempt.
        trips = _TRIPS if params["cond_jaxpr"].eqns else 1
        return control_flow.While(test, plan, of_test, of_body), (test.cost + plan.cost) * trips
    if name == "cond":
        branches = tuple(translate(branch, known[1:]) for branch in params["branches"])
        return control_flow.Switch(branches), sum((plan.cost for plan in branches), Cost())
    raise UnsupportedError(name)


def _needed(jaxpr: Jaxpr) -> list[JaxprEqn]:
    """Return the equations that the results depend on."""
    if jaxpr.effects:
        raise UnsupportedError("side effects")
    live, kept = set(map(id, jaxpr.outvars)), []
    for equation in reversed(jaxpr.eqns):
        if not live.isdisjoint(map(id, equation.outvars)):
            live.update(map(id, equation.invars))
            kept.append(equation)
    return kept[::-1]
