"""Counting what a compiled program would ask of a GPU, from the text of its optimised HLO.

A *launch* is any instruction that is not mere bookkeeping: a fused kernel, a library call, a copy,
or the filling of an array. A *wait* is a point where the host must read a value from the device
before it can launch more.

- A loop of known length counts its body once for each turn.
- A loop of unknown length, such as a search, counts its body once. Those launches are also added
  up apart, as the launches of a *step*. The loop's test counts as one wait, and as no launch.
- A conditional counts all of its branches, and one wait.
"""

import collections
import re
from typing import NamedTuple

from jssm.kalman.native import library

# These only name arrays, or order the work.
BOOKKEEPING = {"add-dependency", "bitcast", "constant", "get-tuple-element", "parameter", "tuple"}
# A custom call whose target holds one of these words runs on the host: Python, jssm's native
# kernel, LAPACK, or a solver that JAX shares between the host and the device.
HOST_TARGETS = "callback", library.TARGET, "lapack", "hybrid"
HOST_OPERATIONS = {"infeed", "outfeed", "recv", "send"}

_OPEN_ENDED = "loop of unknown length"

_COMPUTATION = re.compile(r"(?P<entry>ENTRY )?%(?P<name>\S+) \(.*\{")
# An operation is the first word after the result's shape that is followed by its operands.
_INSTRUCTION = re.compile(r"\s+(ROOT )?%\S+ = .*? (?P<operation>[a-z][a-z0-9-]*)\((?P<details>.*)")
_TURNS = re.compile(r'"known_trip_count":\s*\{"n":\s*"(\d+)"')
_TARGET = re.compile(r'custom_call_target="([^"]*)"')


class Instruction(NamedTuple):
    operation: str
    details: str  # the operands and attributes

    @property
    def label(self):
        """The operation, or the target of a custom call."""
        if self.operation == "custom-call":
            return _TARGET.search(self.details)[1]
        return self.operation

    def callees(self, *attributes):
        """Return the computations that these attributes name, singly or in braces."""
        pattern = rf"\b(?:{'|'.join(attributes)})=(\{{[^}}]*\}}|%[^,\s]+)"
        return re.findall(r"%([^,\s}]+)", " ".join(re.findall(pattern, self.details)))


class Block(NamedTuple):
    """A stretch of a program that is counted `turns` times: its top, a loop's body or a branch."""

    title: str
    turns: int
    own_launches: collections.Counter  # in one turn, by label, without those of `inner`
    own_waits: int
    inner: list["Block"]

    @property
    def launches(self):
        of_inner = sum(block.launches for block in self.inner)
        return self.turns * (self.own_launches.total() + of_inner)

    @property
    def step_launches(self):
        """Those of its launches that lie in loops of unknown length."""
        if self.title == _OPEN_ENDED:
            return self.launches
        return self.turns * sum(block.step_launches for block in self.inner)

    @property
    def waits(self):
        return self.turns * (self.own_waits + sum(block.waits for block in self.inner))

    def outline(self):
        """Return lines that show where the launches are."""
        kinds = ", ".join(f"{count} {label}" for label, count in self.own_launches.most_common())
        lines = [f"{self.title}: {self.launches:,} launches. Its own, each time: {kinds or 'none'}"]
        return lines + [f"  {line}" for block in self.inner for line in block.outline()]


class Module:
    """The computations of a compiled program, from `jax.stages.Compiled.as_text()`."""

    def __init__(self, text):
        self._computations, self._entry = {}, None
        for line in text.splitlines():
            if heading := _COMPUTATION.fullmatch(line):
                instructions = self._computations[heading["name"]] = []
                if heading["entry"]:
                    self._entry = heading["name"]
            elif parts := _INSTRUCTION.fullmatch(line):
                instructions.append(Instruction(parts["operation"], parts["details"]))
        if not self._computations.get(self._entry):
            raise ValueError("The text has no ENTRY computation. Has XLA changed its format?")

    def count(self):
        """Return the block of the whole program."""
        return self._block(self._entry, "program")

    def host_calls(self):
        """Return the names of whatever would leave the device, anywhere in the program."""
        labels = {one.label for each in self._computations.values() for one in each}
        return sorted(
            label
            for label in labels
            if label in HOST_OPERATIONS or any(word in label for word in HOST_TARGETS)
        )

    def _block(self, name, title, turns=1):
        launches, waits, inner = collections.Counter(), 0, []
        for instruction in self._computations[name]:
            operation = instruction.operation
            if operation == "while":
                (body,) = instruction.callees("body")
                if known := _TURNS.search(instruction.details):
                    inner.append(self._block(body, f"loop of {known[1]}", int(known[1])))
                else:
                    inner.append(self._block(body, _OPEN_ENDED))
                    waits += 1
            elif operation == "conditional":
                attributes = "branch_computations", "true_computation", "false_computation"
                inner += [self._block(each, "branch") for each in instruction.callees(*attributes)]
                waits += 1
            elif operation == "call":
                (callee,) = instruction.callees("to_apply")
                inner.append(self._block(callee, "call"))
            # Work that runs in the background has a "-start" and a "-done", and is counted once.
            elif operation not in BOOKKEEPING and not operation.endswith("-done"):
                launches[instruction.label] += 1
        return Block(title, turns, launches, waits, inner)
