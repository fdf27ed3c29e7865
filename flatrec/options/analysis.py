"""The options that choose an estimator, and how it is computed."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from flatrec.options import kinds
from flatrec.options.declare import Need, Options, option
from flatrec.options.kinds import CROSS, FLAG, MULTIPOLE, NOISE, PROFILE, SWITCH, FilePath, Images, Kind, Tabulated
from flatrec.options.names import HARDENINGS, MAP, QUADRATIC, Name, parse, parse_list

WEIGHTS = ("gradient", "lensed", "unlensed")
ITERATIONS = 50
LMAX_TEMPLATE = 200


@dataclass(frozen=True, eq=False, kw_only=True)
class Estimation(Options):
    estimator: str | Iterable[str] | None = option(
        None,
        Kind("NAME"),
        f"From: {', '.join((*QUADRATIC, MAP))}. A comma list in validate and noise. "
        "[default: gmv; gmv,oh03,sqe in validate]",
    )
    harden: str | Iterable[str] = option(
        (), Kind("LIST", repeated=True), f"Null the response to any of: {', '.join(HARDENINGS)}."
    )
    weights: str = option("gradient", kinds.choice(*WEIGHTS), "Spectra in the couplings.")
    fields: str | None = option(None, kinds.choice("t", "qu", "tqu"), "Use temperature alone, or polarization alone.")

    def name(self, *, cleaned: bool = False) -> Name:
        """With a `cleaned` map, the estimator has that leg whether or not its name says so."""
        name = parse("gmv" if self.estimator is None else self.estimator, self.harden)
        return name._replace(cleaned=name.cleaned or cleaned)

    def names(self, default: str) -> tuple[Name, ...]:
        return parse_list(default if self.estimator is None else self.estimator, self.harden)


@dataclass(frozen=True, eq=False, kw_only=True)
class Robustness(Options):
    profile: Tabulated | None = option(
        None, PROFILE, "Source profile for --harden profile, harmonic or radial.", Need.PROFILE
    )
    lmax_magnification: int = option(
        2000, kinds.whole("L"), "Last l at which the hybrids trust magnification.", Need.HYBRID, stored="always"
    )
    lmin_gradient: int | None = option(None, MULTIPOLE, "First multipole of the gradient leg.", Need.GRADIENT)
    lmax_gradient: int | None = option(
        None, MULTIPOLE, "Last multipole of the gradient leg; 2000 is usual for clusters.", Need.GRADIENT
    )
    cleaned_noise: float | Tabulated | None = option(
        None, NOISE, "Noise of the second temperature map of NAME+cleaned.", Need.CLEANED
    )
    cleaned_cross: float | Tabulated | None = option(
        None, CROSS, "Cross-spectrum of the two maps' noise and foregrounds, in place of --shared-noise.", Need.CLEANED
    )
    shared_noise: bool = option(
        True, SWITCH, "Whether that map holds the first one's noise too.", Need.CLEANED, stored="always"
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Method(Options):
    """How an estimate is computed."""

    lmax_phi: int | None = option(None, MULTIPOLE, "Last L of the estimate. [default: the largest lmax]")
    filter: str = option(
        "auto",
        kinds.choice("auto", "cutsky", "taper"),
        "cutsky is exact, and taper quick; auto is cutsky with a mask or ivar.",
        Need.CUT_SKY,
        stored="always",
    )
    taper_arcmin: float | None = option(
        None, kinds.positive("ARCMIN"), "Width of the taper. [default: 60, or 15 with holes]", Need.TAPER
    )
    gap_arcmin: float | None = option(
        None,
        kinds.positive("ARCMIN"),
        "Masked gap between a cut-out's opposite edges, on the periodic grid that it is filtered on. "
        "[default: 60, or up to 200 or so with B at low l]",
        Need.CUT_OUT,
        former=60.0,
    )
    block: int | None = option(
        None,
        kinds.whole(least=1),
        "The cut-sky filter takes N × N pixels as one; 1 keeps them all. [default: as many as lmax and the mask allow]",
        Need.SOLVE,
        former=1,
    )
    qu_depth: str | None = option(
        None,
        kinds.choice("matrix", "mean"),
        "Whether Q and U keep the unequal depth and the correlation of a weight matrix. [default: matrix]",
        Need.IVAR,
        Need.POLARIZATION,
        former="mean",
    )
    phi_filter: str | None = option(
        None,
        kinds.choice("local", "uniform"),
        "Whether the template's Wiener filter of φ and the bandpowers' weights follow the depth. [default: local]",
        Need.IVAR,
        Need.PHI_FILTER,
        former="uniform",
    )
    iterations: int | None = option(
        None,
        kinds.whole(least=1),
        f"Most iterations of the estimator map. [default: {ITERATIONS}]",
        Need.MAP,
        stored="never",
    )
    max_steps: int = option(1000, kinds.whole(least=1), "Most steps of a cut-sky solve.", Need.SOLVE, stored="never")
    precision: str = option("double", kinds.choice("double", "single"), "Of the maps' transforms.", stored="always")
    threads: int = option(1, kinds.whole(least=1), "Threads in each process.", stored="never")


@dataclass(frozen=True, eq=False, kw_only=True)
class Template(Options):
    """Which B modes are delensed."""

    lmax_template: int = option(
        LMAX_TEMPLATE, MULTIPOLE, "Last multipole of B that is delensed.", Need.DELENS, strict=True, stored="always"
    )
    exclude_b: bool = option(
        True, SWITCH, "Whether those B modes stay out of φ, as they should.", Need.DELENS, strict=True, stored="always"
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class DelensOptions(Options):
    tracer_spectra: FilePath | None = option(
        None, kinds.files(), "Spectra of external tracers: columns L, auto, cross."
    )
    tracer: Iterable[Images] = option(
        (), kinds.files(repeated=True), "Map of an external tracer, on the same pixels. Repeat it for more."
    )
    tracer_mask: Sequence[Images] = option(
        (), kinds.files(repeated=True), "The tracers' mask, or one for each. For counts, their completeness."
    )
    remap: bool = option(False, FLAG, "Also write remapped.fits: T and E delensed by inverse remapping.")


@dataclass(frozen=True, eq=False, kw_only=True)
class NoiseOptions(Options):
    n1: bool = option(False, FLAG, "Also N1; a few seconds for each estimator.")
    curl: bool = option(False, FLAG, "Also the curl estimators.")
    fsky: float | None = option(
        None,
        kinds.positive(),
        "Sky fraction for the signal-to-noise of C^φφ. [default: that of the mask and ivar, or 1]",
    )
    plot: bool = option(False, FLAG, "Also draw the curves, in a PNG file beside the table.")
