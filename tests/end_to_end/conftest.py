import pytest

from tests.end_to_end.dishes import PIXEL, observation, seed
from tests.pipeline import examples as ex


@pytest.fixture(scope="module")
def beams(tmp_path_factory, brief_fits):
    """A beam file of pixel M=1, fitted to the clean observation."""
    folder = tmp_path_factory.mktemp("beams")
    data, calfits = ex.write(observation(), folder / "zen.uvh5"), folder / "seed.calfits"
    seed().write_calfits(str(calfits))
    assert ex.run(data, "--cal", calfits, *PIXEL) == 0
    return folder / "zen.gen_beams.h5"
