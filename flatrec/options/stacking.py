"""The options of stacks on a catalogue, and of its halos."""

from dataclasses import dataclass

from flatrec.options import kinds
from flatrec.options.catalogues import CatalogueColumns
from flatrec.options.declare import Need, Options, option
from flatrec.options.kinds import FilePath, Positions


@dataclass(frozen=True, eq=False, kw_only=True)
class Halo(CatalogueColumns):
    """An NFW halo in the Planck 2018 cosmology, and the columns of the catalogue that places it."""

    mass: float = option(
        2e14,
        kinds.number("MSUN", lambda mass: 1e11 <= mass <= 1e17, "from 1e11 to 1e17 solar masses"),
        "M200c of the halos. In a stack, that for which the filter is best.",
        Need.HALOS,
        stored="always",
    )
    concentration: float = option(4.0, kinds.positive("C"), "r200c over the scale radius.", Need.HALOS, stored="always")
    redshift: float = option(
        0.7, kinds.positive("Z"), "Of the objects whose own is unknown.", Need.HALOS, stored="always"
    )


@dataclass(frozen=True, eq=False, kw_only=True)
class Stacking(Options):
    catalogue: Positions | None = option(
        None, kinds.files(), "Table of RA and Dec, with any redshift and weight.", stored="never"
    )
    template: FilePath | None = option(
        None, kinds.files(), "Fit this κ against radius, in place of an NFW mass.", stored="never"
    )
    radius: float = option(
        10.0,
        kinds.number("ARCMIN", lambda radius: 1 <= radius <= 60, "from 1 to 60"),
        "Reach of the profile and the image.",
        stored="always",
    )
    rings: int = option(8, kinds.whole(least=1, most=60), "Number of rings in the profile.", stored="always")
    avoid: float = option(
        20.0, kinds.not_negative("ARCMIN"), "Leave out objects this close to a hole or an edge.", stored="always"
    )
    randoms: int = option(
        20, kinds.whole(least=1, most=1000), "Random positions for each object, for the mean field.", stored="always"
    )
    seed: int = option(0, kinds.whole(), "Seed of the random positions.", stored="always")
