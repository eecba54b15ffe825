import numpy as np
import pytest

from tests.support import write_geotiff


@pytest.fixture
def labels(cube):
    """Three classes that follow the spectra, with the top rows unlabelled."""
    ratio = cube[:, :, 3] / cube[:, :, 17]
    classes = np.digitize(ratio, np.quantile(ratio, [0.2, 0.6])).astype("uint8") + 1
    classes[:4] = 0
    return classes


@pytest.fixture
def label_file(tmp_path, labels):
    return write_geotiff(tmp_path / "labels.tif", labels[:, :, None])
