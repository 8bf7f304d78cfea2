import ast
import graphlib
import importlib.util
import os
import subprocess
import sys
from pathlib import Path

import pytest

from torchfrechet import ecg
from torchfrechet.ecg import _internal

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "torchfrechet"
# The rooms of docs/architecture.md, from the bottom up
LEVELS = [
    {"_archive", "_checks", "_derivatives", "_version"},
    {"warps"},
    {"loss", "optim", "smoothing", "simulate", "_curves", "_input", "_padding", "_resampling"},
    {"_pairs"},
    {"_core"},
    {"averaging"},
    {"analysis", "_layers"},
    {"augment", "layer", "_encoder", "_norm"},  # former names of what is in `_layers`
    {"ecg", "sklearn"},
    {"plot"},
    {"lightning"},
    {"cli"},
    {"__init__", "__main__"},
]


def python(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, env=os.environ | environment)
    assert done.returncode == 0, done.stderr
    return done.stdout + done.stderr


def test_importing_loads_nothing_heavy_and_prints_nothing():
    heavy = {"numba", "scipy", "matplotlib", "lightning", "wfdb", "pywt", "torchdiffeq", "torch._dynamo"}
    heavy |= {"pandas", "chardet", "torchmetrics"}
    assert python(f"import sys, torchfrechet; print({heavy} & set(sys.modules))") == "set()\n"


def imports(source, package=""):
    """Whatever of ours a file in `package` imports, in any way, as its path below `torchfrechet`."""
    for node in ast.walk(ast.parse(source)):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            given = [one.value for one in node.args[:1] if isinstance(one, ast.Constant)]
            names = [importlib.util.resolve_name(name, package) for name in given]
        yield from (name.split(".")[1:] for name in names if name.split(".")[0] == "torchfrechet")


def is_module(*parts):
    return (PACKAGE.joinpath(*parts) / "__init__.py").is_file() or PACKAGE.joinpath(*parts).with_suffix(".py").is_file()


@pytest.fixture(scope="module")
def edges():
    """Each import within the package: the path of the file, and of what it imports."""
    files = {file: file.relative_to(ROOT).with_suffix("").parts for file in PACKAGE.rglob("*.py")}
    return [
        (list(parts[1:]), target)
        for file, parts in files.items()
        for target in imports(file.read_text("utf-8"), ".".join(parts[:-1]))
    ]


@pytest.mark.parametrize(
    "line",
    [
        "import torchfrechet.plot._ecg",
        "from torchfrechet.plot import _ecg",
        "from ...plot import _ecg as figures",
        "def late(): importlib.import_module('...plot._ecg', __package__)",
    ],
)
def test_every_way_to_import_is_seen(line):
    assert list(imports(f"import torch\n{line}", "torchfrechet.ecg._beats")) == [["plot", "_ecg"]]


def test_imports_run_one_way(edges):
    level = {name: index for index, names in enumerate(LEVELS) for name in names}
    rooms, upwards = graphlib.TopologicalSorter(), []
    for file, target in edges:
        room = target[0] if target and is_module(target[0]) else "__init__"
        if level[room] > level[file[0]]:
            upwards.append(f"{'/'.join(file)}.py imports {room}")
        elif room != file[0]:
            rooms.add(file[0], room)
    assert upwards == []
    rooms.prepare()  # raises if rooms of one level need each other


def is_ecg_stage(target):
    """Whether this is a name of `ecg/_internal.py`, the one way in that is not an `__init__`."""
    return target[:2] == ["ecg", "_internal"] and len(target) == 3 and target[2] in _internal.__all__


def test_a_package_uses_another_only_through_what_its_init_offers(edges):
    offered = [target for file, target in edges if file == [*target[:-1], "__init__"]]  # from . import module

    def trespasses(file, target):
        shared = max(
            depth for depth in range(len(file)) if file[:depth] == target[:depth]
        )  # the folders that hold both
        inside = target[shared + 1 :]
        private = not shared and any(name.startswith("_") for name in inside)
        return private or len(inside) > 1 or (bool(inside) and is_module(*target) and target not in offered)

    others = [(file, target) for file, target in edges if not is_ecg_stage(target)]
    assert [f"{'/'.join(file)}.py: {'.'.join(target)}" for file, target in others if trespasses(file, target)] == []


def test_ecg_shows_its_public_names_alone():
    assert {name for name in dir(ecg) if name[0] != "_"} - {"TYPE_CHECKING"} == set(ecg.__all__)
    assert ecg.cut_beats is _internal.cut_beats  # where the experiments of 0.2.0 found it
    assert not hasattr(ecg, "cut_beat")


def test_ecg_offers_no_stage_that_nothing_uses(edges):
    scripts = [one for script in ROOT.glob("experiments/*.py") for one in imports(script.read_text("utf-8"))]
    used = {target[-1] for target in scripts + [target for file, target in edges if file[0] != "ecg"]}
    assert set(_internal.__all__) <= used


@pytest.mark.parametrize("script", sorted(ROOT.glob("experiments/*.py")), ids=lambda script: script.stem)
def test_an_experiment_imports_nothing_private_but_the_stages_of_ecg(script):
    private = [one for one in imports(script.read_text("utf-8")) if any(name[0] == "_" for name in one)]
    assert [".".join(one) for one in private if not is_ecg_stage(one)] == []


def test_the_layers_former_modules_are_there_after_a_plain_import():
    code = "import torchfrechet as tf; print(tf.layer.RegistrationLayer.__name__, tf.augment.RandomWarp.__name__)"
    assert python(code) == "RegistrationLayer RandomWarp\n"
