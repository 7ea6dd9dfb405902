"""Where compiled code is cached."""

import os
import sys
from importlib import import_module
from pathlib import Path
from pkgutil import walk_packages

import numba
import pytest
from numba.core.caching import FunctionCache

import agents
from agents.planning import compiled


@pytest.mark.skipif(sys.platform == "win32", reason="the limit depends on a setting of Windows")
def test_a_folder_too_deep_for_numbas_files_gives_way_to_the_users_cache(tmp_path, monkeypatch):
    # Leave 80 characters below this system's limit, as a path of 180 does on Windows.
    deep = tmp_path
    while (room := os.pathconf(tmp_path, "PC_PATH_MAX") - 80 - len(str(deep))) > 1:
        deep /= "d" * min(room - 1, 200)
    monkeypatch.setattr(compiled, "__file__", str(deep / "planning" / "compiled.py"))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(deep))
    monkeypatch.setattr(compiled.platformdirs, "user_cache_dir", lambda _: tmp_path / "home")
    monkeypatch.setattr(compiled, "_cache_folder", compiled._cache_folder.__wrapped__)
    assert compiled.compiled(lambda number: 2 * number)(21) == 42
    assert len(list((tmp_path / "home").rglob("*.nbc"))) == 1


def test_the_room_left_for_numba_is_enough_for_every_compiled_function():
    modules = [import_module(it.name) for it in walk_packages(agents.__path__, "agents.")]
    lengths = [
        # Numba writes each file under this name first.
        len(f"{Path(cache.cache_path).name}/{cache._impl.filename_base}.99.nbc.tmp.{'0' * 16}")
        for module in modules
        for value in vars(module).values()
        if isinstance(cache := getattr(value, "_cache", None), FunctionCache)
    ]
    assert 100 < max(lengths) <= compiled._ADDED_BY_NUMBA
