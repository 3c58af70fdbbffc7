"""The inner sum of Lanczos resampling, in vector instructions.

Numba does not vectorise loops as short as these, and they would take half of the whole pass.
"""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

TAPS = 8

_VECTOR = ir.VectorType(ir.FloatType(), TAPS)
_REDUCTION = ir.FunctionType(ir.FloatType(), [ir.FloatType(), _VECTOR])


def _weighted_square(
    typing: Any, image: Any, row: Any, column: Any, table: Any, phase_y: Any, phase_x: Any
) -> Any:
    """Return ``table[phase_y] @ image[row:, column:][:TAPS, :TAPS] @ table[phase_x]``.

    For compiled code only. Both arrays are C-ordered float32, and the square lies on the image.
    """
    return numba.float32(image, row, column, table, phase_y, phase_x), _emit


weighted_square: Any = intrinsic(_weighted_square)


def _emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    _, row, column, _, phase_y, phase_x = values

    def load(argument: int, *indices: Any) -> Any:
        kind = signature.args[argument]
        array = context.make_array(kind)(context, builder, values[argument])
        pointer = cgutils.get_item_pointer(context, builder, kind, array, indices)
        return builder.load(builder.bitcast(pointer, _VECTOR.as_pointer()), align=4)

    along_y, along_x = (load(3, phase, row.type(0)) for phase in (phase_y, phase_x))
    total = _VECTOR([0.0] * TAPS)
    for tap in range(TAPS):
        everywhere = ir.VectorType(ir.IntType(32), TAPS)([tap] * TAPS)
        weight = builder.shuffle_vector(along_y, along_y, everywhere)
        pixels = load(0, builder.add(row, row.type(tap)), column)
        product = builder.fmul(pixels, weight, flags=["contract"])
        total = builder.fadd(total, product, flags=["contract", "nsz"])
    name = f"llvm.vector.reduce.fadd.v{TAPS}f32"
    add_up = cgutils.get_or_insert_function(builder.module, _REDUCTION, name)
    arguments = [ir.FloatType()(0), builder.fmul(total, along_x)]
    return builder.call(add_up, arguments, fastmath=["reassoc", "nsz"])
