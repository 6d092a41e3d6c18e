"""When `fit` cannot go ahead: every problem at once, and a command that was tried and works."""

import re
import shlex
import warnings
from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import pymc_hsmm as hsmm
from pymc_hsmm.cli.arguments import LaidOutError, build_parser, parse
from pymc_hsmm.cli.concerns import next_concern
from pymc_hsmm.cli.fit_settings import settings_of
from pymc_hsmm.cli.reading_flags import read_aloud
from pymc_hsmm.columns.names import plain
from pymc_hsmm.errors import InputError, assumptions_of
from pymc_hsmm.readers.remedies import MOST_ROUNDS, in_a_list
from pymc_hsmm.report.flag_spelling import as_flags, in_flags

_FORMULAS = ("--duration", "--hazard", "--jumps", "--mean")
_NOT_COLUMNS = ("--out", "--sheet", "--state-names")
# A remedy replaces these flags, and adds to all others.
_WITH_ONE_VALUE = (
    "--step", "--start", "--end", "--split-gap", "--duplicates", "--bad-times", "--decimal",
    "--sheet", "--months",
)  # fmt: skip
_WITH_SEVERAL_VALUES = ("--time", "--pivot", "--transform")


def _renamed(words: list[str], names: Mapping[str, str], file: str) -> list[str]:
    """Put the right names of columns into a command, in its formulas too."""
    result, flag = [], ""
    for word in words:
        flag = word if word.startswith("--") else flag
        for old, new in (
            names.items() if word not in (file, flag) and flag not in _NOT_COLUMNS else ()
        ):
            if flag in _FORMULAS:
                quoted = new if new.isidentifier() else f"`{new}`"
                name = rf"`{re.escape(old)}`|(?<![\w`]){re.escape(old)}(?![\w`(])"
                word = re.sub(name, quoted.replace("\\", r"\\"), word)
            elif word == old or word.startswith(f"{old}="):
                word = new + word.removeprefix(old)
        result.append(word)
    return result


def _without(words: list[str], flag: str) -> list[str]:
    while flag in words:
        start = words.index(flag)
        end = start + 2
        while flag in _WITH_SEVERAL_VALUES and end < len(words) and not words[end].startswith("--"):
            end += 1
        words = words[:start] + words[end:]
    return words


def _with_remedy(words: list[str], remedy: Mapping[str, Any], arguments: Namespace) -> list[str]:
    remedy, model = dict(remedy), settings_of(arguments)["model"]
    words = _renamed(words, remedy.pop("rename", {}), arguments.file)
    observed = {plain(name): name for name in model["y"]}
    limits = remedy.pop("censored", {})  # a covariate's limit is just its value
    remedy["censored"] = {observed[plain(x)]: limits[x] for x in limits if plain(x) in observed}
    if "transform" in remedy:
        given = model.get("transform")
        each = (given if isinstance(given, dict) else dict.fromkeys(model["y"], given)) | remedy[
            "transform"
        ]
        alike = len(each) == len(model["y"]) and len(set(each.values())) == 1
        remedy["transform"] = each[model["y"][0]] if alike else {k: x for k, x in each.items() if x}
    for name in remedy:
        if (flag := "--" + name.replace("_", "-")) in (*_WITH_ONE_VALUE, *_WITH_SEVERAL_VALUES):
            words = _without(words, flag)
    return words + as_flags(remedy)


def _try(arguments: Namespace) -> None:
    """Do all that comes before sampling, and raise the first problem or concern."""
    settings = settings_of(arguments)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        frame = read_aloud(arguments.file, settings["read"], len)
        responses = frame
        if "split_gap" in settings["read"] and not arguments.months:  # it has cut readings out
            responses = read_aloud(arguments.file, settings["read"] | {"covariates": []}, len)
        if (concern := next_concern(responses, settings)) is not None:
            raise concern
        hsmm.build_model(frame, n_states=max(arguments.states), **settings["model"])


def advice_on(error: InputError, arguments: Namespace) -> LaidOutError:
    """Follow the remedies of an error, and of those behind it, until the model can be built."""
    words = [x for word in arguments.words for x in word.split("=", word.startswith("--"))]
    problems, found, works = list[ValueError](), error.problems or [error], False
    for _ in range(MOST_ROUNDS):
        if any(str(x) in map(str, problems) for x in found):
            break
        problems += found
        if not all(getattr(x, "remedy", None) for x in found):
            break
        try:
            for problem in found:
                assert isinstance(problem, InputError)
                cuts = [x for x in problems if "split_gap" in getattr(x, "remedy", ())]
                if cuts and "months" in problem.remedy:  # those gaps may just be the winters
                    words = _without(words, "--split-gap")
                    problems = [x for x in problems if x not in cuts]
                words = _with_remedy(words, problem.remedy, arguments)
                arguments = parse(build_parser(), words)
            _try(arguments)
        except ValueError as next_error:
            found = getattr(next_error, "problems", None) or [next_error]
        else:
            works = True
            break
    text = in_a_list(list(map(in_flags, problems)))
    if works:
        command = shlex.join(["pymc-hsmm", *words])
        if len(problems) == 1:  # a single mistake gets a single line
            text += f" {assumptions_of(problems, 'The command that follows')}".rstrip()
            text += f" This command works: {command}"
        else:
            text += f"\n{assumptions_of(problems, 'The command below')}".rstrip()
            text += f"\nThis command works:\n\n    {command}"
    return LaidOutError(text)
