import re

import numpy as np
import pytest

from lfda_stream import InputError, Params
from lfda_stream.core.params import DimParams, flatten
from tests.commands import lfda


def test_python_toml_and_set_agree(tmp_path):
    wanted = Params(dim=DimParams(min_flux=0.02, erode_px=4), bright={"contours_mode": "tree"})
    assert wanted.changes() == {"dim.min_flux": 0.02, "dim.erode_px": 4, "bright.contours_mode": "tree"}
    assert (
        Params().replace({"dim": {"min_flux": 0.02}, "dim.erode_px": np.int8(4), "bright.contours_mode": "tree"})
        == wanted
    )
    path = tmp_path / "p.toml"
    path.write_text("[dim]\nerode_px = 9\nmin_flux = 0.02")
    sets = ["--set", "dim.erode_px = 4.0", "--set", "bright.contours_mode='TREE'"]
    path.write_text(lfda("params", "--config", path, *sets).stdout)
    assert Params.from_toml(path) == wanted


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_toml_file_as_windows_saves_it(tmp_path, encoding):
    (tmp_path / "p.toml").write_bytes("# réglages\r\n[dim]\r\nmin_flux = 0.02\r\n".encode(encoding))
    assert Params.from_toml(tmp_path / "p.toml").dim.min_flux == 0.02


def test_a_decimal_comma_in_toml_is_pointed_out(tmp_path):
    (tmp_path / "p.toml").write_text("[dim]\nmin_flux = 0,02\n")
    with pytest.raises(InputError, match=r"p\.toml is not valid TOML.*line 2"):
        Params.from_toml(tmp_path / "p.toml")


@pytest.mark.parametrize(
    ("setting", "words"),
    [
        ("dim.minflux=1", "Did you mean 'dim.min_flux'?"),
        ("min_flux=1", "Did you mean 'dim.min_flux'?"),
        ("brihgt.dilate_px=1", "Did you mean 'bright.dilate_px'?"),
        ("dim.lwTresh=1", "Did you mean 'dim.min_elongation'?"),
        ("magcount=1", "Did you mean 'mask.max_odd_pairs'?"),
        ("dim.min_flux", "takes NAME=VALUE"),
        ("dim.min_flux=0,02", "Write decimals with a point"),
        ("dim.min_flux=nan", "finite number"),
        ("dim.min_flux=-1", "at least 0"),
        ("dim.erode_px=2.5", "whole number"),
        ("dim.erode_px=1000", "at most 100"),
        ("dim.contours_mode=all", "one of list, external"),
    ],
)
def test_a_mistake_is_explained(setting, words):
    assert words in lfda("params", "--set", setting, status=2).stderr


@pytest.mark.parametrize("sections", [{"dim": DimParams(erode_px=0)}, {"dim": {"erode_px": True}}, {"dim": 3}])
def test_python_is_checked_too(sections):
    with pytest.raises(InputError, match="dim"):
        Params(**sections)


def test_the_docs_give_every_parameter_with_its_default(request):
    page = (request.config.rootpath / "docs/parameters.md").read_text()
    documented = {}
    for sections, table in re.findall(r"^## (`.*)\n((?:(?!## ).*\n)*)", page, re.MULTILINE):
        for key, default in re.findall(r"^\| `(\w+)` \| (\S+) \|", table, re.MULTILINE):
            documented |= {f"{section}.{key}": default for section in re.findall(r"`(\w+)`", sections)}
    assert documented.keys() == dict(flatten(Params().to_dict())).keys()
    assert Params().replace(documented).changes() == {}
