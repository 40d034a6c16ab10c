"""SIMD types for numba kernels, so that code written for one point processes eight points at once.

`Lanes` holds eight floats, `Vectors` holds eight 3-vectors and `Mask` holds eight booleans. Each of the eight
positions is a *lane*. Arithmetic and comparisons work lane by lane, and broadcast plain numbers. LLVM maps
these operations to whatever vector instructions the processor has. The three types exist only inside compiled
code.

In the helpers below, `kind` is a numba type. `emit` is a function that takes an LLVM builder and some LLVM
vectors, and generates the code of one operation on them.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from cosmicloops.compiled.jit import allocating

WIDTH = 8
_FLOAT_BYTES = 8

# An intrinsic is a function that generates LLVM code directly. It is given the numba types of its arguments,
# and returns the pair (signature, code generator). A signature is written `return_type(*argument_types)`, and
# the code generator receives the arguments themselves as `values`.
# An intrinsic's first argument is numba's typing context, which callers do not pass. The decorator's own type
# annotation includes that argument, so mypy would reject every call unless the decorator were typed as Any.
intrinsic: Any = extending.intrinsic

Lanes: TypeAlias = Any
Vectors: TypeAlias = Any
Mask: TypeAlias = Any

_INDEX = ir.IntType(32)
_FLOATS = ir.VectorType(ir.DoubleType(), WIDTH)


class _SimdType(types.Type):
    """The numba type of Lanes, Vectors or a Mask, with its layout in LLVM."""

    def __init__(self, name: str, layout: ir.Type) -> None:
        super().__init__(name)
        self.layout = layout


@register_model(_SimdType)
class _SimdModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _SimdType) -> None:
        super().__init__(manager, kind, kind.layout)


_LANES = _SimdType("Lanes", _FLOATS)
_VECTORS = _SimdType("Vectors", ir.ArrayType(_FLOATS, 3))
_MASK = _SimdType("Mask", ir.VectorType(ir.IntType(1), WIDTH))


def _components(context: Any, builder: Any, kind: Any, value: Any) -> list[Any]:
    """Convert an operand to three LLVM vectors, one for each axis, by broadcasting if need be."""
    if kind == _VECTORS:
        return [builder.extract_value(value, axis) for axis in range(3)]
    if not isinstance(kind, _SimdType):
        number = context.cast(builder, value, kind, types.float64)
        first = builder.insert_element(_FLOATS(ir.Undefined), number, _INDEX(0))
        all_from_lane_0 = ir.VectorType(_INDEX, WIDTH)([0] * WIDTH)
        value = builder.shuffle_vector(first, first, all_from_lane_0)
    return [value] * 3


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Return a code generator that broadcasts its operands and applies `emit` to them."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        operands = [_components(context, builder, *pair) for pair in zip(signature.args, values, strict=True)]
        by_axis = list(zip(*operands, strict=True))
        if signature.return_type == _VECTORS:
            return cgutils.pack_array(builder, [emit(builder, *parts) for parts in by_axis])
        return emit(builder, *by_axis[0])  # No operand is Vectors, so the three axes are alike.

    return generate


def _result_type(*kinds: Any) -> Any:
    """Return the type of a result, which is Vectors if any operand is Vectors, and otherwise Lanes."""
    return _VECTORS if _VECTORS in kinds else _LANES


def _register_operations(
    operations: list[Any], emit: Callable[..., Any], *, unary: bool = False, result_type: Any = None
) -> None:
    """Register these Python operators with numba for the SIMD types. `emit` generates their LLVM code.

    By default, the result is Vectors if any operand is Vectors, and otherwise Lanes. `result_type` overrides
    that default.
    """

    def infer_type(*kinds: Any) -> Any:
        numeric = all(isinstance(kind, _SimdType | types.Number) for kind in kinds)
        if numeric and any(isinstance(kind, _SimdType) for kind in kinds):
            return result_type or _result_type(*kinds)
        return None

    def unary_result(a: Any) -> Any:
        return infer_type(a)

    def binary_result(a: Any, b: Any) -> Any:
        return infer_type(a, b)

    unary_kinds = [(_SimdType,)]
    binary_kinds = [(_SimdType, _SimdType), (_SimdType, types.Number), (types.Number, _SimdType)]
    typer = unary_result if unary else binary_result
    operand_kinds = unary_kinds if unary else binary_kinds
    for operation in operations:
        type_callable(operation)(lambda context: typer)
        for kinds in operand_kinds:
            lower_builtin(operation, *kinds)(_lanewise(emit))


def _instruction(name: str) -> Callable[..., Any]:
    """Return an `emit` for one floating-point instruction, which may be fused into a multiply-add."""
    return lambda builder, *operands: getattr(builder, name)(*operands, flags=("contract",))


def _comparison(symbol: str) -> Callable[..., Any]:
    """Return an `emit` for a comparison, which is false if either operand is NaN."""
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _llvm_function(name: str) -> Callable[..., Any]:
    """Return an `emit` that calls one of LLVM's built-in functions of one argument, such as sqrt."""

    def emit(builder: Any, value: Any) -> Any:
        function_type = ir.FunctionType(_FLOATS, [_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, [value])

    return emit


_register_operations([operator.add, operator.iadd], _instruction("fadd"))
_register_operations([operator.sub, operator.isub], _instruction("fsub"))
_register_operations([operator.mul, operator.imul], _instruction("fmul"))
_register_operations([operator.truediv], _instruction("fdiv"))
_register_operations([operator.neg], _instruction("fneg"), unary=True)
_register_operations([abs], _llvm_function("fabs"), unary=True)
_register_operations([operator.lt], _comparison("<"), result_type=_MASK)
_register_operations([operator.le], _comparison("<="), result_type=_MASK)
_register_operations([operator.gt], _comparison(">"), result_type=_MASK)
_register_operations([operator.ge], _comparison(">="), result_type=_MASK)
_register_operations(
    [operator.and_, operator.iand], lambda builder, a, b: builder.and_(a, b), result_type=_MASK
)
_register_operations([operator.or_, operator.ior], lambda builder, a, b: builder.or_(a, b), result_type=_MASK)
_register_operations([operator.invert], lambda builder, a: builder.not_(a), unary=True, result_type=_MASK)


@intrinsic
def sqrt(_: Any, value: Any) -> Any:
    return _result_type(value)(value), _lanewise(_llvm_function("sqrt"))


@intrinsic
def floor(_: Any, value: Any) -> Any:
    return _result_type(value)(value), _lanewise(_llvm_function("floor"))


@intrinsic
def where(_: Any, mask: Any, chosen: Any, otherwise: Any) -> Any:
    """Choose between two values lane by lane, as `np.where` does."""
    signature = _result_type(chosen, otherwise)(mask, chosen, otherwise)
    return signature, _lanewise(lambda builder, *operands: builder.select(*operands))


@intrinsic
def spread(_: Any, number: Any) -> Any:
    """Return Lanes that hold the same number in every lane."""
    return _LANES(number), _lanewise(lambda builder, value: value)


@intrinsic
def vectors(_: Any, x: Any, y: Any, z: Any) -> Any:
    """Build Vectors from three components, each of which is Lanes or a plain number."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        # For Lanes or a number, `_components` gives three copies of one LLVM vector, so take the first.
        return cgutils.pack_array(builder, [_components(context, builder, *pair)[0] for pair in pairs])

    return _VECTORS(x, y, z), generate


@intrinsic
def xyz(_: Any, value: Any) -> Any:
    """Return the three components of Vectors, as a tuple of Lanes."""
    # Vectors and a tuple of three Lanes have the same layout in LLVM, so the value is returned as it is.
    return types.UniTuple(_LANES, 3)(value), lambda context, builder, signature, values: values[0]


@intrinsic
def lane(_: Any, value: Any, index: Any) -> Any:
    """Return the number in one lane."""
    return types.float64(value, index), lambda context, builder, _, values: builder.extract_element(*values)


@intrinsic
def bits(_: Any, mask: Any) -> Any:
    """Convert a Mask to an integer whose bit i is lane i. The integer is 0 if no lane is true."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.zext(builder.bitcast(values[0], ir.IntType(WIDTH)), ir.IntType(64))

    return types.int64(mask), generate


def shuffle(*order: int) -> Any:
    """Return an intrinsic that rearranges Lanes or Vectors, taking lane i from lane order[i]."""

    @intrinsic
    def rearrange(_: Any, kind: Any) -> Any:
        indices = ir.VectorType(_INDEX, WIDTH)(list(order))
        signature = kind(kind)  # The result has the same type as the argument.
        return signature, _lanewise(lambda builder, part: builder.shuffle_vector(part, part, indices))

    return rearrange


def constant(*numbers: float) -> Any:
    """Return an intrinsic that takes no arguments and gives these numbers as Lanes."""

    @intrinsic
    def value(_: Any) -> Any:
        return _LANES(), lambda *_: _FLOATS([float(number) for number in numbers])

    return value


lane_numbers = constant(*range(WIDTH))  # In a kernel, `lane_numbers()` gives the Lanes 0, 1, …, 7.


def _address(context: Any, builder: Any, signature: Any, values: Any, item_type: ir.Type) -> Any:
    """Return an opaque (untyped) pointer to an item of an array. `values` begins with the array and an index.

    `item_type` is the LLVM type of one item, and so sets the stride.
    """
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    address = builder.gep(data, [values[1]], source_etype=item_type)
    # The address would otherwise inherit the type of numba's pointer, which may not be opaque.
    address.type = ir.PointerType()
    return address


@allocating
def empty_rows(count: int) -> np.ndarray:
    """Return an uninitialised array of shape (count, WIDTH), for `load` and `store`.

    Each row is aligned to a cache line, because a row that straddled two lines would be slow to access.
    """
    buffer = np.empty((count + 1) * WIDTH)
    address_in_floats = np.int64(buffer.ctypes.data) // _FLOAT_BYTES
    skip = (WIDTH - address_in_floats % WIDTH) % WIDTH
    return buffer[skip : skip + count * WIDTH].reshape((count, WIDTH))


@allocating
def new_rows(count: int) -> np.ndarray:
    """Return an aligned array of shape (count, WIDTH), as `empty_rows` does, but filled with zeros."""
    rows = empty_rows(count)
    for row in range(count):
        store(rows, row, spread(0.0))
    return rows


@intrinsic
def load(_: Any, array: Any, row: Any) -> Any:
    """Read one row of a C-ordered float array of shape (rows, WIDTH)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, _FLOATS)
        return builder.load(address, align=_FLOAT_BYTES, typ=_FLOATS)

    return _LANES(array, types.int64), generate


@intrinsic
def store(_: Any, array: Any, row: Any, value: Any) -> Any:
    """Write one row of a C-ordered float array of shape (rows, WIDTH)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, _FLOATS)
        _array, _row, new_row = values
        builder.store(new_row, address, align=_FLOAT_BYTES)
        return context.get_dummy_value()

    return types.none(array, types.int64, _LANES), generate


@intrinsic
def load_run(_: Any, array: Any, start: Any) -> Any:
    """Read WIDTH consecutive numbers of a contiguous float array, from position `start` in its memory."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = _address(context, builder, signature, values, ir.DoubleType())
        return builder.load(address, align=_FLOAT_BYTES, typ=_FLOATS)

    return _LANES(array, types.int64), generate


@intrinsic
def load_columns(_: Any, array: Any, rows: Any) -> Any:
    """Read eight rows of an array that has WIDTH columns, and return their columns as a tuple of Lanes.

    Each lane of `rows` holds the index of one row. So lane i of column j is array[rows[i], j].
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        array_value, rows_as_floats = values
        row_indices = builder.fptosi(rows_as_floats, ir.VectorType(_INDEX, WIDTH))
        loaded_rows = []
        for index in range(WIDTH):
            row = builder.extract_element(row_indices, _INDEX(index))
            address = _address(context, builder, signature, (array_value, row), _FLOATS)
            loaded_rows.append(builder.load(address, align=_FLOAT_BYTES, typ=_FLOATS))
        return cgutils.pack_array(builder, _transposed(builder, loaded_rows))

    return types.UniTuple(_LANES, WIDTH)(array, _LANES), generate


def _transposed(builder: Any, rows: list[Any]) -> list[Any]:
    """Transpose an 8 × 8 matrix whose rows are LLVM vectors.

    Each of the three rounds swaps one bit of the row index with the same bit of the column index.
    """
    for bit in (4, 2, 1):
        # Each new row is a shuffle of the two rows whose indices differ only in this bit. LLVM numbers the
        # lanes of the first from 0, and those of the second from WIDTH. `low_order` lists the lanes for a new
        # row whose index has the bit clear, and `high_order` for one whose index has it set.
        low_order = [WIDTH + column - bit if column & bit else column for column in range(WIDTH)]
        high_order = [source + bit for source in low_order]
        swapped = []
        for row in range(WIDTH):
            order = ir.VectorType(_INDEX, WIDTH)(high_order if row & bit else low_order)
            swapped.append(builder.shuffle_vector(rows[row & ~bit], rows[row | bit], order))
        rows = swapped
    return rows


@intrinsic
def lowest_bit(_: Any, number: Any) -> Any:
    """Return the index of the lowest bit that is set in an integer."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        # `cttz` counts the trailing zeros. Its flag is false, so that the result is defined even for 0.
        zero_is_undefined = ir.IntType(1)(0)
        return builder.cttz(values[0], zero_is_undefined)

    return types.int64(types.int64), generate
