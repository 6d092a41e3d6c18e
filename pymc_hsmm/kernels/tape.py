"""A machine that runs a list of instructions on one array of numbers, forwards and in reverse.

It is compiled once, and any model's density is then only data to it (see `symbolic/tape.py`).
An instruction is a row of `code`: the operation, how many results it has and where they go, and
for each of three operands its address and its flags. Results are padded to whole vectors, so that
the loops need no remainder. The reverse pass is automatic differentiation: `adjoint` holds the
derivative in each cell of `memory`, and is all zeros again afterwards, wherever it is read.
"""

import math
from typing import Any

import numpy as np

from pymc_hsmm.kernels.support import simd
from pymc_hsmm.kernels.support.jit import compiled, inlined, inner
from pymc_hsmm.kernels.support.simd import LANES, any_less, if_less, load, splat, store

# A sum adds up cells that `index` lists. Its first operand is the place there, its second how many.
SUM = 0
ADD, SUBTRACT, MULTIPLY, DIVIDE, SELECT, LESS, EQUAL, EXP, LOG, LOG1P = range(1, 11)
# These take one number at a time.
SQRT, POWER, EXPM1, SIN, COS, ARCTAN2, TANH, LGAMMA, ERF, ERFC, ERFCX, I0 = range(11, 23)

ADVANCES, ACTIVE = 1, 2  # flags: the operand is not one cell for all; its derivative is wanted


@inner
def _digamma(x: float) -> float:
    if not x > 0.0:
        return np.nan
    result = 0.0
    while x < 12.0:
        result -= 1.0 / x
        x += 1.0
    z = 1.0 / (x * x)
    series = z * (1 / 12 - z * (1 / 120 - z * (1 / 252 - z * (1 / 240 - z / 132))))
    return result + math.log(x) - 0.5 / x - series


@inner
def _bessel(x: float, order: int) -> float:
    """Return the modified Bessel function of order 0 or 1, by its power series."""
    term = total = 0.5 * x if order else 1.0
    k = 0
    while abs(term) > 1e-17 * abs(total):
        k += 1
        term *= 0.25 * x * x / (k * (k + order))
        total += term
    return total


@inner
def _erfcx(x: float) -> float:
    if x < 20.0:
        return math.exp(x * x) * math.erfc(x)
    term = total = 1.0
    for k in range(1, 9):
        term *= (0.5 - k) / (x * x)
        total += term
    return total / (x * math.sqrt(math.pi))


@inner
def _value(op: int, a: float, b: float) -> float:
    if op == EXP:
        return math.exp(a)
    if op == LOG:
        return math.log(a)
    if op == LOG1P:
        return math.log1p(a)
    if op == SQRT:
        return math.sqrt(a)
    if op == POWER:
        return a**b
    if op == EXPM1:
        return math.expm1(a)
    if op == SIN:
        return math.sin(a)
    if op == COS:
        return math.cos(a)
    if op == ARCTAN2:
        return math.atan2(a, b)
    if op == TANH:
        return math.tanh(a)
    if op == LGAMMA:
        return math.lgamma(a)
    if op == ERF:
        return math.erf(a)
    if op == ERFC:
        return math.erfc(a)
    return _erfcx(a) if op == ERFCX else _bessel(a, np.int64(0))


@inner
def _partials(op: int, a: float, b: float, value: float) -> tuple[float, float]:
    if op == SQRT:
        return 0.5 / value, 0.0
    if op == POWER:
        return b * a ** (b - 1.0) if b != 0.0 else 0.0, value * math.log(a) if a > 0.0 else 0.0
    if op == EXPM1:
        return math.exp(a), 0.0
    if op == SIN:
        return math.cos(a), 0.0
    if op == COS:
        return -math.sin(a), 0.0
    if op == ARCTAN2:
        return b / (a * a + b * b), -a / (a * a + b * b)
    if op == TANH:
        return 1.0 - value * value, 0.0
    if op == LGAMMA:
        return _digamma(a), 0.0
    if op == ERFCX:
        return 2.0 * (a * value - 1.0 / math.sqrt(math.pi)), 0.0
    if op == I0:
        return _bessel(a, np.int64(1)), 0.0
    return (2.0 if op == ERF else -2.0) / math.sqrt(math.pi) * math.exp(-a * a), 0.0


@inlined
def _operand(memory: Any, address: int, flags: int, i: int) -> Any:
    return load(memory, (address + i,)) if flags & ADVANCES else splat(memory[address])


@inlined
def _within(low: float, x: Any, high: float) -> bool:
    """Tell whether every lane is a number between these bounds."""
    return not any_less(if_less(low, x, if_less(x, high, 1.0, 0.0), 0.0), 0.5)


@inlined
def _if_zero(x: Any, then: Any, otherwise: Any) -> Any:
    return simd.if_equal(x, 0.0, then, otherwise)


@inlined
def _arithmetic(op: int, a: Any, b: Any) -> Any:
    if op == ADD:
        return a + b
    if op == SUBTRACT:
        return a - b
    if op == MULTIPLY:
        return a * b
    if op == DIVIDE:
        return a / b
    return if_less(a, b, 1.0, 0.0) if op == LESS else simd.if_equal(a, b, 1.0, 0.0)


@inner
def _run(code: Any, index: Any, memory: Any) -> None:
    for row in range(code.shape[0]):
        op, n, out, a, of_a = code[row, 0], code[row, 1], code[row, 2], code[row, 3], code[row, 4]
        b, of_b, c, of_c = code[row, 5], code[row, 6], code[row, 7], code[row, 8]
        if op == SUM:
            for i in range(n):
                total = memory[index[a + i * b]]
                for k in range(1, b):
                    total += memory[index[a + i * b + k]]
                memory[out + i] = total
            continue
        for i in range(0, n, LANES):
            x, y = _operand(memory, a, of_a, i), _operand(memory, b, of_b, i)
            if op == SELECT:
                x = _if_zero(_operand(memory, c, of_c, i), y, x)
            elif op < EXP:
                x = _arithmetic(op, x, y)
            elif op == EXP and _within(-600.0, x, 700.0):
                x = simd.exp(x)
            elif op == LOG and _within(1e-300, x, 1e300):
                x = simd.log(x)
            elif op == LOG1P and _within(-1.0, x, 1e300):
                y = 1.0 + x
                x = simd.log(y) + (x - (y - 1.0)) / y
            else:
                for k in range(i, min(i + LANES, n)):
                    left, right = a + k * (of_a & ADVANCES), b + k * (of_b & ADVANCES)
                    memory[out + k] = _value(op, memory[left], memory[right])
                continue
            store(memory, (out + i,), x)


@inlined
def _credit(adjoint: Any, address: int, flags: int, i: int, share: Any, pending: Any) -> Any:
    """Add to an operand's derivative. That of a single cell is returned, to be added once."""
    if flags == ADVANCES | ACTIVE:
        store(adjoint, (address + i,), load(adjoint, (address + i,)) + share)
    return pending + share


@inner
def _run_back(code: Any, index: Any, memory: Any, adjoint: Any) -> None:
    """A result that nothing depends on passes on 0, even where its own derivative is infinite."""
    for row in range(code.shape[0] - 1, -1, -1):
        op, n, out, a, of_a = code[row, 0], code[row, 1], code[row, 2], code[row, 3], code[row, 4]
        b, of_b, c, of_c = code[row, 5], code[row, 6], code[row, 7], code[row, 8]
        if not (of_a | of_b) & ACTIVE:
            continue
        if op == SUM or op >= SQRT:
            for i in range(n):
                weight, adjoint[out + i] = adjoint[out + i], 0.0
                if op == SUM:
                    for k in range(b):
                        adjoint[index[a + i * b + k]] += weight
                elif weight != 0.0:
                    left, right = a + i * (of_a & ADVANCES), b + i * (of_b & ADVANCES)
                    by_left, by_right = _partials(op, memory[left], memory[right], memory[out + i])
                    adjoint[left] += weight * by_left
                    adjoint[right] += weight * by_right
            continue
        for_a = for_b = splat(0.0)
        for i in range(0, n, LANES):
            weight = by_a = by_b = load(adjoint, (out + i,))
            store(adjoint, (out + i,), splat(0.0))
            if op == SUBTRACT:
                by_b = 0.0 - weight
            elif op == SELECT:
                condition = _operand(memory, c, of_c, i)
                by_a, by_b = _if_zero(condition, 0.0, weight), _if_zero(condition, weight, 0.0)
            elif op != ADD:
                x, y = _operand(memory, a, of_a, i), _operand(memory, b, of_b, i)
                if op == MULTIPLY:
                    by_a, by_b = weight * y, weight * x
                elif op == DIVIDE:
                    by_a = weight / y
                    by_b = 0.0 - by_a * load(memory, (out + i,))
                elif op == EXP:
                    by_a = weight * load(memory, (out + i,))
                else:
                    by_a = weight / (x if op == LOG else 1.0 + x)
                by_a, by_b = _if_zero(weight, 0.0, by_a), _if_zero(weight, 0.0, by_b)
            for_a = _credit(adjoint, a, of_a, i, by_a, for_a)
            for_b = _credit(adjoint, b, of_b, i, by_b, for_b)
        if of_a == ACTIVE:
            adjoint[a] += simd.total(for_a)
        if of_b == ACTIVE:
            adjoint[b] += simd.total(for_b)


@compiled
def forward(code: np.ndarray, index: np.ndarray, memory: np.ndarray, wanted: np.ndarray) -> Any:
    """Run the instructions, and return the `wanted` cells."""
    _run(code, index, memory)
    result = np.empty(wanted.size)
    for i in range(wanted.size):
        result[i] = memory[wanted[i]]
    return result


@compiled
def backward(
    code: np.ndarray,
    index: np.ndarray,
    memory: np.ndarray,
    adjoint: np.ndarray,
    wanted: np.ndarray,
    weights: np.ndarray,
) -> None:
    """Carry derivatives in the `wanted` cells back through the instructions, after `forward`."""
    if weights.size != wanted.size:
        raise ValueError("Each output of a tape needs one weight.")
    for i in range(wanted.size):
        adjoint[wanted[i]] += weights[i]
    _run_back(code, index, memory, adjoint)
