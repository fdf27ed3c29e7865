"""The files of Cobaya's CMBlikes and of candl's LensLike. Both work in D^φφ = [L(L+1)]² C^φφ/2π."""

import io
from functools import partial
from pathlib import Path

import numpy as np

from flatrec.arrays import Array
from flatrec.cosmology.data import DataVector
from flatrec.cosmology.theory import KAPPA_PER_D, PP, SPECTRA, Linear
from flatrec.io.store.output import write_atomically
from flatrec.report.result import Files
from flatrec.sky.boltzmann import PLANCK_2018
from flatrec.version import __version__

DATASET, CANDL, INPUT, MODULE = "lensing.dataset", "lensing.yaml", "cobaya.yaml", "cobaya_lensing.py"
TABLES = "lensing_tables"

_CANDL_ORDER = ("TT", "TE", "EE", "BB", "PP")
_STAMP = f"# Written by flatrec {__version__}."

_DATASET = """{stamp} Bandpowers of [L(L+1)]^2 C_L^phiphi / 2 pi, for Cobaya's CMBlikes.
# The covariance already allows for any simulations that it comes from.
like_approx = gaussian
fields_use = P
fields_required = {fields}
binned = T
nbins = {bins}
use_min = 1
use_max = {bins}
cl_lmin = 2
cl_lmax = {lmax}
cl_hat_file = {tables}/cobaya/bandpowers.txt
bin_window_files = {tables}/cobaya/window_%u.txt
bin_window_in_order = PP
bin_window_out_order = PP
covmat_cl = PP
covmat_fiducial = {tables}/covariance.txt
linear_correction_fiducial_file = {tables}/cobaya/fiducial_correction.txt
linear_correction_bin_window_files = {tables}/cobaya/correction_%u.txt
linear_correction_bin_window_in_order = {spectra}
linear_correction_bin_window_out_order = {outputs}
"""

_CANDL = """{stamp} For candl.LensLike, which needs a folder in the path: "./lensing.yaml".
# The covariance already allows for any simulations that it comes from: add no hartlap_correction.
name: flatrec lensing
band_power_file: {tables}/candl/bandpowers.txt
covariance_file: {tables}/covariance.txt
window_functions_folder: {tables}/candl/
spectra_info:
  - pp: {bins}
data_model:
  - Module: common_lensing.ResponseFunctionM
    M_matrices_folder: {tables}/candl/correction/
    Mmodes: [{modes}]
    fiducial_correction_file: {tables}/candl/fiducial_correction.txt
"""

_INPUT = """{stamp} In this folder: cobaya-run cobaya.yaml
# From any other, with the final slash: LENSING_DIR=FOLDER/ cobaya-run FOLDER/cobaya.yaml
# {advice}
likelihood:
  lensing:
    class: cobaya_lensing.Lensing
    python_path: ${{LENSING_DIR}}.
    path: ${{LENSING_DIR}}.
    dataset_file: lensing.dataset
theory:
  camb:
    extra_args:
      lens_potential_accuracy: 4
      halofit_version: {halofit_version}
params:
  logA:
    prior: {{min: 1.61, max: 3.91}}
    ref: {{dist: norm, loc: 3.044, scale: 0.01}}
    proposal: 0.01
    drop: true
    latex: \\log(10^{{10}} A_\\mathrm{{s}})
  As:
    value: "lambda logA: 1e-10 * np.exp(logA)"
  omch2:
    prior: {{min: 0.005, max: 0.99}}
    ref: {{dist: norm, loc: {omch2}, scale: 0.001}}
    proposal: 0.001
  H0:
    prior: {{min: 40, max: 100}}
    ref: {{dist: norm, loc: {H0}, scale: 0.5}}
    proposal: 1
  ombh2:
    prior: {{dist: norm, loc: 0.0222, scale: 0.0005}}
    ref: {{dist: norm, loc: {ombh2}, scale: 0.0001}}
    proposal: 0.0003
  ns:
    prior: {{dist: norm, loc: 0.96, scale: 0.02}}
    ref: {{dist: norm, loc: {ns}, scale: 0.004}}
    proposal: 0.01
  tau: {tau}
  mnu: {mnu}
  omegam:
  sigma8:
  s8omegamp25:
    derived: "lambda sigma8, omegam: sigma8 * omegam**0.25"
    latex: \\sigma_8 \\Omega_\\mathrm{{m}}^{{0.25}}
sampler:
  mcmc:
output: chains/lensing
"""

# The same in every folder, since Python imports a module of one name only once.
_MODULE = '''"""Cobaya's CMBlikes with the option `path`, without which it takes only an absolute dataset_file."""

from cobaya.likelihoods.base_classes import CMBlikes


class Lensing(CMBlikes):
    path: str = "."
'''

_ALONE = "The CMB spectra are marginalised over, so this likelihood can be used alone."
_WITH_CMB = (
    "Add a CMB likelihood: this one holds only near the fiducial CMB spectra. To use it alone, see --lensing-only."
)


def sampler_files(data: DataVector, model: Linear, covariance: Array, *, lensing_only: bool) -> Files:
    """`data` has the bins of C^κκ that hold modes. The files name one another by relative paths."""
    power, window, correction = (each / KAPPA_PER_D for each in (data.power, model.window, model.correction))
    # Both codes predict window·D + correction·D − this.
    offset = window @ model.fiducial[PP] + np.tensordot(correction, model.fiducial, 2) - model.signal / KAPPA_PER_D
    used, bins = SPECTRA[PP:] if lensing_only else SPECTRA, np.arange(1, power.size + 1)

    def by_multipole(rows: Array, names: str) -> tuple[Array, str]:
        return np.column_stack([np.arange(model.lmax + 1), *rows])[2:], f"L {names}"

    tables = {
        "covariance": (covariance / KAPPA_PER_D**2, "PP, between bins"),
        "cobaya/bandpowers": (
            np.column_stack([bins, data.L_min, data.L_max, data.L, power, np.sqrt(np.diag(covariance)) / KAPPA_PER_D]),
            "bin L_min L_max L_av PP Error",
        ),
        "cobaya/fiducial_correction": (np.column_stack([bins, offset]), "bin PP"),
        "candl/bandpowers": (power, "pp"),
        "candl/fiducial_correction": (offset, "pp"),
        "candl/pp_window_functions": by_multipole(window, "and a column for each bin"),
    }
    for number, (weights, matrix) in enumerate(zip(window, correction, strict=True)):
        tables[f"cobaya/window_{number + 1}"] = by_multipole(weights[None], "PP")
        for file, order in (
            (f"cobaya/correction_{number + 1}", used),
            (f"candl/correction/window_{number}", _CANDL_ORDER),
        ):
            tables[file] = by_multipole(matrix[[SPECTRA.index(name) for name in order]], " ".join(order))

    shared = {"stamp": _STAMP, "tables": TABLES, "bins": power.size}
    columns = {"spectra": " ".join(used), "outputs": " ".join(["PP"] * len(used))}
    texts = {
        DATASET: _DATASET.format(**shared, **columns, lmax=model.lmax, fields="P" if lensing_only else "T E B P"),
        CANDL: _CANDL.format(**shared, modes=", ".join(used).replace("PP", "pp")),
        MODULE: _MODULE,
        INPUT: _INPUT.format(**PLANCK_2018, stamp=_STAMP, advice=_ALONE if lensing_only else _WITH_CMB),
    }
    files: Files = {name: partial(write_atomically, content=text) for name, text in texts.items()}
    return files | {f"{TABLES}/{name}.txt": partial(_write_table, *table) for name, table in tables.items()}


def _write_table(values: Array, header: str, path: Path) -> None:
    text = io.StringIO()
    np.savetxt(text, values, fmt="%.14g", header=header)
    write_atomically(path, text.getvalue())
