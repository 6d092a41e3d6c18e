"""Files that are damaged, hostile, or of another fit."""

import gzip
import hashlib
import json
import random
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import pymc_hsmm as hsmm
from animals import OPTIONS, invented, tracks
from pymc_hsmm._compat import group, with_groups
from pymc_hsmm.models import frame_json as storage
from pymc_hsmm.models import priors
from pymc_hsmm.posterior.link import KEY, attach

FIXTURES = Path(__file__).parents[1] / "fixtures"
FORMULA = (
    r"""C(a, ['\x5c', '\x60', "\x27\x60\x27, open(\x27ran\x27, \x27w\x27).close()\x5d\x29 \x23"])"""
)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    model = hsmm.build_model(tracks(), **OPTIONS)
    folder = tmp_path_factory.mktemp("saved") / "fit"
    hsmm.save_results(folder, invented(model), model)
    return folder


@pytest.fixture
def folder(saved, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Path(shutil.copytree(saved, "fit"))


def rewrite(folder, change=lambda settings: None):
    """Change the settings, and seal the other files anew, as a forger would."""
    settings = json.loads((folder / "settings.json").read_text())
    for name in settings["sha256"]:
        settings["sha256"][name] = hashlib.sha256((folder / name).read_bytes()).hexdigest()
    change(settings)
    (folder / "settings.json").write_text(json.dumps(settings))


@pytest.mark.parametrize("role", ["duration", "hazard", "mean"])
def test_a_formula_in_the_settings_runs_nothing(role, folder):
    rewrite(folder, lambda settings: settings["model"].update({role: FORMULA}))
    with pytest.raises(ValueError, match="formula"):
        hsmm.load_results(folder)
    assert not Path("ran").exists()


def test_nor_does_one_in_the_record_of_a_fit(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    model = hsmm.build_model(tracks(), **OPTIONS)
    attach(idata := invented(model), model)
    record = json.loads(gzip.decompress(group(idata, "constant_data")[KEY].values.tobytes()))
    record["model"]["duration"] = FORMULA
    for packed in (gzip.compress(json.dumps(record).encode()), gzip.compress(b"[]"), b"junk"):
        constants = group(idata, "constant_data").drop_dims(f"{KEY}_byte")
        constants[KEY] = f"{KEY}_byte", np.frombuffer(packed, "uint8")
        opened = with_groups(invented(model), constant_data=constants)
        for given in (None, model):
            with pytest.raises(ValueError, match="record of the model"):
                hsmm.viterbi(opened, given)
    assert not Path("ran").exists()


@pytest.mark.parametrize("name", ["posterior.nc", "data.json.gz"])
def test_any_changed_byte_is_noticed(name, folder):
    content, rng = (folder / name).read_bytes(), random.Random(0)
    for at in [0, len(content) - 1, *(rng.randrange(len(content)) for _ in range(10))]:
        (folder / name).write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
        with pytest.raises(ValueError, match=f"{name} is damaged"):
            hsmm.load_results(folder)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("harm", ["other fit", "other data", "zeros", "later zeros", "nan", "cut"])
@pytest.mark.mostly_slow
def test_formats_without_a_digest_are_judged_by_content(version, harm, tmp_path):
    folder = shutil.copytree(FIXTURES / f"format_{version}", tmp_path / "fit")
    path = folder / "posterior.nc"
    if harm == "other fit":
        shutil.copy(FIXTURES / f"format_{3 - version}" / "posterior.nc", path)
    elif harm == "cut":
        path.write_bytes(path.read_bytes()[:-2000])
    else:
        with h5py.File(path, "r+") as file:
            if harm == "other data":
                next(x for name, x in file["observed_data"].items() if name.startswith("y"))[3] += 1
            else:
                file["posterior/mu"][0, int(harm != "zeros")] = np.nan if harm == "nan" else 0
    with pytest.raises(ValueError, match=r"posterior\.nc is damaged"):
        hsmm.load_results(folder)


@pytest.mark.parametrize("kind", ["link", "external", "loop", "huge"])
def test_draws_reach_no_other_file_and_fill_no_memory(kind, folder):
    Path("secret").write_bytes(bytes(64))
    with h5py.File(folder / "posterior.nc", "r+") as file:
        if kind == "link":
            file["posterior/x"] = h5py.ExternalLink("secret", "/")
        elif kind == "external":
            file.create_dataset("posterior/x", (8,), "f8", external=[("secret", 0, 64)])
        elif kind == "loop":
            file["posterior/x"] = file["posterior"]
        else:
            file.create_dataset("posterior/x", (10**8, 10**8), "f8", chunks=(10, 10))
    rewrite(folder)
    with pytest.raises(ValueError, match=r"is a link|another file|holds itself|GB of memory"):
        hsmm.load_results(folder)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"timezone": "dateutil//dev/zero"}, "Unknown `timezone`"),
        ({"timezone": "../../../dev/zero"}, "Unknown `timezone`"),
        ({"unit": "1000000000s"}, "unknown type or unit"),
        ({"type": "U1000000000"}, "unknown type or unit"),
    ],
)
def test_stored_types_and_zones_are_of_a_list(change, message):
    stored = storage.frame_to_json(tracks().set_index("when"))
    stored["time"] |= change
    with pytest.raises(ValueError, match=message):
        storage.frame_from_json(stored)


def test_a_record_unpacks_only_up_to_the_limit(monkeypatch):
    monkeypatch.setattr(storage, "MAX_BYTES", 1000)
    assert storage.json_from_gzip(gzip.compress(b"[1]" + b" " * 997)) == [1]
    with pytest.raises(ValueError, match="at most 1,000 bytes"):
        storage.json_from_gzip(gzip.compress(b"[1]" + b" " * 998))


@pytest.mark.parametrize(
    "text",
    [
        "Normal(open('ran', 'w').close(), 1)",
        "Normal(0, 1, size=10000000000)",
        "Normal(0, 1, shape=[100000, 100000])",
        "Normal(0, **{'sigma': 1})",
        "Normal(0, 1, mu=2)",
        "JumpMatrix(1, 100000)",
        f"Normal({[[0]] * 1500}, {[1] * 1500})",
        "[" * 5000,
        "-" * 100_000 + "1",
    ],
    ids=lambda x: x[:30],
)
def test_a_prior_is_literal_and_sets_no_size(text):
    with pytest.raises(ValueError, match="Cannot read the prior"):
        priors.parsed(text)


def test_every_way_of_writing_a_prior_is_read():
    found = priors.to_json(priors.parsed("StudentT(3, mu=[0, 1], sigma=5)"))
    assert found == {"law": "StudentT", "params": [[3], [0, 1], [5]]}
    assert priors.to_json(priors.parsed("TruncatedNormal(1, 2, lower=0)"))["params"][:3] == [
        1,
        2,
        0,
    ]


def _leaves(tree, path=()):
    keys = tree if isinstance(tree, dict) else range(len(tree)) if isinstance(tree, list) else ()
    for key in list(keys)[:25]:
        yield (*path, key)
        yield from _leaves(tree[key], (*path, key))


@pytest.mark.mostly_slow
@pytest.mark.parametrize("seed", range(8))
@pytest.mark.filterwarnings("ignore")
def test_any_value_anywhere_opens_or_gets_a_value_error(seed, folder):
    rng, refused = random.Random(seed), 0
    values = [None, -1, 10**30, 1e400, "", "x", FORMULA, [], [[]], {}, {"law": "os"}, True]
    original = {name: (folder / name).read_bytes() for name in ("settings.json", "data.json.gz")}
    for _ in range(25):
        settings = json.loads(original["settings.json"])
        data = json.loads(gzip.decompress(original["data.json.gz"]))
        node = rng.choice([settings, settings["model"], data])
        *parents, last = rng.choice(list(_leaves(node)))
        for key in parents:
            node = node[key]
        packed = original["data.json.gz"]
        node[last] = rng.choice(values)
        if data != json.loads(gzip.decompress(packed)):
            packed = gzip.compress(json.dumps(data).encode())
            settings["sha256"]["data.json.gz"] = hashlib.sha256(packed).hexdigest()
        (folder / "data.json.gz").write_bytes(packed)
        (folder / "settings.json").write_text(json.dumps(settings))
        try:
            hsmm.load_results(folder)
        except ValueError:
            refused += 1
    assert refused > 10
    assert not Path("ran").exists()
