"""The checks of each band, of their differences and of their combination, as one diagnosis."""

from collections.abc import Mapping
from dataclasses import replace

from flatrec.diagnostics.clouds import FALSE_ALARMS
from flatrec.diagnostics.result import Comparison, Diagnosis, Finding

_SPOTS = ("source", "cloud")
_SAME_AS = {"sign of TE": "angle"}
_GROSS = ("zeros", "not periodic", "unit", "convention", "already multiplied by its mask")


def can_be_compared(bands: Mapping[str, Diagnosis]) -> bool:
    """Whether they are free of the faults that no gain, beam or angle can stand for."""
    return not any(finding.kind in _GROSS for each in bands.values() for finding in each.findings)


def without_chance_clouds(diagnosis: Diagnosis, trials: int) -> Diagnosis:
    """Of one map among several. Each tile of each is a trial, and the rate of false alarms is that of all together."""
    if any(cloud.chance * trials < FALSE_ALARMS for cloud in diagnosis.clouds):
        return diagnosis
    return replace(diagnosis, clouds=(), findings=tuple(each for each in diagnosis.findings if each.kind != "cloud"))


def with_bands(combined: Diagnosis, bands: Mapping[str, Diagnosis], comparison: Comparison | None) -> Diagnosis:
    """The combined map's, with the findings, sources and clouds of all. Each fault is named once, where it begins."""
    between = comparison.findings if comparison else ()
    # The comparison measures a fault far better than a band alone does. But of two, only its own check tells which.
    better_known = {(each.band, each.kind) for each in between} if len(bands) > 2 else set()
    findings = [
        _of_band(finding, name)
        for name, diagnosis in bands.items()
        for finding in diagnosis.findings
        if (name, _SAME_AS.get(finding.kind, finding.kind)) not in better_known
    ]
    findings += between
    begun = {each.kind in _SPOTS for each in findings}
    findings += [_of_combination(each) for each in combined.findings if (each.kind in _SPOTS) not in begun]
    sources = [replace(source, band=name) for name, each in bands.items() for source in each.sources]
    clouds = [replace(cloud, band=name) for name, each in bands.items() for cloud in each.clouds]
    return replace(
        combined,
        findings=tuple(findings),
        sources=tuple(sorted([*sources, *combined.sources], key=lambda each: -each.significance)),
        clouds=tuple(sorted([*clouds, *combined.clouds], key=lambda each: -each.significance)),
        of_bands={name: replace(each, findings=(), sources=(), clouds=()) for name, each in bands.items()},
        comparison=comparison,
    )


def _of_band(finding: Finding, name: str) -> Finding:
    message = f"Band {name}: {finding.message}"
    if finding.remedy:
        keys = " and ".join(f"`{key} = {value:.4g}`" for key, value in finding.remedy.items())
        message += f" For this band alone, that is {keys} in [band.{name}]."
    elif finding.kind not in _SPOTS:
        message += f" This band's options are keys in [band.{name}]."
    return replace(finding, message=message, band=name)


def _of_combination(finding: Finding) -> Finding:
    message = f"The combined map: {finding.message}"
    if finding.kind in _SPOTS:
        return replace(finding, message=message)
    message += " But no band shows this alone, so first check atmosphere_correlation and the foregrounds."
    return replace(finding, message=message, remedy={})
