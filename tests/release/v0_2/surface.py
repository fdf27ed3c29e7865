"""The public names of release 0.2.0, with their arguments and their documented attributes."""

NAMES = (
    "Bandpowers Check ConvergenceError Delenser Delensing DelensingForecast EstimatorOptions Experiment FlatrecError"
    " FlatrecWarning Grid InputError Lensing Likelihood NoiseCurves Paper Reconstructor Simulation Sources Spectra"
    " Stack Survey Tracers Validation __version__ bandpowers check delensing_forecast iterated_n0 likelihood"
    " noise_curves noise_derivatives pair_covariance read redraw_paper simulate stack tensor_template validate"
)
RESULTS = (
    "Bandpowers Check Delensing DelensingForecast Lensing Likelihood NoiseCurves Paper Simulation Stack Validation"
)
SIGNATURES = {
    "bandpowers": "reconstructor, maps=None, *, splits=None, cleaned=None, tracers=(), tracer_masks=(), sims=100,"
    " seed=0, bins=None, simulations=(), kappas=(), folder=None, overwrite=False, workers=None,"
    " executor=None, progress=None, **more",
    "check": "maps, spectra, experiment, *, pixel_arcmin=None, mask=None, ivar=None, periodic=False, fields=None,"
    " **more",
    "Delenser": "reconstructor, *, lmax_template=200, exclude_b=True, tracers=None, sims=None, seed=0, folder=None,"
    " overwrite=False, workers=None, executor=None, **more",
    "Delenser.__call__": "maps, *, tracers=(), progress=None",
    "delensing_forecast": "spectra, experiment, estimator='gmv', *, lmax_template=200, tracers=None, harden=(),"
    " weights='gradient', options=None, fields=None, lmax_phi=None",
    "DelensingForecast.share": "lmin=40, lmax=None",
    "EstimatorOptions": "*, profile=None, lmax_magnification=2000, lmin_gradient=None, lmax_gradient=None,"
    " cleaned_noise=None, cleaned_cross=None, shared_noise=True",
    "Experiment": "*, noise_t=None, noise_p=None, noise_e=None, noise_b=None, beam=None, beam_p=None, transfer=None,"
    " transfer_p=None, noise_deconvolved=False, noise_follows_ivar=False, measure_noise=False, lmin=30,"
    " lmax=3000, lmin_t=None, lmin_p=None, lmin_e=None, lmin_b=None, lmax_t=None, lmax_p=None,"
    " lmax_e=None, lmax_b=None, lx_min=0.0, ly_min=0.0, knee_t=0.0, knee_p=0.0, slope_t=-3.5,"
    " slope_p=-1.4, foreground_t=None, foreground_p=None, pixel_window=False",
    "Experiment.preset": "name, **changes",
    "Experiment.read": "path, **changes",
    "Grid": "shape, pixel_arcmin",
    "iterated_n0": "spectra, experiment, *, estimator='gmv', fields=None, weights='gradient', lmax_phi=None,"
    " delens='all', tolerance=0.003",
    "likelihood": "run=None, *, spectra=None, experiment=None, lensing_only=False, **more",
    "Likelihood.__call__": "spectra=None, *, lensed=None, phi=None",
    "Likelihood.predict": "spectra=None, *, lensed=None, phi=None",
    "noise_curves": "spectra, experiment, estimators='gmv', *, n1=False, curl=False, L=None, weights='gradient',"
    " harden=(), options=None, fields=None, n1_tolerance=0.01, ivar=None, mask=None, pixel_arcmin=None",
    "noise_derivatives": "spectra, experiment, estimator='gmv', *, L, weights='gradient', harden=(), options=None,"
    " fields=None, n1_tolerance=0.01",
    "NoiseCurves.signal_to_noise": "estimator, fsky",
    "pair_covariance": "spectra, experiment, estimator='ho02', *, L=None, weights='gradient'",
    "read": "folder",
    "Reconstructor": "grid, spectra, experiment, estimator='gmv', *, harden=(), weights='gradient', options=None,"
    " mask=None, ivar=None, periodic=True, filter='auto', taper_arcmin=None, max_steps=1000,"
    " fields=None, lmax_phi=None, iterations=None, precision='double', threads=1, **more",
    "Reconstructor.__call__": "maps, *, cleaned=None, progress=None",
    "Reconstructor.for_map": "maps, spectra, experiment, estimator='gmv', *, unit=None, convention=None,"
    " pixel_arcmin=None, region=None, periodic=False, mask=None, ivar=None, **settings",
    "Reconstructor.noise": "",
    "redraw_paper": "spectra=None, *, progress=None",
    "simulate": "grid, spectra, experiment, *, seed, index=0, r=0.0, mask=None, ivar=None, periodic=True, sources=None,"
    " kappa=None, accuracy=1e-05, threads=1, **more",
    "Simulation.splits": "count",
    "Sources": "*, power, density=20.0, bias=0.0, profile=None",
    "Spectra": "unlensed, lensed, gradient, phi",
    "Spectra.fiducial": "",
    "Spectra.from_arrays": "unlensed, phi, *, lensed=None, gradient=None",
    "Spectra.from_camb": "params=None, *, lmax=6000",
    "Spectra.read": "prefix",
    "Spectra.with_lensing_scaled": "amplitude",
    "Spectra.with_tensors": "r",
    "Spectra.write": "prefix, *, comment=''",
    "stack": "maps, catalogue, spectra, experiment, estimator='gmv', *, folder=None, overwrite=False, workers=None,"
    " executor=None, progress=None, **options",
    "Survey": "maps, spectra, experiment, estimator='gmv', *, tile=None, workers=None, executor=None, progress=None,"
    " **options",
    "Survey.bandpowers": "*, sims=100, seed=0, bins=None, folder=None, overwrite=False, **more",
    "Survey.check": "*, folder=None, overwrite=False",
    "Survey.delens": "*, lmax_template=200, exclude_b=True, folder=None, overwrite=False",
    "Survey.reconstruct": "*, folder=None, overwrite=False",
    "tensor_template": "params",
    "Tracers": "L, auto, cross",
    "Tracers.read": "path",
    "validate": "campaign=None, *, folder=None, overwrite=False, workers=None, executor=None, progress=None,"
    " **settings",
}
# What each function takes through its **.
KEYWORDS = {
    "Reconstructor": "gap_arcmin block qu_depth phi_filter gain efficiency angle apodized",
    "Reconstructor.for_map": "harden weights fields lmax_phi filter taper_arcmin gap_arcmin block qu_depth phi_filter"
    " iterations max_steps precision threads gain efficiency angle apodized pixel system"
    " flat_pol noise_split relative_ivar mask_sources source_catalogue source_radius",
    "check": "pixel region unit convention system flat_pol noise_split relative_ivar mask_sources source_catalogue"
    " source_radius gain efficiency angle apodized",
    "Survey": "harden weights fields profile lmax_magnification lmin_gradient lmax_gradient cleaned_noise cleaned_cross"
    " shared_noise pixel region mask ivar unit convention system flat_pol noise_split relative_ivar periodic"
    " mask_sources source_catalogue source_radius gain efficiency angle apodized lmax_phi filter taper_arcmin"
    " gap_arcmin block qu_depth phi_filter iterations max_steps precision threads",
    "Survey.bandpowers": "margin_arcmin exchange_every descents",
    "bandpowers": "margin_arcmin exchange_every descents",
    "validate": "seed margin_arcmin sims bins exchange_every curl splits data_lensing data_noise n2 delens r"
    " lmax_template exclude_b estimator harden weights fields profile lmax_magnification lmin_gradient"
    " lmax_gradient cleaned_noise cleaned_cross shared_noise experiment spectra noise_t noise_p noise_e"
    " noise_b beam beam_p transfer transfer_p noise_deconvolved noise_follows_ivar lmin lmax lmin_t lmin_p"
    " lmin_e lmin_b lmax_t lmax_p lmax_e lmax_b lx_min ly_min knee_t knee_p slope_t slope_p foreground_t"
    " foreground_p pixel_window pixel region mask ivar size periodic border holes hole_radius"
    " depth_variation source_power source_density source_bias source_profile kappa foreground_map lognormal"
    " lmax_phi filter taper_arcmin gap_arcmin block qu_depth phi_filter iterations max_steps precision"
    " threads",
    "Delenser": "margin_arcmin",
    "simulate": "margin_arcmin splits curved patches nside cmb pixel region size border holes hole_radius"
    " depth_variation centre projection omega foreground_map alpha_power tau_power halos lognormal mass"
    " concentration redshift",
    "stack": "template radius rings avoid randoms seed mass concentration redshift harden weights fields profile"
    " lmax_magnification lmin_gradient lmax_gradient cleaned_noise cleaned_cross shared_noise cleaned pixel"
    " region mask ivar unit convention system flat_pol noise_split relative_ivar periodic mask_sources"
    " source_catalogue source_radius gain efficiency angle apodized tile noise_t noise_p noise_e noise_b beam"
    " beam_p transfer transfer_p noise_deconvolved noise_follows_ivar measure_noise lmin lmax lmin_t lmin_p"
    " lmin_e lmin_b lmax_t lmax_p lmax_e lmax_b lx_min ly_min knee_t knee_p slope_t slope_p foreground_t"
    " foreground_p pixel_window lmax_phi gap_arcmin block qu_depth iterations max_steps precision threads",
    "likelihood": "calibration_error sims fsky bins estimator harden weights fields profile lmax_magnification"
    " lmin_gradient lmax_gradient cleaned_noise cleaned_cross shared_noise noise_t noise_p noise_e noise_b"
    " beam beam_p transfer transfer_p noise_deconvolved noise_follows_ivar lmin lmax lmin_t lmin_p lmin_e"
    " lmin_b lmax_t lmax_p lmax_e lmax_b lx_min ly_min knee_t knee_p slope_t slope_p foreground_t"
    " foreground_p pixel_window",
}
# Those of them that have a default other than None or False.
DEFAULTS = {
    "angle": 0,
    "avoid": 20,
    "concentration": 4,
    "data_lensing": 1,
    "data_noise": 1,
    "efficiency": 1,
    "filter": "auto",
    "gain": 1,
    "harden": (),
    "hole_radius": 6,
    "projection": "car",
    "lmax_magnification": 2000,
    "lmax_template": 200,
    "mass": 2e14,
    "max_steps": 1000,
    "precision": "double",
    "randoms": 20,
    "redshift": 0.7,
    "seed": 0,
    "threads": 1,
    "weights": "gradient",
}
# By a stored result that has them all. v0_1/ has those of the older results that are not here.
ATTRIBUTES = {
    "check": "passed findings fits sources",
    "delens": "wiener template delensed tensors.r tensors.r_error tensors.r_lensed tensors.r_lensed_error residual.l"
    " residual.before residual.after residual.error residual.lensing residual.forecast residual.empty spectra.l"
    " spectra.l_min spectra.l_max spectra.before spectra.after spectra.template spectra.cross spectra.before_error"
    " spectra.error spectra.template_error spectra.cross_error spectra.lensing spectra.forecast spectra.tensors_before"
    " spectra.tensors_after spectra.windows_before spectra.windows_after spectra.covariance_before"
    " spectra.covariance_after spectra.simulated",
    "likelihood_of_run": "L power covariance lmax predict",
    "map_stand_ins": "sims descents",
    "reconstruct_tau": "tau",
    "rotation": "power n1 lensing.alpha",
    "simulate_fields": "observed phi kappa unlensed lensed alpha tau patches",
    "stack": "edges radius kappa error covariance mean_field model curl curl_error curl_probability amplitude"
    " amplitude_error mass mass_error objects near_mask off_map image",
    "tiled_reconstruct": "phi kappa wiener curl noise.L noise.signal noise.n0 noise.n1",
    "tracer": "L edges empty power error covariance windows signal n0 n1 normalisation amplitude amplitude_error curl"
    " curl_error curl_probability lensing sims cross.names cross.L cross.edges cross.power cross.error"
    " cross.covariance cross.windows cross.normalisation cross.curl cross.curl_error cross.curl_probability",
}
