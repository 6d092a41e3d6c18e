"""`pymc-hsmm decode`."""

from argparse import Namespace
from pathlib import Path

import numpy as np

import pymc_hsmm as hsmm
from pymc_hsmm.cli.later_rows import how_to_read, read_sequences
from pymc_hsmm.cli.reading_flags import reading_options, sequence_labels, with_flags
from pymc_hsmm.posterior.fit import Fit
from pymc_hsmm.predict.comparisons import share_table
from pymc_hsmm.predict.joined import Joined
from pymc_hsmm.predict.new_groups import NewGroup
from pymc_hsmm.report.state_tables import STATES, write_state_tables
from pymc_hsmm.spec.frames import cut
from pymc_hsmm.storage.folders import SETTINGS, current, new_folder


def run(arguments: Namespace) -> int:
    """Write the states, stays and shares of a file's sequences, and print the shares."""
    results = hsmm.load_results(arguments.results)
    out = Path(arguments.out or Path(arguments.results) / "decoded").expanduser()
    if current(out, SETTINGS).is_file():
        raise ValueError(
            f"{out} holds a fit, whose own states would be lost. Choose another --out."
        )
    fit = Fit(results.idata, results.model)
    assert fit.description is not None
    options = with_flags(how_to_read(results.settings, fit.description), reading_options(arguments))
    with new_folder(out, arguments.overwrite, STATES) as folder:
        frame = read_sequences(arguments.file, options, fit.description)
        if (known := fit.description.settings.known_states) in frame:
            if arguments.ignore_known_states:
                frame = frame.drop(columns=known)
            else:
                print(f"The states in {known!r} are kept as known. See --ignore-known-states.")
        labels = sequence_labels(frame, {**results.settings, "read": options})
        lengths, max_draws = cut(frame, labels.columns), int(np.clip(2e6 / len(frame), 20, 200))
        drawn = Joined.of_new(fit, frame, lengths, lambda group: group.drawn(max_draws))
        drawn.sequences = labels.loc[drawn.sequences.index]
        best = Joined.of_new(fit, frame, lengths, NewGroup.at_the_mode).best_path()
        shares = share_table(drawn, max_draws)
        write_state_tables(folder, drawn, drawn.probabilities(max_draws), best, shares)
    print("The share of each sequence in each state:")
    print(shares["mean"].unstack(sort=False).to_string(float_format="{:.2f}".format))
    print(f"\nThe states are in {out}")
    return 0
