"""The command line's output, exit status and start-up cost."""

import json
import subprocess
import sys

import pytest

import safecert

from examples import run_command


def test_init_then_certify(cli, tmp_path):
    assert cli("init").status == 0
    assert cli("init").status == 2
    result = cli(
        "certify", "study.toml", "--scale", 0.5, "--set", "force=2", "--set", "level=0.1 * 2"
    )
    assert result.status == 0
    assert result.out.startswith("PASS  cart: ")
    run = safecert.open_run("reports/cart")
    assert (run.study.parameters["level"], run.maps["status"].shape) == (0.2, (70, 60))
    assert safecert.load("reports/cart/study.toml").hash == run.study.hash
    (tmp_path / "reports/cart/report.html").unlink()
    assert (
        cli("report", "reports/cart").status
        == cli("plot", "reports/cart", "--show", "trajectory").status
        == 0
    )
    assert (tmp_path / "reports/cart/report.html").exists()


def test_json_is_alone_on_stdout_and_a_fail_is_status_1():
    result = run_command("certify", "two-of-three", "--json", "--no-report")
    assert (result.returncode, json.loads(result.stdout)["verdict"]) == (1, "fail")
    assert "Mapping" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("certify station-keping", "Did you mean 'station-keeping'"),
        ("certify starter --set force", "NAME=VALUE"),
        ("certify starter --set force=nan", "parameters.force"),
        ("certify starter --scale 0", "scale"),
        ("certify starter --jobs 0", "jobs"),
        ("certify starter --bogus", "--bogus"),
        ("query starter", "either"),
        ("query starter --state 1,2,3", "2 numbers"),
        ("query starter --state 1,a", "'a' is not"),
        ("query starter --state x=1", "no value for v"),
        ("query starter --state x=1,V=2", "Did you mean 'v'"),
        ("query starter --state 0,0 --out nowhere/rows.csv", "nowhere does not exist"),
        ("query starter --states none.csv", "cannot read"),
        ("simulate two-of-three", "no [simulation]"),
        ("report nowhere", "no run is there"),
        ("sweep starter --vary force=2:1", "LOW:HIGH:COUNT"),
        ("sweep starter --vary force=1,-1", "no input is admissible"),
        ("select starter --count 9", "from 1 to 3"),
        ("tune starter --vary forse=1:2", "Did you mean 'force'"),
        ("prove starter --budget -1", "budget"),
        ("init nothing", "no example"),
    ],
)
def test_bad_input_is_status_2(arguments, cause, cli, tmp_path):
    result = cli(*arguments.split())
    assert (result.status, result.out) == (2, "")
    assert cause in result.err
    assert not list(tmp_path.iterdir())


def test_summaries_say_what_their_json_does(cli):
    def both(*arguments):
        return cli(*arguments).out, json.loads(cli(*arguments, "--json").out)

    text, summary = both("simulate", "starter", "--trials", 2)
    assert f"{summary['aggregate']['rms_error']:.4g}" in text
    assert f"trial {summary['trials']['worst']['trial']}: add --replay reports/cart/" in text
    vary = ("--vary", "level=0.01:1", "--evaluations", 10)
    text, summary = both("tune", "starter", "--scale", 0.3, *vary, "--overwrite")
    assert text.startswith("PASS")
    assert f"{summary['after']['certified']:,}" in text


def test_help_and_version_import_nothing_heavy(cli):
    assert cli("--version").out == f"safecert {safecert.__version__}\n"
    script = (
        "import sys, safecert.cli.commands; print({'numpy', 'numba', 'xarray'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


def test_every_command_has_a_public_function_of_its_name():
    from safecert.cli.commands import app

    assert "certify" in app.commands
    for command in app.commands.values():
        assert getattr(safecert, command.callback.__name__).__name__ == command.callback.__name__
