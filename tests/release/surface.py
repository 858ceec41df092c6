"""What a program can see of risflow, as JSON values. Annotations, help texts and limits are no part of it."""

import inspect
import json

import msgspec

import risflow as rf

from . import internals
from .values import field_names

PROTOCOLS = ("__call__", "__enter__", "__exit__", "__getitem__", "__iter__", "__len__", "__next__")


def default(value):
    try:
        return {"default": json.loads(json.dumps(value))}
    except TypeError:
        return {}


def arguments(function):
    found = {}
    for name, each in inspect.signature(function).parameters.items():
        required = each.default is each.empty and each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)
        found[name] = {"kind": each.kind.name, "required": required} | default(each.default)
    return found


def struct_arguments(cls):
    found = arguments(cls)
    for field in msgspec.structs.fields(cls):
        if field.default_factory is not msgspec.NODEFAULT:
            found[field.name] |= default(field.default_factory())
    return found


def describe_class(cls):
    own = [base for base in cls.__mro__ if base.__module__.partition(".")[0] == "risflow"]
    names = {name for base in own for name in vars(base) if not name.startswith("_") or name in PROTOCOLS}
    methods = {
        name: arguments(getattr(cls, name))
        for name in sorted(names)
        if inspect.isroutine(getattr(cls, name)) and callable(getattr(cls, name))
    }
    found = {
        "bases": [base.__name__ for base in cls.__mro__[1:-1] if base not in own or base.__name__ in rf.__all__],
        "attributes": sorted(name for name in {*names, *field_names(cls)} - set(methods) if not name.startswith("_")),
        "methods": methods,
    }
    found["bases"] = [name for name in found["bases"] if not name.startswith("_")]
    if issubclass(cls, msgspec.Struct):
        return found | {"arguments": struct_arguments(cls)}
    return found if issubclass(cls, BaseException) else found | {"arguments": arguments(cls)}


def describe_name(value):
    if inspect.isclass(value) and value.__module__.startswith("risflow"):
        return describe_class(value)
    return {"arguments": arguments(value)} if inspect.isroutine(value) else {}


def describe_block(cls):
    def ports(side):
        return {
            name: {"type": port.type.__name__, "required": not port.optional, "feedback": port.feedback}
            for name, port in side.items()
        }

    return {"inputs": ports(cls.inputs), "outputs": ports(cls.outputs), "parameters": struct_arguments(cls.Params)}


def describe_command(command):
    found = {"arguments": [], "flags": {}}
    for each in command.params:
        entry = {"required": each.required, "many": each.multiple or each.nargs == -1}
        if each.param_type_name == "argument":
            found["arguments"].append(entry)
        else:
            entry |= {"switch": each.is_flag} | default(each.default)
            found["flags"] |= dict.fromkeys([*each.opts, *each.secondary_opts], entry)
    return found


def message_types():
    blocks = internals.block_types().values()
    types = {port.type for cls in blocks for port in (*cls.inputs.values(), *cls.outputs.values())}
    return {cls.__name__: cls for cls in sorted(types - {msgspec.Struct}, key=lambda cls: cls.__name__)}


def snapshot():
    return {
        "names": {name: describe_name(getattr(rf, name)) for name in rf.__all__},
        "messages": {name: describe_class(cls) for name, cls in message_types().items() if name not in rf.__all__},
        "blocks": {name: describe_block(cls) for name, cls in internals.block_types().items()},
        "commands": {name: describe_command(command) for name, command in internals.commands().items()},
    }
