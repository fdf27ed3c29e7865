"""Bands with each other feature, on each domain.

Two bands that hold the same maps, and each state twice their noise power, must give what those maps give alone.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest

import flatrec as fr
from flatrec.cli.main import run
from flatrec.observation.opening import has_several_tasks
from tests.domain.test_pairs_of_features import coarse_tables, surveys  # noqa: F401
from tests.domain.tiny import MODEL
from tests.reference import banded

OF_A_BAND = "transfer", "noise_split", "apodized"


def words(options):
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        yield from (flag if each is True else f"{flag}={each}" for each in (value if type(value) is list else [value]))


def band_file(survey, features, options, folder, ghz=(150, 150)):
    """It takes the bands' own keys out of the `options`."""
    keys = {name: options.pop(name) for name in OF_A_BAND if name in options}
    keys |= {"splits": survey.maps(features)} if "splits" in features else {"map": survey.coadd(features)}
    keys = {
        name: [*map(str, value)] if isinstance(value, list) else str(value) if isinstance(value, Path) else value
        for name, value in keys.items()
    }
    keys["noise_t"] = 2**0.5 * options.pop("noise_t")
    bands = {name: keys | {"frequency": each} for name, each in zip(("one", "two"), ghz, strict=True)}
    return banded.write_band_file(folder / "bands.toml", {"foregrounds": "none"}, bands)


def both_ways(survey, features, folder, command="reconstruct", **more):
    options = survey.options(features) | MODEL | {"relative_ivar": True, "workers": 1} | more
    options.pop("sims", None)
    if "sim_maps" not in features:
        options.pop("bins", None)
    assert run([command, *map(str, survey.maps(features)), *words(options), f"--out={folder / 'alone'}"]) == 0
    if "sim_maps" in features:
        for path in survey.matching(options["sim_maps"]):
            for band in "one", "two":
                shutil.copy(path, folder / f"{band}_{path.name}")
        options["sim_maps"] = [folder / "one_*"]
    path = band_file(survey, features, options, folder)
    assert has_several_tasks([path], MODEL | {"tile": options.get("tile")}) == (survey.domain != "patch")
    assert run([command, str(path), *words(options), f"--out={folder / 'bands'}"]) == 0
    return fr.read(folder / "alone"), fr.read(folder / "bands")


def assert_close(found, expected, share=0.01):
    assert np.nanstd(found - expected) < share * np.nanstd(expected)


@pytest.mark.slow
@pytest.mark.parametrize("domain", ["patch", "image", "sphere"])
def test_the_maps_options(surveys, domain, tmp_path):  # noqa: F811
    features = {"matrix", "sources", "apodized", *(["transfer"] if domain == "image" else ["harden"])}
    alone, bands = both_ways(surveys(domain), features, tmp_path)
    assert_close(bands.kappa, alone.kappa)


@pytest.mark.slow
@pytest.mark.parametrize("domain", ["patch", "image"])
def test_the_users_simulations_with_splits_and_a_tracer(surveys, domain, tmp_path):  # noqa: F811
    alone, bands = both_ways(surveys(domain), {"sim_maps", "tracer", *["splits"] * (domain == "patch")}, tmp_path)
    np.testing.assert_allclose(bands.power, alone.power, atol=0.02 * alone.error.min())
    np.testing.assert_allclose(bands.cross.power, alone.cross.power, atol=0.02 * alone.cross.error.min())


@pytest.mark.slow
@pytest.mark.parametrize(("domain", "features"), [("patch", {"delens", "map"}), ("image", {"delens"})])
def test_delensing(surveys, domain, features, tmp_path):  # noqa: F811
    alone, bands = both_ways(surveys(domain), features, tmp_path, "delens")
    assert_close(bands.template, alone.template)


@pytest.mark.slow
@pytest.mark.parametrize("tile", [0, 8])
def test_a_stack_is_that_of_the_combined_map(small, short, tile):
    objects = dict(zip(("ra", "dec"), np.random.default_rng(0).uniform(-3, 3, (2, 20)), strict=True))
    options = {"radius": 60, "rings": 2, "workers": 1}
    found = fr.stack(fr.Bands.read(small[2]), objects, short, tile=tile, **options)
    one = fr.combine(small[2])
    more = {"pixel": 11.25, "mask": one.mask, "ivar": np.array(one.ivar)}
    expected = fr.stack(one.maps, objects, short, one.experiment, **more, **options)
    np.testing.assert_allclose(found.kappa, expected.kappa, atol=(1 if tile else 0.05) * expected.error.min())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "command"), [("patch", "delens"), ("image", "reconstruct"), ("sphere", "reconstruct")]
)
def test_simulations_with_a_cleaned_leg_and_splits_that_give_the_noise(surveys, domain, command, tmp_path):  # noqa: F811
    survey, features = surveys(domain), {"noise_split", command} - {"reconstruct"}
    options = survey.options(features) | MODEL | {"cleaned_deproject": "tsz", "workers": 2 if domain == "image" else 1}
    path = band_file(survey, features, options, tmp_path, ghz=(90, 150))
    path.write_text("atmosphere_correlation = 0.9\n" + path.read_text())
    assert run([command, str(path), *words(options), f"--out={tmp_path / 'out'}"]) == 0
    result = fr.read(tmp_path / "out")
    assert result.about.settings["estimator"] == "gmv+cleaned"
    errors = result.error if command == "reconstruct" else np.array(result.tensors)[1::2]
    assert (np.isfinite(errors) & (errors > 0)).all()
