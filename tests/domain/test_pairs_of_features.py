"""Every pair of features, on a patch, a tiled image and a sphere, by the command and from Python.

One run with many features tries all the pairs among them. The first test shows that no pair is missed.
"""

import re
import warnings
from itertools import combinations

import numpy as np
import pytest

import flatrec as fr
from flatrec.biases import curves, n1, trispectrum
from flatrec.cli.main import run
from flatrec.domain import tables
from flatrec.options.refusals import REFUSALS, Feature
from tests.domain.tiny import MODEL, TinySurvey

OF_THE_MAPS = {"noise_split", "transfer", "noise_2d", "matrix", "phi_filter", "sources", "apodized"}
FEATURES = OF_THE_MAPS | {"map", "rotation", "tau", "harden", "cleaned", "splits", "tracer", "delens", "sim_maps"}
ONE_OF = {"map", "rotation", "tau"}  # the estimators: a run has one

RUNS = {
    "gmv": OF_THE_MAPS | {"harden", "cleaned", "splits", "tracer"},
    "gmv with the user's simulations": OF_THE_MAPS | {"harden", "cleaned", "splits", "tracer", "sim_maps"},
    "map": OF_THE_MAPS | {"map", "tracer"},
    "map with the user's simulations": {"map", "tracer", "sim_maps"},
    "rotation": OF_THE_MAPS | {"rotation", "harden", "cleaned", "splits"},
    "tau": OF_THE_MAPS | {"tau", "harden", "cleaned", "splits"},
    "delens": OF_THE_MAPS | {"delens", "harden", "cleaned", "tracer"},
    "delens with map": {"delens", "map"},
}
# Every map on a sphere costs a harmonic transform, so there each feature is tried once, and not each pair.
ON_A_SPHERE = {
    "delens": RUNS["delens"],
    "map with the user's simulations": RUNS["map with the user's simulations"],
    "rotation": {"rotation"},
    "tau": {"tau", "splits"},
}
DOMAINS = {"patch": RUNS, "image": RUNS, "sphere": ON_A_SPHERE}
IN_THE_TABLE = {
    "map": Feature.MAP,
    "rotation": Feature.DISTORTION,
    "tau": Feature.DISTORTION,
    "harden": Feature.HARDENING,
    "cleaned": Feature.CLEANED,
    "splits": Feature.SPLITS,
    "sim_maps": Feature.SIM_MAPS,
    "tracer": Feature.TRACER,
    "delens": Feature.DELENS,
}
REFUSED = {
    (first, second): refusal
    for first, second in combinations(sorted(IN_THE_TABLE), 2)
    for refusal in REFUSALS
    if {IN_THE_TABLE[first], IN_THE_TABLE[second]} == {refusal.first, refusal.second}
}


@pytest.fixture(autouse=True)
def coarse_tables(monkeypatch):
    """These fixed costs of 2-D tables would take most of the time, and no comparison here depends on them."""
    monkeypatch.setattr(tables, "_PLACES", 2)
    monkeypatch.setattr(curves, "_MODES_ACROSS", 21)
    monkeypatch.setattr(trispectrum, "_DIRECTIONS", 1)
    monkeypatch.setattr(n1, "_FEWEST_POINTS", 12)


@pytest.fixture(scope="module")
def surveys(tmp_path_factory):
    made = {}

    def survey(domain):
        if domain not in made:
            made[domain] = TinySurvey(domain, tmp_path_factory.mktemp(domain))
        return made[domain]

    return survey


def by_command(survey, features, out):
    maps, options = survey.maps(features), survey.options(features) | MODEL
    words = ["delens" if "delens" in features else "reconstruct", *map(str, maps), f"--out={out}", "--workers=1"]
    for name, value in options.items():
        flag = "--" + name.replace("_", "-")
        words += [flag if each is True else f"{flag}={each}" for each in (value if type(value) is list else [value])]
    return run(words)


def from_python(survey, features, folder=None):
    options, maps = survey.options(features), survey.maps(features)
    spectra, estimator = fr.Spectra.read(options.pop("spectra")), options.pop("estimator")
    stated = {name: options.pop(name) for name in ("transfer", "noise_t", "noise_p") if name in options}
    experiment = fr.Experiment(**MODEL, **stated)
    splits, cleaned = maps if options.pop("splits", False) else (), options.pop("cleaned", None)
    if cleaned is not None and not splits:
        (cleaned,) = cleaned
    call = {"tracers": options.pop("tracer", ()), "sims": options.pop("sims", 8), "folder": folder}
    if "sim_maps" in options:
        files = {"simulations": "sim_maps", "kappas": "sim_kappas", "cleaned_simulations": "sim_cleaned"}
        call |= {name: survey.matching(options.pop(key)) for name, key in files.items() if key in options}
    table = fr.Tracers.read(options.pop("tracer_spectra")) if "tracer_spectra" in options else None
    call |= {name: options.pop(name) for name in ("bins", "lmax_template") if name in options}

    if survey.domain != "patch":
        whole = None if splits else maps[0]
        tiled = fr.Survey(whole, spectra, experiment, estimator, splits=splits, cleaned=cleaned, workers=1, **options)
        return tiled.delens(tracer_spectra=table, **call) if "delens" in features else tiled.bandpowers(**call)
    robust = fr.EstimatorOptions(cleaned_noise=options.pop("cleaned_noise", None))
    reconstructor = fr.Reconstructor.for_map(
        survey.coadd(features), spectra, experiment, estimator, options=robust, **options
    )
    if "delens" in features:
        tracers = call.pop("tracers")
        return fr.Delenser(reconstructor, tracers=table, workers=1, **call)(maps[0], cleaned=cleaned, tracers=tracers)
    return fr.bandpowers(reconstructor, None if splits else maps[0], splits=splits, cleaned=cleaned, workers=1, **call)


def numbers(result):
    if isinstance(result, fr.Delensing):
        return {"template": np.nan_to_num(result.template), "r": np.array(result.tensors)}
    found = {"power": result.power, "covariance": result.covariance, "n0": result.n0}
    return found | ({"cross": result.cross.power, "its error": result.cross.error} if result.cross else {})


def test_every_pair_is_run_or_refused():
    tried = {pair for features in RUNS.values() for pair in combinations(sorted(features), 2)}
    every = {pair for pair in combinations(sorted(FEATURES), 2) if not set(pair) <= ONE_OF}
    assert every - tried == REFUSED.keys()
    assert set().union(*ON_A_SPHERE.values()) == FEATURES


@pytest.mark.slow
@pytest.mark.parametrize(("domain", "name"), [(domain, name) for domain, runs in DOMAINS.items() for name in runs])
def test_the_command_and_python_give_the_same(surveys, domain, name, tmp_path):
    survey, features = surveys(domain), DOMAINS[domain][name]
    assert by_command(survey, features, tmp_path) == 0
    stored = fr.read(tmp_path)
    assert any(re.search("in [2-9] flat tile", note) for note in stored.about.notes) == (domain != "patch")
    # Python must know the command's campaign for its own. It makes the data's estimate again, and a task of each kind.
    kinds = {path.name.rpartition("-")[0]: path for path in sorted(tmp_path.glob("sims/results/*.npz"))}
    assert len(kinds) > 1 or "map" in features
    for path in kinds.values():
        path.unlink()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fr.FlatrecWarning)  # the command has given the same
        direct = numbers(from_python(survey, features, tmp_path / "sims"))
    assert direct.keys() == numbers(stored).keys()
    for quantity, values in numbers(stored).items():
        assert np.isfinite(values).all(), quantity
        assert values.any(), quantity
        np.testing.assert_allclose(direct[quantity], values, atol=1e-4 * abs(values).max(), rtol=0, err_msg=quantity)


@pytest.mark.parametrize("pair", REFUSED, ids="+".join)
@pytest.mark.parametrize("domain", ["patch", "image"])
def test_a_refusal_gives_its_reason(surveys, domain, pair, tmp_path, capsys):
    survey, reason = surveys(domain), REFUSED[pair].reason
    assert by_command(survey, set(pair), tmp_path / "out") == 2
    assert reason in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
    if pair == ("delens", "sim_maps") or (domain, pair) == ("patch", ("delens", "splits")):
        return  # Python has no such arguments
    with pytest.raises(fr.InputError) as refused:
        from_python(survey, set(pair))
    assert reason in str(refused.value)
