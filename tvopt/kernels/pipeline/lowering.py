"""Write a kernel's commonest operations in a few LLVM instructions, where numba takes fifty."""

import operator
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils, ir
from numba.core.ir_utils import get_definition, guard
from numba.core.lowering import Lower
from numba.core.types.iterators import RangeIteratorType
from numba.cpython.builtins import do_minmax
from numba.np.arrayobj import _empty_nd_impl, store_item

from tvopt.kernels.pipeline.inference import (
    EXTREMES,
    FILLS,
    PLAIN,
    are_plain,
    called,
    extreme,
    is_rounding,
    new_array,
)


class ShortLowering(Lower):
    def lower_inst(self, inst: Any) -> None:
        if not (isinstance(inst, ir.Del) and isinstance(self.typeof(inst.value), PLAIN)):
            super().lower_inst(inst)

    def storevar(self, value: Any, name: str, argidx: int | None = None) -> None:
        """The old value is read only to release it."""
        is_counted = self.context.enable_nrt and not isinstance(self.typeof(name), PLAIN)
        if is_counted or name in self._singly_assigned_vars:
            super().storevar(value, name, argidx)
        else:
            self.builder.store(value, self.getvar(name))

    def alloca_lltype(self, name: str, lltype: Any, datamodel: Any = None) -> Any:
        return cgutils.alloca_once(self.builder, lltype, name=name)

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if expr.op == "getiter" and (step := self._unit_step(expr.value)):
            return self._begin_range(self.loadvar(expr.value.name), step)
        if expr.op == "iternext" and isinstance(self.typeof(expr.value.name), RangeIteratorType):
            return self._next_in_range(self.loadvar(expr.value.name))
        if expr.op not in ("pair_first", "pair_second"):
            return super().lower_expr(resty, expr)
        pair = self.loadvar(expr.value.name)
        value = self.builder.extract_value(pair, int(expr.op == "pair_second"))
        self.incref(resty, value)
        return value

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, sig: Any) -> Any:
        if (entry := self._entry(value, index)) is None:
            return super().lower_getitem(resty, expr, value, index, sig)
        return self.context.cast(self.builder, self.builder.load(entry), sig.return_type, resty)

    def lower_setitem(self, target: Any, index: Any, value: Any, sig: Any) -> Any:
        if (entry := self._entry(target, index)) is None:
            return super().lower_setitem(target, index, value, sig)
        return self.builder.store(self._cast_var(value, self.typeof(target.name).dtype), entry)

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        sig = self.fndesc.calltypes[expr]
        if op in (operator.pow, operator.ipow) or not are_plain(sig.args):
            return super().lower_binop(resty, expr, op)
        operands = list(map(self._cast_var, (expr.lhs, expr.rhs), sig.args))
        result = self.context.get_function(op, sig)(self.builder, operands)
        return self.context.cast(self.builder, result, sig.return_type, resty)

    def lower_call(self, resty: Any, expr: Any) -> Any:
        function, sig = self.typeof(expr.func.name), self.fndesc.calltypes[expr]
        if not expr.kws and new_array(function, sig.args):
            return self._allocate(function.typing_key, sig.return_type, expr.args)
        if is_rounding(function, sig.args):
            whole = self._cast_var(expr.args[0], types.intp)
            return self.context.cast(self.builder, whole, types.intp, resty)
        if not extreme(self.context.typing_context, function, sig.args):
            return super().lower_call(resty, expr)
        kinds = [sig.return_type] * len(sig.args)
        values, order = list(map(self._cast_var, expr.args, kinds)), EXTREMES[function.typing_key]
        result = do_minmax(self.context, self.builder, kinds, values, order)
        return self.context.cast(self.builder, result, sig.return_type, resty)

    def _unit_step(self, variable: Any) -> int:
        """1 or -1 if this is a range that was just made with that step, or else 0."""
        call = guard(get_definition, self.func_ir, variable)
        if getattr(call, "op", None) != "call" or called(self.typeof(call.func.name)) is not range:
            return 0
        kinds = [self.typeof(arg.name) for arg in call.args]
        step = getattr(kinds[2], "literal_value", 0) if len(kinds) == 3 else 1
        return step if abs(step) == 1 and not call.vararg else 0

    def _begin_range(self, bounds: Any, step: int) -> Any:
        builder = self.builder
        start, stop = (builder.extract_value(bounds, field) for field in (0, 1))
        count = builder.sub(stop, start) if step > 0 else builder.sub(start, stop)
        position, left = (cgutils.alloca_once_value(builder, first) for first in (start, count))
        return cgutils.make_anonymous_struct(builder, [position, stop, start.type(step), left])

    def _next_in_range(self, state: Any) -> Any:
        builder = self.builder
        position, step, left = (builder.extract_value(state, field) for field in (0, 2, 3))
        value, count = builder.load(position), builder.load(left)
        builder.store(builder.add(value, step), position)
        builder.store(builder.sub(count, count.type(1), flags=["nsw"]), left)
        is_valid = builder.icmp_signed(">", count, count.type(0))
        return cgutils.make_anonymous_struct(builder, [value, is_valid])

    def _entry(self, array: Any, index: Any) -> Any:
        """The address, if this is one number of a contiguous array."""
        kind, key, builder = self.typeof(array.name), self.typeof(index.name), self.builder
        parts = tuple(key) if isinstance(key, types.BaseTuple) else (key,)
        if not (
            isinstance(kind, types.Array)
            and (kind.layout, kind.ndim or None, kind.aligned) == ("C", len(parts), True)
            and isinstance(kind.dtype, types.Integer | types.Float)
            and all(isinstance(part, types.Integer) for part in parts)
            and not self.context.enable_boundscheck
        ):
            return None
        fields, whole = self.context.data_model_manager[kind], self.loadvar(array.name)
        data, shape = (fields.get(builder, whole, name) for name in ("data", "shape"))
        given, offset = self.loadvar(index.name), None
        for axis, part in enumerate(parts):
            at = given if part is key else builder.extract_value(given, axis)
            at = self.context.cast(builder, at, part, types.intp)
            length = builder.extract_value(shape, axis)
            if part.signed:
                at = builder.select(cgutils.is_neg_int(builder, at), builder.add(at, length), at)
            offset = at if offset is None else builder.add(builder.mul(offset, length), at)
        return builder.gep(data, [offset], inbounds=True)

    def _allocate(self, function: Any, kind: Any, args: Any) -> Any:
        context, builder = self.context, self.builder
        if isinstance(self.typeof(args[0].name), types.BaseTuple):
            shape = self._cast_var(args[0], types.UniTuple(types.intp, kind.ndim))
            lengths = cgutils.unpack_tuple(builder, shape)
        else:
            lengths = [self._cast_var(args[0], types.intp)]
        for length in lengths:
            with cgutils.if_unlikely(builder, cgutils.is_neg_int(builder, length)):
                context.call_conv.return_user_exc(builder, ValueError, ("negative dimensions",))
        array = _empty_nd_impl(context, builder, kind, lengths)
        if function is not np.empty:
            if function is np.full:
                value = self._cast_var(args[1], kind.dtype)
            else:
                value = context.get_constant(kind.dtype, FILLS[function])
            with cgutils.for_range(builder, array.nitems) as loop:
                store_item(context, builder, kind, value, builder.gep(array.data, [loop.index]))
        return array._getvalue()
