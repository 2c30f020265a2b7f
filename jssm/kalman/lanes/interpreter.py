"""Evaluating the jaxpr of one series for many, with the series on the last axis of each array.

Every operation of a step then runs along the series, where it has no branch and no stride.
`jax.vmap` cannot do that: it moves the series of a scan's carry to the front.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var, jaxprs_in_params

from jssm.kalman import loops
from jssm.kalman.lanes import rules
from jssm.kalman.lanes.dialects import Dialect, Loop
from jssm.kalman.lanes.packing import Packed, Packing
from jssm.kalman.lanes.rules import Value
from jssm.kalman.lanes.stages import mark

_CALLS = {"closed_call", "custom_jvp_call", "jit", "remat2"}
# An output of a step is packed with the others if it has at most so many numbers. XLA can drop a
# larger one, which stays apart, if nobody reads it.
_SMALL_OUTPUT = 32


@dataclasses.dataclass(frozen=True)
class Interpreter:
    """Evaluates jaxprs for a number of lanes."""

    lanes: int
    dialect: Dialect

    def run(self, function: Any, arguments: Sequence[Value]) -> list[Value]:
        """Return the results of a jaxpr, closed or not."""
        jaxpr: Jaxpr = getattr(function, "jaxpr", function)
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for var, constant in zip(jaxpr.constvars, getattr(function, "consts", ()), strict=True):
            values[var] = Value(constant, False)

        def read(atom: Var | Literal) -> Value:
            return Value(atom.val, False) if isinstance(atom, Literal) else values[atom]

        for equation in _with_whole_stages(jaxpr.eqns):
            results = self._results(equation, list(map(read, equation.invars)))
            values.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _results(self, equation: JaxprEqn, operands: Sequence[Value]) -> list[Value]:
        name = equation.primitive.name
        if name in _CALLS:
            return self.run(_callee(equation), operands)
        if name == "scan":
            return self._scan(equation, operands)
        if equation.primitive is mark:
            stored = iter(self.dialect.stored([x.array for x in operands if x.has_lanes]))
            return [Value(next(stored), True) if x.has_lanes else x for x in operands]
        if not any(operand.has_lanes for operand in operands):
            return [Value(x, False) for x in rules.bind(equation, *(x.array for x in operands))]
        if name == "reduce_sum":
            return [Value(self.dialect.summed(operands[0].array, equation.params["axes"]), True)]
        if name == "concatenate":
            parts = [operand.in_lanes(self.lanes) for operand in operands]
            return [Value(self.dialect.concatenated(parts, equation.params["dimension"]), True)]
        return [Value(x, True) for x in rules.apply(equation, operands, self.lanes)]

    def _scan(self, equation: JaxprEqn, operands: Sequence[Value]) -> list[Value]:
        body, length = equation.params["jaxpr"], equation.params["length"]
        constant_count, carry_count = loops.scan_sizes(equation.params)
        constants, first, scanned = _split(operands, constant_count, carry_count)
        flags = _scan_flags(equation, [operand.has_lanes for operand in operands])
        carried, stacked = self._packings(body.out_avals, flags, carry_count)

        def step(carry: Packed, rows: list[Array]) -> tuple[Packed, Packed]:
            own_carry = map(Value, carried.unpack(carry), flags)
            own_rows = self._in_order(map(Value, rows, [x.has_lanes for x in scanned]))
            results = self._widened(self.run(body, [*constants, *own_carry, *own_rows]), flags)
            arrays = [result.array for result in results]
            return carried.pack(arrays[:carry_count]), stacked.pack(arrays[carry_count:])

        constants, first = self._in_order(constants), self._widened(first, flags)
        stages = sum(x.primitive is mark for x in _with_whole_stages(body.jaxpr.eqns))
        loop = Loop(length, len(list(equations(body.jaxpr))), stages)
        last, stacks = loops.scan(
            step,
            carried.pack([x.array for x in self._in_order(first)]),
            [x.array for x in self._in_order(scanned)],
            length=length,
            reverse=equation.params["reverse"],
            unroll=self.dialect.steps_in_a_turn(loop),
        )
        return list(map(Value, [*carried.unpack(last), *stacked.unpack(stacks)], flags))

    def _packings(
        self, types: Sequence[ShapedArray], flags: Sequence[bool], carry_count: int
    ) -> tuple[Packing, Packing]:
        """Return the packings of a scan's carry and of its outputs."""
        wanted = [
            self.dialect.packs_loops and flag and (i < carry_count or own.size <= _SMALL_OUTPUT)
            for i, (own, flag) in enumerate(zip(types, flags, strict=True))
        ]
        carry, outputs = slice(carry_count), slice(carry_count, None)
        return Packing.of(types[carry], wanted[carry]), Packing.of(types[outputs], wanted[outputs])

    def _widened(self, values: Sequence[Value], flags: Sequence[bool]) -> list[Value]:
        """Give lanes to the values that are flagged."""
        pairs = zip(values, flags, strict=False)
        return [Value(x.in_lanes(self.lanes), True) if flag else x for x, flag in pairs]

    def _in_order(self, values: Iterable[Value]) -> list[Value]:
        return [Value(self.dialect.in_order(x.array), True) if x.has_lanes else x for x in values]


def _split(values: Sequence[Value], first: int, second: int) -> list[Sequence[Value]]:
    """Return so many values, so many more, and the rest."""
    return [values[:first], values[first : first + second], values[first + second :]]


def equations(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Yield the equations of a jaxpr, and of all those within it."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def _with_whole_stages(given: Sequence[JaxprEqn]) -> list[JaxprEqn]:
    """Return the equations with one mark for each stage, which takes all its arrays."""
    merged: list[JaxprEqn] = []
    for equation in given:
        if merged and equation.primitive is mark and (last := merged[-1]).primitive is mark:
            reads_last = any(var is equation.invars[0] for var in last.outvars)
            if not reads_last:
                invars, outvars = last.invars + equation.invars, last.outvars + equation.outvars
                merged[-1] = last.replace(invars=invars, outvars=outvars)
                continue
        merged.append(equation)
    return merged


def _callee(equation: JaxprEqn) -> Any:
    return equation.params.get("jaxpr") or equation.params["call_jaxpr"]


def _flags(function: Any, of_arguments: Sequence[bool]) -> list[bool]:
    """Tell which results of a jaxpr differ among the lanes, given which arguments do."""
    jaxpr: Jaxpr = getattr(function, "jaxpr", function)
    differing = {id(var) for var, flag in zip(jaxpr.invars, of_arguments, strict=True) if flag}
    for equation in jaxpr.eqns:
        of_operands = [id(atom) in differing for atom in equation.invars]
        if not any(of_operands):
            continue
        if equation.primitive.name in _CALLS:
            flags = _flags(_callee(equation), of_operands)
        elif equation.primitive.name == "scan":
            flags = _scan_flags(equation, of_operands)
        else:
            flags = [True] * len(equation.outvars)
        differing.update(id(var) for var, flag in zip(equation.outvars, flags, strict=True) if flag)
    return [id(atom) in differing for atom in jaxpr.outvars]


def _scan_flags(equation: JaxprEqn, of_operands: Sequence[bool]) -> list[bool]:
    """Do as `_flags` does for a scan, whose carry differs if it does so at any step."""
    constant_count, carry_count = loops.scan_sizes(equation.params)
    carry, of_arguments = slice(constant_count, constant_count + carry_count), list(of_operands)
    while True:
        of_results = _flags(equation.params["jaxpr"], of_arguments)
        of_carry = [a or b for a, b in zip(of_arguments[carry], of_results, strict=False)]
        if of_carry == of_arguments[carry]:
            return of_carry + of_results[carry_count:]
        of_arguments[carry] = of_carry
