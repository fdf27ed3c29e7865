"""The options of foregrounds that are painted into the bands of a simulation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from flatrec.errors import unknown
from flatrec.options import kinds
from flatrec.options.bands import name_list
from flatrec.options.declare import Need, Options, Settings, option
from flatrec.options.kinds import Kind

POPULATIONS = ("tsz", "dusty", "radio")


def _populations(name: str, value: object) -> tuple[str, ...]:
    """In a fixed order."""
    names = {each.lower() for each in name_list(name, value)}
    for each in names - set(POPULATIONS):
        raise unknown(f"population in {name}", each, POPULATIONS)
    return tuple(each for each in POPULATIONS if each in names)


@dataclass(frozen=True, eq=False, kw_only=True)
class Painting(Options):
    """The cuts stand for a survey's mask. The power that it leaves is the foreground model's, whatever they are."""

    paint: Sequence[str] = option(
        (),
        Kind("LIST", _populations),
        f"With bands: draw any of {', '.join(POPULATIONS)} as objects that follow κ, in place of Gaussian fields.",
    )
    flux_cut: float = option(
        15.0,  # ACT DR6's mask, under which the default model's radio power was fitted
        kinds.number("MJY", lambda flux: 1 <= flux <= 1000, "from 1 to 1000 mJy"),
        "The brightest painted source, in mJy at 150 GHz.",
        Need.PAINTED_SOURCES,
        strict=True,
    )
    mass_cut: float = option(
        3e14,  # about where the cluster catalogues of ACT, SPT and SO become complete
        kinds.number("M500", lambda mass: 5e13 <= mass <= 3e15, "from 5e13 to 3e15 solar masses"),
        "The heaviest painted halo, as M500c in solar masses.",
        Need.PAINTED_HALOS,
        strict=True,
    )

    @property
    def meets(self) -> Iterator[Need]:
        return (Need.PAINTED_HALOS if name == "tsz" else Need.PAINTED_SOURCES for name in self.paint)

    @property
    def settings(self) -> Settings:
        return {"paint": ",".join(self.paint), "flux_cut": self.flux_cut, "mass_cut": self.mass_cut}
