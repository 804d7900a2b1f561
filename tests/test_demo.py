import re

import matplotlib.image
import pytest

from graphcs.__main__ import _main


def test_demo_prints_its_tables_and_saves_a_picture(tmp_path, capfd):
    _main(["--plot", str(tmp_path / "demo.png")])
    out, err = capfd.readouterr()
    assert float(re.search(r"(\S+) +<- chosen", out)[1]) < 1e-9
    bunny = [
        float(error) for error in re.findall(r"x +(\S+e\S+)", out.split("Bunny")[1])
    ]
    assert len(bunny) == 4
    assert bunny == sorted(bunny, reverse=True)
    assert not err
    assert matplotlib.image.imread(tmp_path / "demo.png").std() > 0.1


@pytest.mark.parametrize(
    ("name", "message"), [("demo.txt", ".png"), ("nowhere/demo.png", "Create it")]
)
def test_bad_picture_path_is_refused_before_any_work(tmp_path, capsys, name, message):
    with pytest.raises(SystemExit):
        _main(["--plot", str(tmp_path / name)])
    out, err = capsys.readouterr()
    assert not out
    assert message in err
