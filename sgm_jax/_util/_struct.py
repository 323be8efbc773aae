"""The immutable pytree base of sets, methods, oracles and problems."""

import copy
import dataclasses
import inspect
from typing import Any, Self, dataclass_transform

import jax
import numpy as np

_LAYOUT = "_layout"


def _is_static(value: object) -> bool:
    if value is None or type(value) is float:
        return False
    if callable(value):
        return jax.tree_util.all_leaves([value])
    if type(value) is tuple and value:  # A shape, or axes.
        return all(map(_is_static, value))
    return isinstance(value, int | np.integer | str)


@dataclass_transform(eq_default=False)
class Struct:
    """An object whose attributes are set once, and which JAX sees as a pytree.

    Floats and arrays are leaves, so changing one never recompiles. Integers, strings and
    functions are static. Unflattening skips ``__init__``, which is therefore free to validate.
    A subclass with annotated fields and no ``__init__`` gets one, as a dataclass does.
    """

    _writes_init = True

    def __init_subclass__(cls) -> None:
        if cls._writes_init and "__init__" not in vars(cls) and inspect.get_annotations(cls):
            dataclasses.dataclass(cls, eq=False, repr=False)
        jax.tree_util.register_pytree_with_keys(
            cls, cls._flatten_with_keys, cls._unflatten, cls._flatten
        )

    def __setattr__(self, name: str, value: object) -> None:
        if name in vars(self):
            raise AttributeError(
                f"{type(self).__name__} is immutable: build a new one to change {name}. "
                "Its own __init__ must set each attribute once."
            )
        vars(self)[name] = value

    def __repr__(self) -> str:
        fields = (f"{k}={v!r}" for k, v in public_fields(self).items())
        return f"{type(self).__name__}({', '.join(fields)})"

    def _replace(self, **leaves: object) -> Self:
        """A copy with other values for some attributes that are not static. Unchecked."""
        layout, new = self._flatten()[1], copy.copy(self)
        vars(new).update(leaves, **{_LAYOUT: layout})
        return new

    def _flatten(self) -> tuple[list[Any], Any]:
        fields = vars(self)
        # The layout is kept: it is slow to work out, and JAX may put an integer in a leaf's place.
        names, static = fields.get(_LAYOUT, ((), ()))
        if len(fields) != len(names) + len(static) + 1 or _LAYOUT not in fields:
            own = sorted(fields.keys() - {_LAYOUT})
            names = tuple([k for k in own if not _is_static(fields[k])])
            fields[_LAYOUT] = names, tuple([(k, fields[k]) for k in own if k not in names])
        return [fields[k] for k in names], fields[_LAYOUT]

    def _flatten_with_keys(self) -> tuple[list[Any], Any]:
        children, aux = self._flatten()
        return list(zip(map(jax.tree_util.GetAttrKey, aux[0]), children, strict=True)), aux

    @classmethod
    def _unflatten(cls, aux: Any, children: Any) -> Self:
        names, static = aux
        new = object.__new__(cls)
        vars(new).update(zip(names, children, strict=True))
        vars(new).update(static, **{_LAYOUT: aux})
        return new


def fields(struct: Struct) -> dict[str, Any]:
    """The attributes of ``struct``."""
    return {name: value for name, value in vars(struct).items() if name != _LAYOUT}


def public_fields(struct: Struct) -> dict[str, Any]:
    """The attributes that describe ``struct``, in print and in an experiment's identity."""
    own = {name: value for name, value in vars(struct).items() if not name.startswith("_")}
    for base in type(struct).__mro__:
        for name, field in vars(base).items():
            if isinstance(field, AddedField) and not field.is_default(
                value := field.__get__(struct)
            ):
                own.setdefault(name, value)
    return own


class AddedField:
    """An attribute that a class gained after its release, and that it keeps as ``_name``.

    What was there before keeps its meaning. An old pickle has the default, a digest leaves the
    default out, and a subclass may have an attribute of its own by this name.
    """

    def __init__(self, default: Any) -> None:
        self.default = default

    def __set_name__(self, owner: type, name: str) -> None:
        self.stored = f"_{name}"
        setattr(owner, self.stored, self.default)

    def __get__(self, struct: object, owner: type | None = None) -> Any:
        if struct is None:  # Or a subclass's dataclass would take this for its field's default.
            raise AttributeError(self.stored)
        return getattr(struct, self.stored)

    def is_default(self, value: Any) -> bool:
        return not isinstance(value, jax.core.Tracer) and np.array_equal(value, self.default)


def with_fields(struct: Any, /, **changes: object) -> Any:
    """``struct`` with other attributes, static or not, and unchecked. Itself if none differs."""
    own = vars(struct)
    if all(name in own and own[name] is value for name, value in changes.items()):
        return struct
    new = object.__new__(type(struct))
    vars(new).update(fields(struct), **changes)
    return new
