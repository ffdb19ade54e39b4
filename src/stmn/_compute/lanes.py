"""A short run of a matrix's row, which compiled code keeps in vector registers.

numba turns a loop over a few dozen columns into loads, stores and tests for overlap, and a sparse product then takes
four times as long. The Python functions here say what the compiled ones do. None of them checks its bounds.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, models, register_model, type_callable

if TYPE_CHECKING:
    from collections.abc import Callable

    from numpy.typing import DTypeLike

LANE_BYTES = 128
"""The length of a run: 32 numbers in single precision, or 16 in double."""
_CACHE_LINE = 64


def aligned_zeros(n_rows: int, least_width: int, dtype: DTypeLike) -> np.ndarray:
    """Rows of whole runs of lanes. NumPy aligns to 16 bytes only, and loads that straddle two cache lines are slow."""
    row_bytes = -(-least_width * np.dtype(dtype).itemsize // LANE_BYTES) * LANE_BYTES
    buffer = np.zeros(n_rows * row_bytes + _CACHE_LINE, dtype=np.uint8)
    start = -buffer.ctypes.data % _CACHE_LINE
    return buffer[start : start + n_rows * row_bytes].reshape(n_rows, row_bytes).view(dtype)


def padded_copy(values: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """`aligned_zeros` that begin with the columns of `values`."""
    copy = aligned_zeros(len(values), values.shape[1], dtype)
    copy[:, : values.shape[1]] = values
    return copy


def load(matrix: np.ndarray, row: int, column: int) -> np.ndarray:
    """The run that starts at this entry of a C-contiguous matrix."""
    return matrix[row, column : column + LANE_BYTES // matrix.itemsize].copy()


def store(matrix: np.ndarray, row: int, column: int, run: np.ndarray) -> None:
    """Write the run that starts at this entry of a C-contiguous matrix."""
    matrix[row, column : column + len(run)] = run


def add_multiple(total: np.ndarray, factor: float, run: np.ndarray) -> np.ndarray:
    """`total + factor * run`, in the precision of the runs."""
    return total + total.dtype.type(factor) * run


def dot(one: np.ndarray, other: np.ndarray) -> float:
    """The inner product of two runs."""
    return one @ other


class _Run(types.Type):
    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(f"Run({dtype})")


@register_model(_Run)
class _RunModel(models.PrimitiveModel):
    def __init__(self, manager: Any, run: _Run) -> None:
        number = manager.lookup(run.dtype).get_value_type()
        super().__init__(manager, run, ir.VectorType(number, 8 * LANE_BYTES // run.dtype.bitwidth))


@type_callable(load)
def _type_load(_: Any) -> Callable:
    return lambda matrix, row, column: _Run(matrix.dtype) if matrix.layout == "C" else None


@type_callable(store)
def _type_store(_: Any) -> Callable:
    return lambda matrix, row, column, run: types.none if (matrix.layout, matrix.dtype) == ("C", run.dtype) else None


@type_callable(add_multiple)
def _type_add_multiple(_: Any) -> Callable:
    return lambda total, factor, run: total if total == run else None


@type_callable(dot)
def _type_dot(_: Any) -> Callable:
    return lambda one, other: one.dtype if one == other else None


def _address(context: Any, builder: Any, signature: Any, arguments: tuple) -> Any:
    matrix = context.make_array(signature.args[0])(context, builder, arguments[0])
    row, column = (context.cast(builder, arguments[at], signature.args[at], types.intp) for at in (1, 2))
    offset = builder.add(builder.mul(row, builder.extract_value(matrix.shape, 1)), column)
    vector = context.get_value_type(_Run(signature.args[0].dtype))
    return builder.bitcast(builder.gep(matrix.data, [offset]), vector.as_pointer())


@lower_builtin(load, types.Array, types.Integer, types.Integer)
def _lower_load(context: Any, builder: Any, signature: Any, arguments: tuple) -> Any:
    return builder.load(_address(context, builder, signature, arguments), align=1)


@lower_builtin(store, types.Array, types.Integer, types.Integer, _Run)
def _lower_store(context: Any, builder: Any, signature: Any, arguments: tuple) -> Any:
    builder.store(arguments[3], _address(context, builder, signature, arguments), align=1)
    return context.get_dummy_value()


@lower_builtin(add_multiple, _Run, types.Number, _Run)
def _lower_add_multiple(context: Any, builder: Any, signature: Any, arguments: tuple) -> Any:
    total, factor, run = arguments
    factor, index = context.cast(builder, factor, signature.args[1], signature.return_type.dtype), ir.IntType(32)
    first = builder.insert_element(run.type(ir.Undefined), factor, index(0))
    factors = builder.shuffle_vector(first, first, ir.VectorType(index, run.type.count)(None))
    return builder.fadd(total, builder.fmul(factors, run, flags=["contract"]), flags=["contract"])


@lower_builtin(dot, _Run, _Run)
def _lower_dot(_context: Any, builder: Any, _signature: Any, arguments: tuple) -> Any:
    sums, index = builder.fmul(*arguments, flags=["contract"]), ir.IntType(32)
    while half := sums.type.count // 2:
        places = (ir.VectorType(index, half)(list(range(start, start + half))) for start in (0, half))
        sums = builder.fadd(*(builder.shuffle_vector(sums, sums, own) for own in places), flags=["contract"])
    return builder.extract_element(sums, index(0))
