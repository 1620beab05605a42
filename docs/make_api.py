"""Write api.md from the docstrings: python -m docs.make_api"""

import inspect
import pathlib
import re

import jaxalloc as ja

BUILT = (
    "AtLeast",
    "AtMost",
    "Contrast",
    "Determinant",
    "Exactly",
    "Floor",
    "Largest",
    "Linear",
    "Subset",
)


def signature(function):
    found = inspect.signature(function)
    plain = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return str(found.replace(parameters=plain, return_annotation=found.empty))


def prose(thing):
    text = re.sub(r"\n {8}", " ", inspect.getdoc(thing))
    text = re.sub(r"\n {4}(\S+):", r"\n- `\1`:", text)
    return re.sub(r"\n(Args|Attributes):", "", text)


def entries(module, prefix):
    for name in module.__all__:
        thing = getattr(module, name)
        if inspect.ismodule(thing):
            continue
        yield f"### {prefix}.{name}"
        if inspect.isroutine(inspect.unwrap(thing)) or name in BUILT:
            yield f"`{name}{signature(thing)}`"
        yield prose(thing)
        for member, value in vars(thing).items() if inspect.isclass(thing) else ():
            value = getattr(value, "__func__", value)
            if member[0] != "_" and (inspect.isfunction(value) or isinstance(value, property)):
                call = "" if isinstance(value, property) else signature(value).replace("cls, ", "")
                yield f"`.{member}{call}`: {prose(value)}"


def page():
    parts = ["# API reference", "Generated from the docstrings by `python -m docs.make_api`."]
    for prefix, module in {
        "ja": ja,
        "ja.models": ja.models,
        "ja.study": ja.study,
        "ja.plot": ja.plot,
    }.items():
        parts += [f"## {prefix}", prose(module), *entries(module, prefix)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    pathlib.Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
