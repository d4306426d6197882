"""The hash of the source, which keys the caches."""

import pytest

from safecert.support import source


@pytest.mark.parametrize("folder", ["missing", "notes"])
def test_a_folder_with_no_source_is_an_error(folder, tmp_path, monkeypatch):
    for name in ("code/module.py", "notes/readme.txt"):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text("x = 1")
    monkeypatch.setattr(source, "_PACKAGE", tmp_path)
    digest = source.source_digest.__wrapped__  # The cache must not remember this package.
    assert digest("code") == digest()
    with pytest.raises(FileNotFoundError, match=f"no source in .*{folder}"):
        digest("code", folder)
