"""Everything that defines a reconstruction, as one value that can be sent to a worker."""

from dataclasses import dataclass, field, fields
from typing import Any

from flatrec.estimators.catalogue import Catalogue, EstimatorOptions
from flatrec.estimators.estimator import Estimator
from flatrec.filtering.model import Covariance
from flatrec.instrument.experiment import Experiment
from flatrec.instrument.footprint import Footprint
from flatrec.reconstruct.pipeline import Method, Pipeline
from flatrec.sky.grid import Band
from flatrec.sky.spectra import Spectra


@dataclass(frozen=True)
class Analysis:
    """`names` are those of the estimators, hardenings included, and `stokes` is "t", "qu", "tqu" or None."""

    footprint: Footprint
    spectra: Spectra
    experiment: Experiment
    names: tuple[str, ...]
    stokes: str | None = None
    weights: str = "gradient"
    options: EstimatorOptions = field(default_factory=EstimatorOptions)
    method: Method = field(default_factory=Method)

    @property
    def covariance(self) -> Covariance:
        """The Fourier-diagonal model of the data, at the footprint's mean depth."""
        present = Covariance.of(self.spectra, self.experiment, self.stokes).fields
        experiment = self.footprint.calibrated(self.experiment, present)
        return Covariance(self.spectra, experiment, present, self.footprint.grid)

    @property
    def lmax_phi(self) -> int:
        return self.method.lmax_phi or self.covariance.lmax

    @property
    def out(self) -> Band:
        """The modes of the estimates."""
        return Band(self.footprint.padded.grid, self.lmax_phi)

    def estimators(self, *, curl: bool = False) -> list[Estimator]:
        return Catalogue(self.covariance, self.weights, self.options).each(self.names, curl=curl)

    def pipeline(self, *, curl: bool = False) -> Pipeline:
        return Pipeline(self.footprint, self.estimators(curl=curl), self.method)

    @property
    def settings(self) -> dict[str, Any]:
        """What the result depends on, as numbers and short texts; a table or a map is named by its content."""
        grid = self.footprint.grid
        values = {
            "estimator": ",".join(self.names),
            "size": "x".join(map(str, grid.shape)),
            "pixel": "x".join(f"{side:.9g}" for side in grid.pixel_arcmin),
            "footprint": self.footprint,
            "fields": self.stokes,
            "spectra": self.spectra,
            "weights": self.weights,
            **self.experiment.settings,
            **named_values(self.options),
            **named_values(self.method),
        }
        del values["threads"], values["max_steps"]
        return plain(values)


def named_values(instance: Any) -> dict[str, Any]:
    return {item.name: getattr(instance, item.name) for item in fields(instance)}


def plain(settings: dict[str, Any]) -> dict[str, Any]:
    """Settings as they go into headers and JSON, without those that are not set."""
    return {
        name: value if isinstance(value, bool | int | float | str) else repr(value)
        for name, value in settings.items()
        if value is not None
    }
