"""Run one warp of nvcc's PTX on the host, and count what it does.

This knows the instructions of the paper's kernel and no more. Device addresses are the host's own.
Lanes that branch apart run in turn, the earliest in the program first, and so join again.
"""

import collections
import ctypes
import operator
import re

import numpy as np

WARP, SECTOR, BANKS = 32, 32, 32
ALL = (1 << WARP) - 1
LANES = np.arange(WARP, dtype=np.uint32)
KINDS = {"b": "u", "u": "u", "s": "i", "f": "f"}
# Each of these becomes several float64 instructions, as counted in ptxas 13.0's code for sm_80.
SEVERAL = {"div": 8, "rcp": 5, "sqrt": 8, "rsqrt": 5}
NOT_ARITHMETIC = ("ld", "st", "mov", "selp")
COMPARISONS = {name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")}
OPERATIONS = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "mad": lambda a, b, c: a * b + c,
    "fma": lambda a, b, c: a.astype(np.longdouble) * b + c,
    "div": lambda a, b: a / b if a.dtype.kind == "f" else (a - np.fmod(a, b)) // b,
    "rcp": lambda a: 1 / a,
    "sqrt": np.sqrt,
    "rsqrt": lambda a: 1 / np.sqrt(a),
    "abs": np.abs,
    "neg": np.negative,
    "min": np.fmin,
    "max": np.fmax,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "not": np.invert,
    "popc": np.bitwise_count,
    "mov": lambda a: a,
    "cvta": lambda a: a,
}

Instruction = collections.namedtuple("Instruction", "guard name modifiers operands")


def parse(text, kernel):
    """The instructions of the kernel whose name holds this word, and where its labels are."""
    body = re.search(rf"\.entry \w*{kernel}.*?\n{{\n(.*?)\n}}\n", text, re.DOTALL)[1]
    body = re.sub(r"//.*|\.(reg|pragma)[^;]*;", "", body)
    instructions, labels = [], {}
    statement = r"(\$\w+):|(?:@(!?%\w+)\s+)?([a-z][\w.]*)([^;]*);"
    for label, guard, opcode, rest in re.findall(statement, body):
        if label:
            labels[label] = len(instructions)
            continue
        name, *modifiers = opcode.split(".")
        operands = re.findall(r"{[^}]*}|[^,\s]+", rest)
        instructions.append(Instruction(guard, name, modifiers, operands))
    return instructions, labels


def dtype_of(name):
    return np.dtype(bool if name == "pred" else f"{KINDS[name[0]]}{int(name[1:]) // 8}")


def as_flags(lanes):
    return (lanes >> LANES.astype(np.int64) & 1).astype(bool)


def as_bits(flags):
    return int(np.packbits(flags, bitorder="little").view(np.uint32)[0])


class Warp:
    """`counts` has the instructions issued, those of float64, and the use of each memory."""

    def __init__(self, program, parameters, shared_bytes):
        self.instructions, self.labels = program
        self.counts = collections.Counter()
        self._registers = {"%tid.x": LANES, "%ctaid.x": 0 * LANES}
        self._spaces = {
            "param": np.frombuffer(parameters, np.uint8),
            "shared": np.full(shared_bytes, 255, np.uint8),  # NaN, until it is written
        }
        self._steps = [self._compile(instruction) for instruction in self.instructions]

    def run(self):
        """Until every lane has returned."""
        waiting, blocked = {0: ALL}, set()  # the lanes at each place
        with np.errstate(all="ignore"):
            while waiting:
                place = min(waiting.keys() - blocked)
                moves = self._run_from(place, waiting.pop(place), waiting)
                for target, lanes, is_blocked in moves:
                    if lanes:
                        waiting[target] = waiting.get(target, 0) | lanes
                        (blocked.add if is_blocked else blocked.discard)(target)

    def _run_from(self, place, lanes, waiting):
        """Until the lanes branch, must wait, or catch others up. Says where they then are."""
        active, start = as_flags(lanes), place
        while place == start or place not in waiting:
            guard, name, modifiers, operands = self.instructions[place]
            if name in ("shfl", "vote", "bar"):
                masks = self._operand(operands[-1], np.dtype("u4"))
                ready = as_bits(active & (masks & np.uint32(ALL & ~lanes) == 0))
                if ready != lanes:
                    self._steps[place](as_flags(ready))
                    return [(place, lanes & ~ready, True), (place + 1, ready, False)]
            self.counts["instructions"] += 1
            if "f64" in modifiers and name not in NOT_ARITHMETIC:
                self.counts["float64"] += SEVERAL.get(name, 1)
            if name == "ret":
                return []
            chosen = active
            if guard:
                chosen = active & (self._registers[guard.lstrip("!")] != guard.startswith("!"))
            if name == "bra":
                taken = as_bits(chosen)
                return [
                    (self.labels[operands[0]], taken, False),
                    (place + 1, lanes & ~taken, False),
                ]
            self._steps[place](chosen)
            place += 1
        return [(place, lanes, False)]

    def _operand(self, text, dtype):
        """A register's own array, or a constant."""
        if text.startswith("%"):
            return self._registers.setdefault(text, np.zeros(WARP, dtype)).view(dtype)
        if text[:2] in ("0d", "0f"):
            return np.full(WARP, int(text[2:], 16), f"u{dtype.itemsize}").view(dtype)
        number = 0 if text.startswith("_Z") else int(text.rstrip("U"), 0)  # a symbol starts a space
        return np.full(WARP, number % 2**64, np.uint64).astype(dtype)

    def _compile(self, instruction):
        """A function of the active lanes' flags that carries it out."""
        _, name, modifiers, operands = instruction
        if name in ("bra", "ret", "bar"):
            return lambda active: None
        if name in ("ld", "st", "atom"):
            return self._compile_access(instruction)
        if "{" in "".join(operands):
            return self._compile_halves(*operands)
        function, result_type, types = _meaning(name, modifiers)
        result = self._operand(operands[0].partition("|")[0], result_type)
        inputs = [self._operand(*pair) for pair in zip(operands[1:], types, strict=False)]
        return lambda active: np.copyto(result, function(*inputs), "unsafe", active)

    def _compile_halves(self, target, source):
        """A move between a 64-bit register and two of 32 bits."""
        pair, whole = (target, source) if "{" in target else (source, target)
        halves = [self._operand(name, np.dtype("u4")) for name in re.findall(r"[^{},\s]+", pair)]
        parts = self._operand(whole, np.dtype("u8")).view(np.uint32).reshape(WARP, 2).T
        moves = list(zip(*((halves, parts) if "{" in target else (parts, halves)), strict=True))
        return lambda active: [np.copyto(to, given, where=active) for to, given in moves]

    def _compile_access(self, instruction):
        _, name, modifiers, operands = instruction
        space, dtype = modifiers[0], dtype_of(modifiers[-1])
        address, data = operands[:2] if name == "st" else operands[1::-1]
        base, _, offset = address.strip("[]").partition("+")
        bases = self._operand(base, np.dtype("u4" if space == "shared" else "u8"))
        # A register may be wider than what is loaded into it.
        registers = [
            self._operand(text, _widened(dtype, text)) for text in re.findall(r"[^{},\s]+", data)
        ]

        def access(active):
            addresses = bases[active].astype(np.int64) + int(offset or 0)
            if space == "shared":
                addresses %= 2**32
            memory, places = self._locate(space, addresses, dtype)
            if name == "atom":  # the kernel's only one adds 1
                for lane, at in zip(LANES[active], places, strict=True):
                    registers[0][lane] = memory[at]
                    memory[at] += 1
            elif name == "st":
                memory[places] = registers[0][active]
            else:
                for step, register in enumerate(registers):
                    register[active] = memory[places + step]

        return access

    def _locate(self, space, addresses, dtype):
        """An array that holds the addresses, and their places in it. Counts the traffic."""
        assert not (addresses % dtype.itemsize).any(), "a misaligned address"
        if space == "global":  # with no cache: every instruction moves each sector that it touches
            self.counts["device bytes"] += SECTOR * len(set((addresses // SECTOR).tolist()))
            first = int(addresses.min())
            span = ctypes.c_char * (int(addresses.max()) - first + dtype.itemsize)
            return np.frombuffer(span.from_address(first), dtype), (
                addresses - first
            ) // dtype.itemsize
        places = addresses // dtype.itemsize
        if space == "shared":  # a bank gives one 4-byte word a cycle
            banks = np.unique(places) % (BANKS * 4 // dtype.itemsize)
            self.counts["shared cycles"] += int(np.bincount(banks).max())
        return self._spaces[space].view(dtype), places


def _widened(dtype, register):
    size = {"%rs": 2, "%r": 4, "%rd": 8}.get(register.rstrip("0123456789"), dtype.itemsize)
    return np.dtype(f"{dtype.kind}{size}")


def _meaning(name, modifiers):
    """An instruction's function, the dtype of its result, and those of its inputs."""
    dtype, word, flag = dtype_of(modifiers[-1]), np.dtype("u4"), np.dtype(bool)
    if name == "shfl":
        return lambda values, sources: values[sources % WARP], word, [word, word]
    if name == "vote":
        return lambda flags, masks: np.uint32(as_bits(flags)) & masks, word, [flag, word]
    if name == "setp":
        compare, is_unordered = COMPARISONS[modifiers[0][:2]], modifiers[0].endswith("u")
        return lambda a, b: compare(a, b) | (is_unordered & np.isnan(a + b)), flag, [dtype] * 2
    if name == "selp":
        return lambda a, b, condition: np.where(condition, a, b), dtype, [dtype, dtype, flag]
    if name == "cvt":
        return lambda a: a, dtype_of(modifiers[-2]), [dtype]
    if name in ("shl", "shr"):
        shift = np.left_shift if name == "shl" else np.right_shift
        return lambda a, by: shift(a, by.astype(dtype)), dtype, [dtype, word]
    if modifiers[0] == "wide":
        wide = np.dtype(f"{dtype.kind}8")
        return lambda a, b: a.astype(wide) * b, wide, [dtype] * 2
    assert modifiers[0] != "hi"
    return OPERATIONS[name], dtype, [dtype] * 3
