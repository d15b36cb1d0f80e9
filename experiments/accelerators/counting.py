"""Reading a compiled program's text: what one step launches, and how often the host waits in it."""

import re
from typing import NamedTuple

from jax_smoo._compiling.pacing import STEP

# These launch nothing: they name, alias or prefetch an array.
NO_WORK = re.compile(
    r"parameter|constant|(get-)?tuple(-element)?|bitcast|reshape|after-all|opt-barrier"
    r"|(copy|slice)-(start|done)"
)
COMMUNICATION = re.compile(r"all-(reduce|gather|to-all)|collective-|reduce-scatter|send|recv")


class Instruction(NamedTuple):
    opcode: str
    text: str

    @property
    def is_in_a_step(self) -> bool:
        return bool(re.search(rf'op_name="[^"]*\b{STEP}\b', self.text))

    @property
    def bodies(self) -> list[str]:
        """Of a loop, or of a branch."""
        named = r"(?:body|branch_computations|true_computation|false_computation)=(\{.*?\}|\S+)"
        return re.findall(r"%([\w.-]+)", " ".join(re.findall(named, self.text)))

    @property
    def waits(self) -> bool:
        """Whether a GPU's host reads a value back for it."""
        is_open_ended = self.opcode == "while" and "known_trip_count" not in self.text
        return is_open_ended or self.opcode == "conditional"


class Count(NamedTuple):
    """The body of a loop or branch within the step counts once, as does a loop's wait."""

    operations: int
    waits: int
    communications: int


def computations(text: str) -> dict[str, list[Instruction]]:
    found = {}
    for name, body in re.findall(r"^(?:ENTRY )?%(\S+) [^\n]*\{\n(.*?)^\}", text, re.M | re.S):
        opcodes = (re.search(r"[\]})] ([a-z][\w-]*)\(", line) for line in body.splitlines())
        instructions = (Instruction(match[1], match.string) for match in opcodes if match)
        found[name] = [x for x in instructions if not NO_WORK.fullmatch(x.opcode)]
    return found


def of_a_step(text: str) -> Count:
    """One turn of the innermost loop around what the scope `STEP` names."""
    parts = computations(text)

    def within(instruction: Instruction) -> list[Instruction]:
        direct = [inner for name in instruction.bodies for inner in parts[name]]
        return direct + [deeper for inner in direct for deeper in within(inner)]

    def holds_steps(instruction: Instruction) -> bool:
        is_loop = instruction.opcode == "while" and not instruction.is_in_a_step
        return is_loop and any(inner.is_in_a_step for inner in within(instruction))

    loops = [x for part in parts.values() for x in part if holds_steps(x)]
    (loop,) = (x for x in loops if not any(map(holds_steps, within(x))))
    body = within(loop)
    return Count(
        operations=len(body),
        waits=sum(instruction.waits for instruction in (loop, *body)),
        communications=sum(bool(COMMUNICATION.match(x.opcode)) for x in body),
    )
