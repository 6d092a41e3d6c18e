"""Messages of the library, as a user of the command line should read them."""

import re
from typing import Any

from pymc_hsmm.spec.options import READING


def in_flags(message: Any) -> str:
    """Put a library message on one line, with its options spelled as flags."""
    text = " ".join(str(message).split())
    text = text.replace("`dayfirst` to true or false", "--dayfirst or --no-dayfirst")
    text = text.replace("`folder`", "--out").replace("`overwrite=True`", "--overwrite")
    text = text.replace("Raise `target_accept`, as to 0.95. If that does not help, look", "Look")
    text = text.replace("with `priors`", "with --prior")
    text = text.replace("(NaN, or `na_values` when reading the file)", "with `na_values`")
    text = text.replace("set accept_revisions=True", "add --accept-revisions")
    flags = "|".join(
        [
            *READING,
            "sequence",
            "subsample",
            "discount",
            "temper",
            "max_draws",
            "state_names",
            "jumps",
            "hazard",
            "mean",
            "censored",
            "allowed_jumps",
            "tied",
            "transform",
            "standardize",
            "column",
        ]
    )
    text = re.sub(f"`({flags})`", lambda match: "--" + match[1].replace("_", "-"), text)
    text = re.sub(r'\b(durations|emission|subsample|method|transform)="(\w+)"', r"--\1 \2", text)
    text = re.sub(r'\b(mean|group)=("[^"]*")', r"--\1 \2", text)
    text = re.sub(r", tied=\[(.*?)\]", lambda match: " --tied " + match[1].replace(",", ""), text)
    text = text.replace("right_censored=True", "--right-censored").replace(
        "temper=True", "--temper"
    )
    text = text.replace(", or set store_paths=False", "").replace(
        "priors or `initvals`", "a --prior"
    )
    return text.replace("compare_n_states", "--states 2-5")
