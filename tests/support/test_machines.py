"""Files as people save them, on the disks and under the settings that they have."""

import errno
import json
import os
import re
import shutil
import tempfile
import warnings

import filelock
import matplotlib as mpl
import numpy as np
import pytest
import tomlkit
import xarray
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib.font_manager import fontManager
from matplotlib.image import imread

import safecert
from safecert import InputError, SafeCertError
from safecert.core.compiler.routines import Routine
from safecert.presentation.figures import fonts
from safecert.storage.folder import claim
from safecert.storage.map import store
from safecert.storage.run import store_of
from safecert.support import cluster, files, source

from examples import LINE, PLANE, run_command, study, tables


def _quick(subject, out, **options):
    return safecert.certify(subject, out, report=False, **options)


@pytest.mark.parametrize("row", ["s,m,m/s", "[s],[m],[m/s]", "(s),(m),", "# s,m,m/s", ",-,m/s"])
def test_a_row_of_units_is_read(row, tmp_path):
    subject = study(PLANE, display={"x": {"unit": "m"}, "y": {"unit": "m/s"}})
    (tmp_path / "plan.csv").write_text(f"t,x,y\n{row}\n0,0.5,0.25\n1,2,2\n")
    found = safecert.query(subject, "plan.csv").summary["states"]
    assert [answer["status"] for answer in found] == ["certified", "outside"]


@pytest.mark.parametrize(
    ("row", "words"),
    [("s,km,m", "'x': 'km'.*x is in m"), ("s,m,m", "'y'.*no unit"), ("0,m,", "'m' is not a plain")],
)
def test_a_row_of_other_units_is_refused(row, words, tmp_path):
    (tmp_path / "plan.csv").write_text(f"t,x,y\n{row}\n0,0.5,0.25\n")
    with pytest.raises(InputError, match=f"plan.csv:2: .*{words}"):
        safecert.query(study(PLANE, display={"x": {"unit": "m"}}), "plan.csv")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("表", "cp932"),
        ("性能の表示ソフト", "cp932"),
        ("位置", "cp932"),
        ('“a\\" café\\n', "cp1252"),
    ],
)
def test_a_code_page_keeps_its_characters(text, encoding, tmp_path):
    source = f'description = "{text}"\n{study(LINE).text}'
    (tmp_path / "mine.toml").write_bytes(source.encode(encoding))
    assert safecert.load("mine.toml").description == tomlkit.parse(source)["description"]


def test_a_folder_of_misread_shift_jis_keeps_working(tmp_path):
    saved = study(LINE, display={"x": {"label": "速度"}}).text.encode("cp932")
    (tmp_path / "mine.toml").write_bytes(saved)
    earlier = _quick(safecert.Study(saved.decode("cp1252")), "run")
    assert (
        _quick("mine.toml", "run").study.hash
        == earlier.study.hash
        != safecert.load("mine.toml").hash
    )


@pytest.mark.parametrize("name", [".DS_Store", "Thumbs.db", ".gitkeep", "desktop.ini", "._run"])
def test_a_folder_with_only_litter_is_empty(name, tmp_path):
    (tmp_path / "run").mkdir()
    (tmp_path / "run" / name).write_text("kept")
    assert _quick(study(LINE), "run").verdict == "pass"
    assert (tmp_path / "run" / name).read_text() == "kept"


def test_a_queried_state_is_echoed_in_its_displayed_units(cli, tmp_path):
    subject = study(LINE, display={"x": {"unit": "deg", "scale": "180 / pi"}})
    (tmp_path / "mine.toml").write_text(subject.text)
    assert "this is x = 57.3 deg" in cli("query", "mine.toml", "--state", "1").out


def test_netcdf_holds_the_whole_map(cli):
    subject = study(PLANE, backups__0__name="円", grid__x__points=700, grid__y__points=300)
    subject = study(subject, display={"x": {"unit": "m"}, "y": {"unit": "mm", "scale": 1000}})
    run = _quick(subject, "run")
    assert len(store_of(run).chunking) > 1
    assert cli("export", "run", "--out", "new/map.nc").status == 0
    with xarray.open_dataset("new/map.nc") as found:
        for name in run.maps.variables:
            assert found[name].dims == run.maps[name].dims
            np.testing.assert_array_equal(found[name].values, run.maps[name].values)
        assert (found.x.units, found.y.display_units, found.y.display_scale) == ("m", "mm", 1000)
        assert found.status.dtype == np.int8
        assert found.attrs["study"] == subject.text
        assert found.attrs["verdict"] == run.verdict
        assert json.loads(found.attrs["versions"]) == run.maps.attrs["versions"]
    with pytest.raises(InputError, match="is a folder"):
        run.to_netcdf("new")


def test_a_dict_keeps_the_order_of_its_axes_and_its_earlier_folders():
    given = tables(PLANE, grid__y=0.25)
    subject, earlier = safecert.Study.from_dict(given), safecert.Study(tomlkit.dumps(given))
    axes = "[grid]\nx = {min = -2.01, max = 2, points = 30}\ny = 0.25\n"
    file = safecert.Study(tomlkit.dumps({k: v for k, v in given.items() if k != "grid"}) + axes)
    assert subject.hash == file.hash != earlier.hash
    assert _quick(subject, "new").maps.h_agg.dims == ("x", "y")
    _quick(earlier, "old")
    safecert.prove(earlier, "old", work=1)
    assert _quick(subject, "old").maps.h_agg.dims == ("y", "x")
    answers = [
        safecert.query(s, [[0.5, 0.25]], run="old").summary["states"] for s in (subject, earlier)
    ]
    assert answers[0][0]["proved"] == answers[1][0]["proved"] is True


def _with_axes(a, b):
    return study(
        PLANE,
        system__states=[a, b],
        definitions={"x": a, "y": b},
        grid={a: PLANE["grid"]["x"], b: PLANE["grid"]["y"]},
    )


@pytest.mark.parametrize("axes", [("v", "V"), ("Status", "aux")])
def test_axes_get_folders_that_any_disk_tells_apart(axes, monkeypatch):
    run = _quick(_with_axes(*axes), "run")
    folders = [item.name.casefold() for item in (run.path / "map.zarr").iterdir()]
    assert len(set(folders)) == len(folders)
    assert "aux" not in folders
    with monkeypatch.context() as earlier:
        earlier.setattr(store, "folder_names", lambda dimensions, variables: dimensions)
        _quick(_with_axes(*axes), "old")
    for maps in (safecert.open_run(name).maps for name in ("run", "old")):
        assert maps.h_agg.dims == axes
        assert maps.h_agg.sel(dict(zip(axes, (2, 2)))) == -7
    assert _quick(_with_axes(*axes), "old").summary["counts"] == run.summary["counts"]


def test_a_disk_without_locks_still_keeps_two_writers_apart(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(filelock.FileLock, "_acquire", refuse)
    with (
        claim(tmp_path / "run", study(LINE)),
        pytest.raises(InputError, match=r"delete .*\.in-use"),
    ):
        _quick(study(LINE), "run")
    assert _quick(study(LINE), "run").verdict == "pass"


def _twice(x):
    return 2 * x


def test_a_folder_is_probed_without_tempfile(tmp_path, monkeypatch):
    def refuse(*arguments):
        calls.append(arguments)
        raise PermissionError(errno.EACCES, "Permission denied")

    calls = []
    monkeypatch.setattr(os, "open", refuse)
    monkeypatch.setattr(tempfile, "TemporaryFile", None)
    with pytest.raises(InputError, match="Permission denied"):
        files.check_writable(tmp_path / "figure.png")
    assert len(calls) == 1


def test_numba_disable_jit(monkeypatch):
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    assert run_command("query", "starter", "--state", "0,0", env=environment).returncode == 0
    monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    with pytest.raises(SafeCertError, match="NUMBA_DISABLE_JIT is set"):
        Routine(_twice)(np.float32(1))


def test_a_worker_with_other_source_is_refused(tmp_path, monkeypatch):
    ours = cluster._release()
    assert cluster._remotely(ours, 7, _twice, (2,)) == (7, 4)
    copy = shutil.copytree(safecert.__path__[0], tmp_path / "safecert")
    monkeypatch.setattr(source, "_PACKAGE", copy)
    monkeypatch.setattr(cluster, "source_digest", source.source_digest.__wrapped__)
    assert cluster._release() == ours
    (copy / "core" / "sets" / "affine.py").write_text("ROUNDOFF = 0")
    with pytest.raises(SafeCertError, match="Install the same on both"):
        cluster._remotely(ours, 7, _twice, (2,))


def test_a_dark_style_changes_no_figure_of_safecerts():
    run = _quick(study(PLANE), "run")
    safecert.plot(run, out="plain.png")
    with mpl.style.context("dark_background"):
        safecert.plot(run, out="dark.png").figure.savefig("later.png", dpi=170)
        assert mpl.rcParams["axes.facecolor"] == "black"
    for name in ("dark.png", "later.png"):
        np.testing.assert_allclose(imread(name).mean(), imread("plain.png").mean(), rtol=1e-3)


def test_a_label_finds_its_font_or_says_that_there_is_none(tmp_path, monkeypatch):
    rare = "\U0002a6a5"  # Next to no font has this kanji.
    run = _quick(study(PLANE, display={"x": {"label": rare}}), "run")
    bundled = [font for font in fontManager.ttflist if font.fname.startswith(mpl.get_data_path())]
    monkeypatch.setattr(fontManager, "ttflist", bundled)
    with pytest.warns(UserWarning, match=f"no font that matplotlib knows has {rare}") as told:
        safecert.plot(run, out="boxes.png")
    assert len(told) == 1
    pen, font = TTGlyphPen(None), FontBuilder(1000, isTTF=True)
    pen.moveTo((0, 0)), pen.lineTo((400, 700)), pen.lineTo((800, 0)), pen.closePath()
    font.setupGlyphOrder([".notdef", "rare"])
    font.setupCharacterMap({ord(rare): "rare"})
    font.setupGlyf({".notdef": TTGlyphPen(None).glyph(), "rare": pen.glyph()})
    font.setupHorizontalMetrics(dict.fromkeys([".notdef", "rare"], (900, 0)))
    font.setupHorizontalHeader(ascent=800, descent=-200)
    font.setupNameTable({"familyName": "Rare Sans", "styleName": "Regular"})
    font.setupOS2(), font.setupPost(), font.save(tmp_path / "rare.ttf")
    fontManager.addfont(tmp_path / "rare.ttf")
    fonts._family_with.cache_clear()
    monkeypatch.setattr(fonts, "_told", set())
    warnings.simplefilter("error")
    assert "Rare Sans" in safecert.plot(run, out="found.png").xaxis.label.get_fontfamily()
    assert not np.array_equal(imread("found.png"), imread("boxes.png"))
    fonts._family_with.cache_clear()


def test_a_near_miss_leads_the_verdict_and_its_line_mends_it(cli, tmp_path):
    text = study("double-integrator", requirements=None, simulation=None, flight__period=0.1).text
    (tmp_path / "mine.toml").write_text(text)
    found, summary = cli("certify", "mine.toml", "--out", "run"), safecert.open_run("run").summary
    short = summary["counts"]["fragile"] + summary["counts"]["incompatible"]
    lead = f"The premises hold, and only {short} of the {short + summary['counts']['certified']:,}"
    assert found.status == 1
    assert lead in " ".join(found.out.split())[:150]
    assert lead in (tmp_path / "run/report.html").read_text("utf-8")
    line = re.search(r"\[requirements\]: (certified_share = [\d.]+)", " ".join(found.out.split()))
    (tmp_path / "mine.toml").write_text(f"{text}\n[requirements]\n{line[1]}\n")
    assert _quick("mine.toml", "mended").verdict == "pass"
