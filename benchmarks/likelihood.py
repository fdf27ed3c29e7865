"""How good the likelihood is: python -m benchmarks.likelihood accuracy | recovery FOLDER [1|2]

accuracy: its prediction against a full recomputation, for cosmologies 3σ of Planck away.
recovery: σ8 Ωm^0.25 from Cobaya and CAMB, on skies of another cosmology. FOLDER keeps the runs, to resume from.
          The number picks one fit: of As alone, or of As and Ωc h².
"""

import sys
from pathlib import Path

import numpy as np

import flatrec as fr
from flatrec.sky.boltzmann import PLANCK_2018
from tests.reference.cosmologies import CENTRE, THREE_SIGMA, quick_spectra, raw_bandpowers

EDGES = [40, 125, 256, 435, 661, 933, 1253, 1619, 2032, 2493, 3000]
FURTHER = {"Σmν = 0.3 eV": {"mnu": 0.3}, "As alone, by 4.2 %": {"As": CENTRE["As"] * 1.042}}

TRUTH = {"As": 2.17e-9, "omch2": 0.1180}
GRID, SKIES, SIMS, BINS = fr.Grid(512, 4.0), 3, 40, [40, 150, 300, 500, 800, 1200]


def accuracy():
    fiducial = quick_spectra(4500)
    moves = THREE_SIGMA | FURTHER
    skies = {name: quick_spectra(4500, **changes) for name, changes in moves.items()}
    opposite = {
        name: quick_spectra(4500, **{key: 2 * CENTRE[key] - value for key, value in changes.items()})
        for name, changes in THREE_SIGMA.items()
    }
    print("Errors in % of the signal: by bin; the largest with the windows alone; all together, in σ;")
    print("and the largest of the part that changes sign with the move, which is all that a linear model could mend")
    for preset in "so", "cmbs4":
        experiment = fr.Experiment.preset(preset)
        like = fr.likelihood(spectra=fiducial, experiment=experiment, fsky=0.4, bins=EDGES)
        signal = like.predict(fiducial)
        offset = signal - raw_bandpowers(fiducial, experiment, fiducial, EDGES)
        for name, sky in skies.items():
            full = offset + raw_bandpowers(fiducial, experiment, sky, EDGES)
            L = np.arange(like._data.windows.shape[1])
            plain = like._data.windows @ (sky.phi.table * L**4.0 / 4)
            miss, odd = like.predict(sky) - full, np.nan
            if name in opposite:
                other = like.predict(opposite[name]) - raw_bandpowers(fiducial, experiment, opposite[name], EDGES)
                odd = 100 * abs((miss - other + offset) / 2 / signal).max()
            bins = " ".join(f"{each:6.3f}" for each in 100 * miss / signal)
            sigmas, alone = np.sqrt(miss @ np.linalg.solve(like.covariance, miss)), abs((plain - full) / signal).max()
            print(f"{preset:6}{name:24}{bins}{100 * alone:6.1f}{sigmas:6.2f}{odd:7.3f}", flush=True)


def recovery(folder, free="12"):
    from cobaya.model import get_model
    from cobaya.yaml import yaml_load_file

    folder = Path(folder).absolute()
    if not (folder / "truth_lensedCls.dat").exists():
        folder.mkdir(parents=True, exist_ok=True)
        fr.Spectra.from_camb(TRUTH, lmax=4000).write(folder / "truth")
    truth, experiment = fr.Spectra.read(folder / "truth"), fr.Experiment.preset("cmbs4", lmax=2000)
    reconstructor = fr.Reconstructor(GRID, fr.Spectra.fiducial(), experiment, precision="single")
    for seed in range(SKIES):
        if not (folder / f"likelihood_{seed}").exists():
            sky = fr.simulate(GRID, truth, experiment, seed=seed)
            run = fr.bandpowers(reconstructor, sky.observed, sims=SIMS, seed=seed, bins=BINS, workers=1)
            run.write(folder / f"run_{seed}", overwrite=True)
            fr.likelihood(folder / f"run_{seed}").write(folder / f"likelihood_{seed}")

    info = yaml_load_file(str(folder / "likelihood_0/cobaya.yaml"))
    del info["sampler"], info["output"]
    entry = info["likelihood"]["lensing"] | {"python_path": str(folder / "likelihood_0")}
    info["likelihood"] = {f"sky{seed}": entry | {"path": str(folder / f"likelihood_{seed}")} for seed in range(SKIES)}
    info["params"] |= {name: PLANCK_2018[name] for name in ("H0", "ombh2", "ns")}
    model = get_model(info)
    likes = list(model.likelihood.values())

    def evaluate(point):
        """Cobaya's whitened residuals with and without the corrections, and σ8 Ωm^0.25."""
        derived = model.loglikes({"logA": point[0], "omch2": point[1]}, as_dict=True)[1]
        residuals = [np.concatenate([_whitened(like, corrections) for like in likes]) for corrections in (True, False)]
        return np.array(residuals), derived["s8omegamp25"]

    fiducial, true = (np.array([np.log(1e10 * each["As"]), each["omch2"]]) for each in (PLANCK_2018, TRUTH))
    print(f"truth {evaluate(true)[1]:.4f}")
    starts = {1: np.array([fiducial[0], true[1]]), 2: fiducial}
    for count in map(int, free):
        for case, name in enumerate(["with the corrections", "without them"]):
            value, error, residuals = _fit(evaluate, case, starts[count], [0.02, 0.002][:count])
            print(f"{count} free, {name}: {value:.4f} ± {error:.4f}; χ² = {residuals @ residuals:.1f}", flush=True)


def _fit(evaluate, case, point, steps):
    """Gauss-Newton in the first parameters, one for each of the finite differences `steps`."""
    axes = np.eye(point.size)[: len(steps)]
    for _ in range(10):
        residuals, value = evaluate(point)
        moved = [evaluate(point + step * axis) for step, axis in zip(steps, axes, strict=True)]
        slopes = np.transpose([each[case] - residuals[case] for each, _ in moved]) / steps
        gradient = np.array([each - value for _, each in moved]) / steps
        covariance = np.linalg.inv(slopes.T @ slopes)
        move = -covariance @ slopes.T @ residuals[case]
        if np.linalg.norm(slopes @ move) < 0.1:
            return value + gradient @ move, np.sqrt(gradient @ covariance @ gradient), residuals[case]
        point = point + move @ axes
    raise RuntimeError("The fit did not converge.")


def _whitened(like, corrections):
    predicted = like.get_binned_map_cls(like.map_cls, corrections)[:, 0]
    return np.linalg.solve(np.linalg.cholesky(like.cov), predicted - like.bandpowers[0])


if __name__ == "__main__":
    {"accuracy": accuracy, "recovery": recovery}[sys.argv[1]](*sys.argv[2:])
