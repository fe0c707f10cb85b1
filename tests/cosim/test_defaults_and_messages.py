import pytest

import cosim
from cosim.studies.arguments import as_data, default_controller, resolve_scenario


@pytest.mark.parametrize(
    ("name", "controller"),
    [
        ("node44-zone1-b", "hierarchical-admm"),
        ("t6d2", "tl-atc"),
        ("ieee123-fault", "branch-exchange"),
    ],
)
def test_a_scenario_that_names_no_controller_gets_one_that_fits(name, controller):
    data = as_data(resolve_scenario(name))
    data.pop("controller", None)
    assert default_controller(resolve_scenario(data)) == controller


def test_a_missing_file_is_reported_with_the_folder_where_it_was_sought(tmp_path):
    master = tmp_path / "feeder" / "Master.dss"
    master.parent.mkdir()
    master.write_text("New Circuit.c\nRedirect ..\\Codes.dss\n")
    with pytest.raises(cosim.InputError) as raised:
        cosim.inspect(master)
    assert str(raised.value).endswith(f"the file Codes.dss is not in {tmp_path}.")
