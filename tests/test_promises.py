"""What was released keeps working: its calls and flags, and the runs that it stored."""

import inspect
import shutil
from pathlib import Path

import safecert
from safecert.cli.commands import app

HERE = Path(__file__).parent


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


def test_released_calls_and_flags_remain():
    released = (HERE / "released.txt").read_text().splitlines()
    assert len(released) > 100
    assert not set(released) - set(surface())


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
