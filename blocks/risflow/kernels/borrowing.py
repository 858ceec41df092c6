"""No reference counting for what a function only borrows.

numba counts a reference to every array of a named tuple whenever a variable takes the tuple or lets it go. For nested
tuples that is most of the code which it makes. An argument lives until the call returns, and so do its fields and its
views; a variable that holds nothing else needs no count.
"""

from collections import defaultdict
from typing import Any

from numba.core import ir, types
from numba.core.compiler_machinery import register_pass
from numba.core.lowering import Lower
from numba.core.typed_passes import NativeLowering


class _Lower(Lower):
    def init(self) -> None:
        super().init()
        self._counts, self._borrowed = True, set[str]()
        values = defaultdict(list)
        for block in self.blocks.values():
            for assignment in block.find_insts(ir.Assign):
                values[assignment.target.name].append(assignment.value)
        only = {name: found[0] for name, found in values.items() if len(found) == 1}
        while more := [name for name in only.keys() - self._borrowed if self._borrows(self.typeof(name), only[name])]:
            self._borrowed.update(more)

    def _borrows(self, kind: Any, value: Any) -> bool:
        if not isinstance(kind, types.Array | types.BaseTuple):
            return False
        if isinstance(value, ir.Arg):
            return bool(kind == self.typeof(f"arg.{value.name}"))
        if isinstance(value, ir.Var):
            return value.name in self._borrowed and kind == self.typeof(value.name)
        if not isinstance(value, ir.Expr) or value.op not in ("getattr", "getitem", "static_getitem"):
            return False
        if value.value.name not in self._borrowed:
            return False
        owner = self.typeof(value.value.name)
        if value.op == "getattr":
            fields = getattr(owner, "fields", ())  # those of a named tuple
            return value.attr in fields and kind == owner[fields.index(value.attr)]
        index = value.index if value.op == "getitem" else value.index_var
        return isinstance(owner, types.Array) and index is not None and _gives_a_view(self.typeof(index.name))

    def lower_inst(self, inst: Any) -> None:
        if isinstance(inst, ir.Del) and inst.value in self._borrowed:
            return
        if not (isinstance(inst, ir.Assign) and inst.target.name in self._borrowed):
            super().lower_inst(inst)
            return
        kind, value = self.typeof(inst.target.name), inst.value
        if isinstance(value, ir.Expr) and value.op == "getattr":
            field = self.typeof(value.value.name).fields.index(value.attr)
            held = self.builder.extract_value(self.loadvar(value.value.name), field)
        elif isinstance(value, ir.Expr):
            self.decref(kind, held := self.lower_expr(kind, value))  # a new view comes counted
        else:
            held = self.fnargs[value.index] if isinstance(value, ir.Arg) else self.loadvar(value.name)
        self._counts = False
        self.storevar(held, inst.target.name)
        self._counts = True

    def decref(self, typ: Any, val: Any) -> None:
        if self._counts:
            super().decref(typ, val)


def _gives_a_view(index: Any) -> bool:
    parts: Any = index if isinstance(index, types.BaseTuple) else [index]
    return all(isinstance(part, types.Integer | types.SliceType) for part in parts)


@register_pass(mutates_CFG=True, analysis_only=False)
class BorrowingLowering(NativeLowering):
    """The pass that takes the place of numba's own."""

    _name = "risflow_borrowing_lowering"

    @property
    def lowering_class(self) -> type:
        return _Lower
