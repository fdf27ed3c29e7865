"""The options, each defined once so that it means the same in every command. All default to "not given"."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, TypeVar

import click

from flatrec.estimators.names import HARDENINGS, QUADRATIC

F = TypeVar("F", bound=Callable[..., Any])
Group = list[Callable[[Any], Any]]


def option(name: str, kind: Any, metavar: str | None, text: str, **more: Any) -> Callable[[Any], Any]:
    if kind is bool:
        return click.option(f"--{name}", is_flag=True, default=None, help=text)
    return click.option(f"--{name}", type=kind, metavar=metavar, help=text, **more)


def switch(name: str, text: str) -> Callable[[Any], Any]:
    return click.option(f"--{name}/--no-{name}", default=None, help=text)


def with_options(*groups: Group) -> Callable[[F], F]:
    def decorate(function: F) -> F:
        for decorator in reversed([decorator for group in groups for decorator in group]):
            function = decorator(function)
        return function

    return decorate


def _region(_: click.Context, __: click.Parameter, text: str | None) -> tuple[float, ...] | None:
    try:
        corners = None if text is None else tuple(map(float, text.replace(",", " ").split()))
    except ValueError:
        corners = ()
    if corners is not None and len(corners) != 4:
        raise click.BadParameter("give four numbers in degrees, as in --region=350,10,-5,5.")
    return corners


def output(default: str, text: str = "Folder for the results.", metavar: str = "FOLDER") -> Group:
    return [
        option("out", click.Path(path_type=Path), metavar, f"{text} [default: {default}]"),
        option("overwrite", bool, None, "Replace results that are already there."),
    ]


def estimator(text: str, *more: str) -> Group:
    return [
        option("estimator", str, "NAME", f"{text} From: {', '.join((*QUADRATIC, *more))}."),
        option("harden", str, "LIST", f"Null the response to any of: {', '.join(HARDENINGS)}.", multiple=True),
        option("weights", str, "KIND", "Spectra in the couplings: gradient (default), lensed or unlensed."),
        option("profile", str, "FILE", "Source profile for --harden profile, harmonic or radial."),
        option("lmax-magnification", int, "L", "Last l at which the hybrids trust magnification. [default: 2000]"),
        option("cleaned-noise", str, "NOISE", "Noise of the second temperature map of NAME+cleaned."),
        switch("shared-noise", "Whether that map holds the first one's noise too. [default: it does]"),
        option("lmax-phi", int, "L", "Last L of the estimate. [default: the largest lmax]"),
    ]


_NOISE = "µK·arcmin, or a file of l and N_l (FILE:COLUMN picks a column)."
EXPERIMENT: Group = [
    option("experiment", str, "NAME", "planck, so, cmbs4, or a TOML file. The next options override it."),
    option("noise-t", str, "NOISE", f"Temperature noise: {_NOISE}"),
    option("noise-p", str, "NOISE", "Polarization noise. [default: √2 times a white --noise-t]"),
    option("noise-e", str, "NOISE", "Noise of E alone."),
    option("noise-b", str, "NOISE", "Noise of B alone."),
    option(
        "beam",
        str,
        "BEAM",
        "FWHM in arcmin, or a file of l and B_l; 0 if it is divided out of the noise curves and any maps.",
    ),
    option("lmin", int, "L", "First CMB multipole used. [default: 30]"),
    option("lmax", int, "L", "Last CMB multipole used. [default: 3000]"),
    *(option(f"{end}-{f}", int, "L", f"--{end} for {f.upper()} alone.") for end in ("lmin", "lmax") for f in "tpeb"),
    *(option(f"{axis}-min", float, "L", f"Leave out modes with a smaller |{axis}|.") for axis in ("lx", "ly")),
    *(option(f"knee-{f}", float, "L", f"1/f noise in {f.upper()}: a factor 1 + (l/knee)^slope.") for f in "tp"),
    option("slope-t", float, "X", "Its slope in T. [default: -3.5]"),
    option("slope-p", float, "X", "Its slope in P. [default: -1.4]"),
    *(option(f"foreground-{f}", str, "FILE", f"Foreground power in {f.upper()}: l and C_l.") for f in "tp"),
    option("pixel-window", bool, None, "The maps are averages over their pixels."),
    option("spectra", str, "PREFIX", "CAMB's or CLASS's files. [default: Planck 2018]"),
]
FIELDS: Group = [option("fields", str, "t|qu|tqu", "Use temperature alone, or polarization alone.")]
PIXEL: Group = [option("pixel", str, "ARCMIN", "Pixel size, or DYxDX. [default: a file's own; 1.5 for a simulation]")]
WEIGHT_MAPS: Group = [
    option("region", str, "RA0,RA1,DEC0,DEC1", "Cut this patch, in degrees, from the files.", callback=_region),
    option("mask", str, "FILE", "Positive where there are data. Repeat it to multiply masks.", multiple=True),
    option("ivar", str, "FILE", "Inverse variance per pixel in µK⁻²; give two for T and P.", multiple=True),
]
PATCH: Group = [
    option("size", str, "N|NYxNX", "Pixels. [default: 512]"),
    *PIXEL,
    *WEIGHT_MAPS,
    switch("periodic", "Whether the sky wraps around the edges. [default: it does, without a mask file]"),
    option("border", float, "ARCMIN", "Mask a border this wide."),
    option("holes", int, "N", "Mask this many round holes."),
    option("hole-radius", float, "ARCMIN", "Their radius. [default: 6]"),
    option("depth-variation", float, "X", "Vary the inverse variance smoothly by ± this fraction."),
]
SOURCES: Group = [
    option("source-power", float, "UK2", "Add Poisson sources with this l(l+1)C_l/2π at l = 3000."),
    option("source-density", float, "N", "Their number per square degree. [default: 20]"),
    option("source-bias", float, "B", "Their density follows 1 + B κ. [default: 0]"),
    option("source-profile", str, "FILE", "Their profile, harmonic or radial. [default: points]"),
]
READING: Group = [
    option("unit", str, "UNIT", "K, mK, uK or dT/T, in place of the header's."),
    option("convention", str, "cosmo|iau", "Polarization convention, in place of the header's."),
    *PIXEL,
    *WEIGHT_MAPS,
    option("periodic", bool, None, "The map wraps around its edges, and is exactly flat."),
]
THREADS: Group = [option("threads", int, "N", "Threads in each process. [default: 1]")]
SOLVER: Group = [
    option("iterations", int, "N", "Most iterations of the estimator map. [default: 50]"),
    option("max-steps", int, "N", "Most steps of a cut-sky solve. [default: 1000]"),
    option("precision", str, "KIND", "double (default) or single."),
    *THREADS,
]
METHOD: Group = [
    option("filter", str, "KIND", "cutsky (exact), taper (quick), or auto: cutsky with a mask or ivar."),
    option("taper-arcmin", float, "ARCMIN", "Width of the taper. [default: 60, or 15 with holes]"),
    *SOLVER,
]
LMAX_TEMPLATE: Group = [option("lmax-template", int, "L", "Last multipole of B that is delensed. [default: 200]")]
DELENSING: Group = [
    *LMAX_TEMPLATE,
    switch("exclude-b", "Whether those B modes stay out of φ, as they should. [default: yes]"),
]
TRACER_SPECTRA: Group = [option("tracer-spectra", str, "FILE", "Spectra of external tracers: columns L, auto, cross.")]
SEED: Group = [option("seed", int, "N", "Seed of the simulations. [default: 0]")]
MONTE_CARLO: Group = [
    *SEED,
    option("bins", str, "N|EDGES", "Number of bins in L, or a comma list of edges. [default: 10, from L = 40]"),
    option("workers", int, "N", "Processes. [default: one for each core; under mpiexec or srun, the ranks]"),
]


def given(values: Mapping[str, Any]) -> dict[str, Any]:
    """Without the options that were left out."""
    return {name: value for name, value in values.items() if value is not None and value != ()}


def files_among(values: Iterable[Any]) -> list[Path]:
    """Whatever could be the path of an input, so that no result lands on one."""
    paths: list[Path] = []
    for value in values:
        if isinstance(value, tuple | list):
            paths += files_among(value)
        elif isinstance(value, str | Path) and len(str(value)) < 255:
            paths.append(Path(value))
    return paths
