"""A constant that both forms hold, as SOME_NAME and as kSomeName, has one value."""

import importlib
import pkgutil
import re

import jaxalloc
from tests.helpers import ROOT

# The two working sets, and the two searches for whole runs, are tuned apart.
TUNED_APART = {
    "SUPPORT_PER_PARAMETER",
    "LISTED",
    "PATIENCE_PER_PARAMETER",
    "PATIENCE_UNDER_CONSTRAINTS",
}
NUMBER = r"[\d.e-]+"


def in_cpp():
    """Those that are a number, a quotient, or a number for each dtype."""
    text = "\n".join(path.read_text("utf-8") for path in ROOT.glob("jaxalloc/native/cpp/**/*.h"))
    for name, value in re.findall(r"\bk([A-Z]\w*) = ([^,;}]+)", text):
        name = re.sub(r"(?<!^)(?=[A-Z])", "_", name).upper()
        if each := re.fullmatch(rf"sizeof\(Real\) == 8 \? ({NUMBER}) : ({NUMBER})", value):
            yield name, {"float64": float(each[1]), "float32": float(each[2])}
        elif quotient := re.fullmatch(rf"({NUMBER})(?: / ({NUMBER}))?", value.strip()):
            yield name, float(quotient[1]) / float(quotient[2] or 1)


def in_python():
    names = [module.name for module in pkgutil.walk_packages(jaxalloc.__path__, "jaxalloc.")]
    for name in names:
        if (
            name.split(".")[1] in ("methods", "native", "problem", "_linalg")
            and "libjaxalloc" not in name
        ):
            for constant, value in vars(importlib.import_module(name)).items():
                yield constant.lstrip("_"), value


def test_the_constants_that_both_forms_hold_are_equal():
    compiled = dict(in_cpp())
    shared = [(name, value) for name, value in in_python() if name in compiled]
    assert {name for name, value in shared if value != compiled[name]} == TUNED_APART
    assert {"INTERFACE", "FIRST_PENALTY", "BOUND_SLACK"} < dict(shared).keys()
    assert len(dict(shared)) >= 55, "has a renaming parted some twins?"


def test_the_status_codes_are_in_the_same_order():
    text = (ROOT / "jaxalloc/native/cpp/platform/problem.h").read_text("utf-8")
    listed = re.findall(r"k(\w+)", re.search(r"enum Status.*?}", text, re.DOTALL)[0])
    ours = [status.name.title().replace("_", "") for status in jaxalloc.Status]
    assert listed == ours
