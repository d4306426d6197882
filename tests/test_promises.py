"""What was released keeps working: its calls, flags, study files, results and stored runs."""

import inspect
import json
import math
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr

import safecert
from safecert.cli.commands import app

HERE = Path(__file__).parent
LINE = HERE / "formats/1/study.toml"
GUSTY = HERE / "formats/1-0.2.0"


def _parameters(name, function):
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        where = "keyword" if parameter.kind is parameter.KEYWORD_ONLY else place
        default = "required" if parameter.default is parameter.empty else repr(parameter.default)
        yield f"{name} {where} {parameter.name} {default}"


def surface():
    """A line for each public name, attribute, parameter and flag."""
    for name in safecert.__all__:
        yield name
        item = getattr(safecert, name)
        if inspect.isfunction(item) or item is safecert.SafetyFilter:
            yield from _parameters(name, item)
    for name in ("Run", "SafetyFilter", "Study"):
        for key, member in inspect.getmembers(getattr(safecert, name)):
            if key[0] != "_" or key == "__call__":
                yield f"{name}.{key}"
                if inspect.isfunction(member) or inspect.ismethod(member):
                    yield from _parameters(f"{name}.{key}", member)
    for name, command in app.commands.items():
        for parameter in command.params:
            default = inspect.signature(command.callback).parameters[parameter.name].default
            default = None if default is inspect.Parameter.empty else default
            yield f"safecert {name} {parameter.opts[0]} {default}"


def released(kind=None):
    """The lines of `released.txt` that begin with `KIND: `. Calls and flags have no kind."""
    lines = (HERE / "released.txt").read_text().splitlines()
    if kind is None:
        return {line for line in lines if ": " not in line}
    return {line.removeprefix(f"{kind}: ") for line in lines if line.startswith(f"{kind}: ")}


def test_released_calls_and_flags_remain():
    assert len(released()) > 100
    assert not released() - set(surface())


def _leaves(holder):
    """Each table in a study, with each of its keys that holds neither a table nor tables."""
    for key, value in holder.items():
        if isinstance(value, dict) or key == "backups":
            for table in value if key == "backups" else [value]:
                yield from _leaves(table)
        else:
            yield holder, key


@pytest.mark.parametrize(
    ("name", "digest", "backups"),
    [
        ("box", "deb0012bd48bb55f", ["park-0", "park-1", "backup1"]),
        ("ball", "2c1f3d6f434b50f3", ["backup0"]),
        ("polytope", "03eca7bbf278a271", ["backup0"]),
    ],
)
def test_every_released_study_key_is_still_read(name, digest, backups):
    study = safecert.load(HERE / f"formats/studies/{name}.toml")
    assert (study.name, study.hash[:16], list(study.backups)) == (name, digest, backups)
    tables = tomllib.loads(study.text)
    safecert.Study.from_dict(tables)
    for table, key in list(_leaves(tables)):  # A key that was merely ignored would take nonsense.
        kept, table[key] = table[key], [["no such thing"]]
        with pytest.raises(safecert.InputError, match=key):
            safecert.Study.from_dict(tables)
        table[key] = kept


_AS_IN_MATH = "sin cos tan asin acos atan sinh cosh tanh asinh atanh exp expm1 log log1p sqrt erf"
# The stored studies use `rate`, `sontag` and `saturate`, which need a plant.
EXPRESSIONS = {
    **{f"{name}(0.5)": getattr(math, name)(0.5) for name in _AS_IN_MATH.split()},
    "[acosh(2), atan2(1, -2), hypot(3, 4)]": [math.acosh(2), math.atan2(1, -2), 5],
    "[pi, radians(90), wrap(4)]": [math.pi, math.pi / 2, 4 - 2 * math.pi],
    "[abs(-2), sign(-2), floor(-1.5), ceil(-1.5), mod(-1, 3)]": [2, -1, -2, -1, 2],
    "interp(1, [0, 4], [0, 8])": 2,
    "interp2(0.5, 0.25, [0, 1], [0, 1], [[0, 4], [2, 6]])": 2,
    "[min([1, 2]), max([1, 2]), min(3, 4, inf), max(3, 4)]": [1, 2, 3, 4],
    "[clip(5, 0, 1), clip(x=-5, low=0, high=inf), where(condition=1 < 2, a=3, b=4)]": [1, 0, 3],
    "concat(sum([1, 2]), sum([[1, 2], [3, 4]], axis=1))": [3, 3, 7],
    "cross([1, 0, 0], [0, 1, 0])": [0, 0, 1],
    "transpose([[1, 2], [3, 4]]) + diag([1, 2]) + eye(2)": [[3, 3], [2, 7]],
    "linspace(start=0, stop=1, num=3)": [0, 0.5, 1],
    "inv([[1, 2], [0, 4]])": [[1, -0.5], [0, 0.25]],
    "concat(norm([3, 4]), norm([3, 4], p=1), norm([3, 4], inf))": [5, 7, 4],
    "norm([[3, 0], [4, 1]], axis=0)": [5, 1],
    "softmin([0, 0], sharpness=2)": -math.log(2) / 2,
    "softmax([0, 0], sharpness=2)": math.log(2) / 2,
    "[softplus(0), softplus(0, sharpness=2)]": [math.log(2), math.log(2) / 2],
    "care(A=[[0]], B=[[1]], Q=[[1]], R=[[4]])": [[2]],
    "lqr(A=[[0]], B=[[1]], Q=[[1]], R=[[4]])": [[0.5]],
    "lyap(A=[[-1, 1], [0, -1]], Q=4 * eye(2))": [[2, 1], [1, 3]],
    "expm([[0, 1], [0, 0]])": [[1, 1], [0, 1]],
    "[2^3, 2**3, -2**2, 1 / 4, [1, 2] @ [3, 4]]": [8, 8, -4, 0.25, 11],
    "concat([1, 2, 3][1:3], eye(2)[0, 1], eye(2)[:, 1])": [2, 3, 0, 0, 1],
    "[1 <= 1, 1 >= 2, 1 > 0 and 1 > 2, 1 > 0 or 1 > 2]": [1, 0, 0, 1],
}


def test_released_functions_and_operators_keep_their_meaning():
    tables = tomllib.loads(LINE.read_text())
    for text, value in EXPRESSIONS.items():
        study = safecert.Study.from_dict(tables | {"parameters": {"value": text}})
        assert study.parameters["value"] == pytest.approx(np.array(value), abs=1e-12), text


def key_paths(path, value):
    """The path of every key in a JSON value. `[]` stands for any entry of a list."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield f"{path}.{key}"
            yield from key_paths(f"{path}.{key}", item)
    elif isinstance(value, list):
        for item in value:
            yield from key_paths(f"{path}[]", item)


def stored(folder):
    """A line for each key and array in a run folder, as plain JSON and xarray find them."""
    for file in folder.glob("*.json"):
        yield from key_paths(f"{file.name} ", json.loads(file.read_text()))
    for store in folder.glob("*.zarr"):
        dataset = xarray.open_zarr(store, chunks=None)
        yield from key_paths(f"{store.name} ", dataset.attrs)
        for name, array in dataset.variables.items():
            kind = array.dtype if array.dtype.kind in "bif" else "text"
            yield f"{store.name} {name}({', '.join(array.dims)}) {kind}"
            yield from key_paths(f"{store.name} {name} ", array.attrs)


def attributes(study):
    """A line for each public attribute of what each function returns, with its parameters."""
    run, safety = safecert.certify(study, "run", jobs=1, report=False), safecert.SafetyFilter(study)
    results = {
        "load": safecert.load(study),
        "certify": run,
        "open_run": safecert.open_run(run),
        "audit": safecert.audit(study),
        "query": safecert.query(study, [0.5]),
        "SafetyFilter": safety,
        "SafetyFilter()": safety([0.5], [1]),
        "simulate": safecert.simulate(study, run),
        "codegen": safecert.codegen(study.with_parameters({"period": 0.1})),
        "prove": safecert.prove(study, run, work=0.01, jobs=1),
        "verify": safecert.verify(run, jobs=1),
        "compare": safecert.compare(run, run),
        "sweep": safecert.sweep(study, {"level": [0.2]}, jobs=1),
        "select": safecert.select(study, 1, jobs=1),
        "tune": safecert.tune(study, {"level": (0.2, 0.3)}, evaluations=10, jobs=1),
    }
    for call, result in results.items():
        for key, member in inspect.getmembers(result):
            if key[0] != "_" or key in ("__fspath__", "_repr_html_"):
                yield f"{call}().{key}"
                if inspect.ismethod(member):
                    yield from _parameters(f"{call}().{key}", member)


def plain_study():
    """The study of format 1, with its set's level as a parameter."""
    tables = tomllib.loads(LINE.read_text()) | {"parameters": {"level": 0.25}}
    tables["backups"][0]["set"] = "level - x**2"
    return safecert.Study.from_dict(tables)


def test_released_attributes_of_results_remain():
    assert len(released("attribute")) > 80
    assert not released("attribute") - set(attributes(plain_study()))


# Each group of commands runs on the study of its name, and reaches keys that the others do not.
COMMANDS = {
    "plain": [
        "certify study.toml --out run --no-report --jobs 1",
        "sweep study.toml --vary level=0.2,0.3 --jobs 1",
        "select study.toml --count 1 --out selected.toml --jobs 1",
        "tune study.toml --vary level=0.2:0.3 --evaluations 10 --out tuned.toml --jobs 1",
        "certify tuned.toml --out tuned --no-report --jobs 1",
        "compare run tuned",
        "plot run --out figure.png",
        "report run",
        "export run",
        "init --out new.toml",
        "codegen study.toml --set period=0.1",
    ],
    "gusty": [
        "certify study.toml --out run --no-report --jobs 1",
        "audit study.toml",
        "prove study.toml --out run --work 0.01 --jobs 1",
        "verify run --jobs 1",
        "query study.toml --state 1.1 --state 1.25 --within 0.1 --run run --out answers.csv",
        "simulate study.toml --out run --trials 1",
        "simulate study.toml --replay run/trials.json",
        "select study.toml --count 1 --out selected.toml --jobs 1",
        "compare old run",
    ],
    "troubled": [
        "certify study.toml --out run --no-report --jobs 1",
        "audit study.toml",
        "query study.toml --states states.csv --out answers.csv",
    ],
}


def printed_and_stored(name, cli):
    """A line for each key that a group of commands prints, and for all that they store."""
    files = {"gusty": GUSTY / "study.toml", "troubled": HERE / "formats/studies/troubled.toml"}
    study = safecert.load(files[name]) if name in files else plain_study()
    Path("study.toml").write_text(study.text)
    Path("states.csv").write_text("x,y\n0,0.8\n0,0\n")
    shutil.copytree(LINE.parent, "old")
    for line in COMMANDS[name]:
        command, *arguments = line.split()
        result = cli(command, *arguments, "--json")
        assert result.status in (0, 1), result.err
        printed = json.loads(result.out)
        if command == "certify":  # The lines of `summary.json` then speak for this command too.
            assert printed == safecert.open_run(arguments[2]).summary
        else:
            yield from key_paths(f"{command} --json ", printed)
    yield from stored(Path("run"))
    for file in Path().glob("answers.csv"):
        header = file.read_text("utf-8-sig").splitlines()[0]
        yield from (f"query --out {column}" for column in header.split(","))


@pytest.mark.parametrize("name", COMMANDS)
def test_released_keys_and_arrays_remain(name, cli):
    assert len(released(name)) > 20
    assert not released(name) - set(printed_and_stored(name, cli))


def test_format_1_still_opens_whole(tmp_path):
    folder = shutil.copytree(HERE / "formats/1", tmp_path / "old")
    run = safecert.open_run(folder)
    assert run.verdict == "pass"
    assert run.maps["status"].values.tolist() == [1, 2, 5, 5, 5, 5, 5, 2, 1]
    assert run.maps["h_agg"].values[4] == 0.25
    assert safecert.query(run.study, [[0.5], [1.9]], run=folder).proved.tolist() == [True, False]
    assert safecert.plot(run, "error", out="error.png").lines[0].get_ydata()[0] == -3
    stored, page = (folder / "summary.json").read_bytes(), safecert.report(run).read_text()
    assert "Attempts to break the filter" in page
    assert "No premise was found to fail" in page  # it claims no more than was checked then
    assert "confirmed to recover" not in page
    assert (folder / "summary.json").read_bytes() == stored


def test_a_larger_proof_from_an_earlier_release_is_kept(tmp_path):
    folder = shutil.copytree(HERE / "formats/1", tmp_path / "old")
    stored = (folder / "proof.zarr/zarr.json").read_bytes()
    assert safecert.prove(folder, folder, budget=1e-9).summary["cells"] > 0
    assert (folder / "proof.zarr/zarr.json").read_bytes() == stored


def _contents(folder):
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def test_a_run_of_0_2_0_still_opens_whole_and_reading_changes_no_byte(tmp_path):
    folder = shutil.copytree(GUSTY, tmp_path / "old")
    run = safecert.open_run(folder)
    assert (run.verdict, run.summary["period"]) == ("fail", 0.125)
    assert run.summary == json.loads((GUSTY / "summary.json").read_text())
    assert run.study.hash == "896469498e8fc4ffd8502863104f8abd80de12c484565b810d3f85c3d09e9a37"
    assert run.maps["status"].values.tolist() == [1, 2, 2, 5, 5, 5, 2, 5, 1]
    assert run.maps["h_agg"].values[4] == np.float32(0.24600424)
    assert run.maps["h_nominal"].values[4] == 0.25

    answers = safecert.query(run.study, [[0.5], [1.8], [-1.9]], run=folder)
    assert answers.proved.tolist() == [True, False, False]
    assert ("invariance", "adrift") in [(c["name"], c["backup"]) for c in answers.failed_premises]
    verified = safecert.verify(folder, jobs=1).summary
    assert (verified["cells"], verified["verified"], verified["faults"]) == (17, 17, [])
    assert verified["mismatches"] == ["the invariance of adrift is false"]

    replay = safecert.simulate(run.study, replay=folder / "trials.json").summary["replay"]
    assert replay["min_constraint"] == pytest.approx(2.6309832522605188, rel=1e-3)
    assert safecert.plot(run, "error", out="error.png").lines[0].get_ydata()[0] == -3
    for show in ("robust", "proof"):
        assert safecert.plot(run, show, out=f"{show}.png").has_data()
    with xarray.open_dataset(safecert.export(run, "map.nc")) as exported:
        assert exported.attrs["verdict"] == "fail"
        assert exported["h_agg"].values.tolist() == run.maps["h_agg"].values.tolist()
    assert _contents(folder) == _contents(GUSTY)

    page = safecert.report(run)
    for words in ("Attempts to break the filter", "adrift", "wind", "17 cells"):
        assert words in page.read_text("utf-8")
    page.unlink()
    assert _contents(folder) == _contents(GUSTY)


def test_an_altered_cell_in_a_proof_of_0_2_0_is_named(tmp_path):
    folder = shutil.copytree(GUSTY, tmp_path / "old")
    zarr.open_array(folder / "proof.zarr/upper", mode="r+")[3] = 2.3
    (fault,) = safecert.verify(folder, jobs=1).summary["faults"]
    assert fault["cell"] == 3 and "altered" in fault["fault"] and fault["where"]
