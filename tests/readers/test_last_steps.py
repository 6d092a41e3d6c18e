"""The stored readings of a last step complete it in a later file."""

import pandas as pd

from pymc_hsmm.readers.options import ReadOptions
from pymc_hsmm.readers.reader import read_with


def test_a_series_is_found_again_by_its_labels(tmp_path):
    """The depth 2 is read as 2.0 beside 1.5, and as 2 alone. The columns change places too."""

    def read(rows, sequence, stored):
        pd.DataFrame(rows, columns=["time", "lake", "depth", "y"]).to_csv(tmp_path / "a.csv")
        options = {"y": "y", "time": "time", "step": "1h", "aggregate": {"y": "mean"}}
        options = ReadOptions.of(**options, sequence=sequence, last_steps=stored)
        return read_with(tmp_path / "a.csv", options)

    times = pd.date_range("2020", periods=6, freq="30min")
    early = [(time, "Paul", depth, 10 * depth) for depth in (1.5, 2) for time in times[:3]]
    stored = read(early, ["lake", "depth"], "{}").attrs["last_steps"]
    later = read([(time, "Paul", 2, 40) for time in times[3:]], ["depth", "lake"], stored)
    assert later["y"].tolist() == [30, 40]
