"""What the benchmarks need to put another solver's result through flatrec's estimators."""

from flatrec.sky.grid import Band, to_eb


def fields_of(filtered, grid, model):
    """The filtered T, E and B, from C⁻¹d in the pixels of T, Q and U."""
    band, experiment = Band(grid, model.assumed.lmax), model.assumed.experiment
    t, q, u = band.analyse(filtered) / grid.pixel_area
    return {
        i: modes * model.assumed.window(i, band.lx, band.ly) * experiment.used(i, band.lx, band.ly)
        for i, modes in enumerate((t, *to_eb(q, u, band.phase(2))))
    }
