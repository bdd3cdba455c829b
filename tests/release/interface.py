"""List the public names with their parameters, and the command line's flags.

At a release: python -m tests.release.interface > tests/release/COMMIT.json
"""

import contextlib
import inspect
import io
import json
import re

import fdaclust as fc
from fdaclust import sklearn
from fdaclust.cli import main
from fdaclust.fitting.fit import Event, Response

# Users get these from a call, so their constructors are not public.
RESULTS = (fc.Fit, fc.JointFit, fc.FPCA, fc.Summary, fc.Classifier, fc.Registration)


def public_items():
    for module, prefix in [(fc, ""), (fc.datasets, "datasets.")]:
        for name in module.__all__:
            item = getattr(module, name)
            yield prefix + name, item
            if inspect.isclass(item) and not issubclass(item, Exception):
                for member in dir(item):
                    if not member.startswith("_"):
                        yield f"{prefix}{name}.{member}", getattr(item, member)
    # Of a family, the constructor and its settings are public, and the methods are not.
    for name in fc.families.__all__:
        yield f"families.{name}", getattr(fc.families, name)
    for member in dir(Event):
        if not member.startswith("_"):
            owner = Response if hasattr(Response, member) else Event
            yield f"JointFit.responses[].{member}", getattr(owner, member)
    # What an estimator inherits belongs to scikit-learn, and changes with its version.
    for name in sklearn.__all__:
        estimator = getattr(sklearn, name)
        yield f"sklearn.{name}", estimator
        for member in vars(estimator):
            if not member.startswith(("_", "set_")):
                yield f"sklearn.{name}.{member}", getattr(estimator, member)


def describe(item):
    """An error's ancestors; or each parameter's name, kind and default."""
    if inspect.isclass(item) and issubclass(item, Exception):
        return {"bases": [each.__name__ for each in item.__mro__]}
    if not callable(item) or item in RESULTS:
        return {}
    parameters = inspect.signature(item).parameters.values()
    return {
        "parameters": [
            [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
            for p in parameters
        ]
    }


def flags(*command):
    with contextlib.redirect_stdout(io.StringIO()) as shown, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    usage = shown.getvalue().partition("examples:")[0]
    return sorted(set(re.findall(r"(?<![\w-])--?[a-z][a-z-]*", usage)))


def interface():
    return {
        "names": {name: describe(item) for name, item in public_items()},
        "flags": {
            "": flags(),
            **{name: flags(name) for name in ("fit", "classify", "predict")},
        },
    }


if __name__ == "__main__":
    print(json.dumps(interface()))
