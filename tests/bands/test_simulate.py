"""A simulation in several bands, and the band file that names its maps."""

import numpy as np
import pytest

import flatrec as fr
from flatrec.cli.main import run
from flatrec.sky.binning import Bins
from flatrec.sky.grid import ARCMIN, Band
from tests.domain.tiny import short_spectra

GRID, SPECTRA = fr.Grid(64, 8.0), short_spectra(1100)
GHZ = np.array([93.0, 145.0, 225.0])
BEAMS = np.array([12.0, 8.0, 6.0])


def bands(own=({}, {}, {}), **common):
    tables = {
        f"f{ghz:03.0f}": {"frequency": ghz, "beam": beam} | more
        for ghz, beam, more in zip(GHZ, BEAMS, own, strict=True)
    }
    return fr.Bands(tables, **{"noise_t": 10, "lmax": 500} | common)


def beam_factors(l):
    return np.exp(-np.multiply.outer((BEAMS * ARCMIN) ** 2 / (16 * np.log(2)), l * (l + 1)))


def without_cmb(sky):
    """The modes of each band's T, with its beam divided out and the lensed CMB taken away."""
    band = Band(GRID, 800)
    return band, band.analyse(sky.observed[:, 0]) / beam_factors(band.l) - band.analyse(sky.lensed[0])


def command(*arguments):
    assert run(list(map(str, arguments))) == 0


def sed(name):
    """In CMB temperature, on any scale, with ACT's indices."""
    x = GHZ / 56.79
    per_rayleigh_jeans = np.expm1(x) ** 2 / (x**2 * np.exp(x))
    return {
        "tsz": x / np.tanh(x / 2) - 4,
        "dusty": GHZ ** (1.865 + 1) / np.expm1(GHZ / (20.837 * 9.6)) * per_rayleigh_jeans,
        "radio": GHZ**-2.757 * per_rayleigh_jeans,
    }[name]


@pytest.mark.parametrize(("name", "amplitude"), [("tsz", "tsz"), ("dusty", "cib_poisson"), ("radio", "radio")])
def test_what_is_painted_has_its_sed_and_replaces_the_gaussian_field(name, amplitude):
    experiment = bands(noise_t=1e-4, foregrounds={"model": "none", amplitude: 3.0})
    band, painted = without_cmb(fr.simulate(GRID, SPECTRA, experiment, seed=0, paint=name, flux_cut=2))
    bins = Bins(band, [300, 800])
    crosses = np.array([bins.power(each, painted[0])[0] for each in painted])
    np.testing.assert_allclose(crosses / crosses[0], sed(name) / sed(name)[0], rtol=2e-3, atol=2e-3)
    _, gaussian = without_cmb(fr.simulate(GRID, SPECTRA, experiment, seed=0))
    # With the Gaussian field left in, this would be 2. Its scatter is 0.07.
    assert crosses[0] / bins.power(gaussian[0], gaussian[0])[0] == pytest.approx(1, abs=0.25)


def test_each_bands_splits_have_its_noise_at_the_local_depth():
    experiment = bands([{"noise_t": 5}, {"noise_t": 10}, {"noise_t": 30}])
    sky = fr.simulate(GRID, SPECTRA, experiment, seed=0, periodic=False, splits=2, depth_variation=0.8, holes=3)
    first, second = sky.splits(2)
    np.testing.assert_allclose((first + second) / 2, sky.observed, atol=1e-4)
    np.testing.assert_allclose(sky.ivar.mean(axis=(1, 2)), (8 / np.array([5, 10, 30])) ** 2)
    for noise, ivar, seen in zip((first - second)[:, 0] / 2, sky.ivar, sky.mask > 0, strict=True):
        assert not noise[~seen].any()
        assert np.mean((noise**2 * ivar)[seen]) == pytest.approx(1, abs=3.5 * np.sqrt(2 / seen.sum()))


def test_the_band_file_gives_back_the_experiment_and_the_maps(tmp_path):
    l, mask = np.arange(1200.0), np.ones(GRID.shape)
    mask[20:24, 30:36] = 0
    own = [
        {"frequency": ([80, 90, 100, 110], [0.2, 1, 0.9, 0.1]), "knee_t": 300, "array": "mf"},
        {"beam": np.exp(-((l / 1500) ** 2)), "mask": mask, "lmin": 100},
        {"noise_t": 1e-4 * (1 + 100 / (l + 10)), "noise_p": 40},
    ]
    foregrounds = {"radio": 1.0, "tsz_template": ([2, 1000, 3000, 6000], [0.1, 1, 2, 2])}
    experiment = bands(own, deproject="tsz", atmosphere_correlation=0.5, foregrounds=foregrounds)
    sky = fr.simulate(GRID, SPECTRA, experiment, seed=0, splits=2)
    sky.write(tmp_path)

    again = fr.read(tmp_path)
    for name in "observed", "kappa", "mask":
        np.testing.assert_array_equal(getattr(again, name), getattr(sky, name))
    np.testing.assert_array_equal(again.splits(2), sky.splits(2))
    np.testing.assert_array_equal(sky.mask, [np.ones(GRID.shape), mask, np.ones(GRID.shape)])
    for name, column in fr.Bands.read(tmp_path / "bands.toml").weights().items():
        np.testing.assert_allclose(column, experiment.weights()[name], rtol=1e-9)
    np.testing.assert_allclose(fr.combine(tmp_path / "bands.toml").maps[0], fr.combine(sky.bands).maps[0], atol=1e-3)


def test_reconstruct_takes_what_simulate_writes(tmp_path):
    options = "--experiment s4-wide --bands f090,f150 --size 64 --pixel 4 --lmax 2000 --holes 2 --depth-variation 0.3"
    command("simulate", *options.split(), "--out", tmp_path)
    command("reconstruct", tmp_path / "bands.toml", "--out", tmp_path / "lensing")
    band = Band(fr.Grid(64, 4.0), 400)
    truth, estimate = (band.analyse(fr.read(folder).kappa) for folder in (tmp_path, tmp_path / "lensing"))
    assert np.vdot(truth, estimate).real / (np.linalg.norm(truth) * np.linalg.norm(estimate)) > 0.6


def test_a_band_file_of_the_users_is_neither_read_as_a_result_nor_lost(tmp_path):
    (tmp_path / "bands.toml").write_text("# mine\n")
    with pytest.raises(fr.InputError, match="no finished result"):
        fr.read(tmp_path)
    with pytest.warns(fr.FlatrecWarning, match="set-aside"):
        fr.simulate(GRID, SPECTRA, bands(), seed=0).write(tmp_path, overwrite=True)
    assert [path.read_text() for path in (tmp_path / "set-aside").rglob("*.toml")] == ["# mine\n"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Lengths on this patch")
@pytest.mark.parametrize("where", [{"size": 32, "pixel": 20, "centre": (40, -50)}, {"nside": 64}], ids=["patch", "all"])
def test_on_a_curved_sky_a_band_sees_what_one_map_would(where):
    quiet = {"noise_t": 1e-4, "lmax": 150}
    sky = fr.simulate(None, SPECTRA, bands(foregrounds="none", **quiet), seed=1, curved=True, **where)
    alone = fr.simulate(None, SPECTRA, fr.Experiment(beam=BEAMS[1], **quiet), seed=1, curved=True, **where)
    np.testing.assert_allclose(sky.observed[1], alone.observed, atol=0.01)
    np.testing.assert_allclose(sky.kappa, alone.kappa, atol=1e-5)


@pytest.mark.slow
def test_on_the_whole_sky_the_bands_share_their_atmosphere():
    import healpy as hp

    experiment = bands(lmax=150, knee_t=60, slope_t=-1, atmosphere_correlation=0.9)
    first, second = fr.simulate(None, SPECTRA, experiment, seed=1, curved=True, nside=64, splits=2).splits(2)
    noise, l = (first - second)[:, 0] / 2, np.arange(20, 121)
    white = (10 * ARCMIN) ** 2
    auto, cross = (hp.anafast(noise[0], other, lmax=191)[l] / white for other in noise[:2])
    assert np.average(auto / (1 + 60 / l), weights=l) == pytest.approx(1, abs=0.04)  # 3.4σ
    assert np.average(cross / (60 / l), weights=l) == pytest.approx(0.9, abs=0.08)  # 3.6σ


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"sources": fr.Sources(power=5)}, "source_power describes a foreground with no SED"),
        ({"curved": True, "patches": 2}, "one patch"),
        ({"curved": True, "paint": "radio"}, "only Gaussian"),
    ],
)
def test_what_cannot_work_is_refused_by_name(options, reason):
    with pytest.raises(fr.InputError, match=reason):
        fr.simulate(GRID, SPECTRA, bands(), seed=0, **options)


def test_one_map_has_no_bands_to_paint():
    with pytest.raises(fr.InputError, match="paint needs an experiment with bands"):
        fr.simulate(GRID, SPECTRA, fr.Experiment.preset("so", lmax=500), seed=0, paint="radio")
